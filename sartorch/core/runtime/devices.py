"""Choosing a device, and seeding the random numbers that are drawn on it."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from sartorch.core.transfer import send
from sartorch.errors import InputError, first_line

log = logging.getLogger(__name__)


def resolve_device(name: str, worker: int = 0, gpus_each: int = 1) -> torch.device:
    """Return the device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.

    Without a number, workers take the GPUs in turn, ``gpus_each`` at a time, and this is the first of a worker's.
    """
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(name)):
        raise InputError(f"The device must be auto, cpu, cuda or cuda:N, got {name!r}.")
    if name == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count()
    if name == "auto" and count == 0:
        return torch.device("cpu")
    turns = max(1, count // gpus_each)
    index = int(name.removeprefix("cuda:")) if ":" in name else worker % turns * gpus_each
    if index >= count:
        raise InputError(
            f"The device {name} was asked for, and torch sees {count} GPUs. Check the driver and CUDA_VISIBLE_DEVICES, "
            "or use the device cpu."
        )
    gpu = torch.device("cuda", index)
    fault = _fault_of(gpu)
    if fault is None:
        return gpu
    problem = f"Torch {torch.__version__} sees {gpu} and cannot use it: {fault}"
    remedy = "If the driver or the card is too old, update the driver or install a torch for an older CUDA."
    if name != "auto":
        raise InputError(f"{problem}. {remedy} Or use the device cpu.")
    log.warning("%s. Using the CPU. %s", problem, remedy)
    return torch.device("cpu")


def _fault_of(gpu: torch.device) -> str | None:
    """Say why nothing can run on this GPU, if so. Torch also counts those whose driver or design is too old for it."""
    try:
        torch.ones(1, device=gpu).add_(1).item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return first_line(error).rstrip(".")
    return None


def generator(seed: int) -> torch.Generator:
    """Return a local generator. It lives on the CPU, so that a seed means the same on every device."""
    return torch.Generator(device="cpu").manual_seed(seed)


def generator_on(device: torch.device, rng: torch.Generator) -> torch.Generator:
    """Return a generator for large draws on this device: ``rng`` itself on the CPU, and else one seeded from it.

    A GPU's numbers are not the CPU's. So this is for noise, and not for choosing samples.
    """
    if device.type == "cpu":
        return rng
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, (), generator=rng, device="cpu")))


def permutation(count: int, seed: int, device: torch.device | str = "cpu") -> Tensor:
    """Return a seeded order of ``range(count)``."""
    return send(torch.randperm(count, generator=generator(seed), device="cpu"), torch.device(device))


def seed_globally(seed: int, device: torch.device) -> None:
    """Seed the generators from which torch's own layers draw: the CPU's, and this device's."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index or 0].manual_seed(seed)


@contextmanager
def seeded_globally(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global generators for this block alone. Afterwards they are as they were."""
    device = device or torch.device("cpu")
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        seed_globally(seed, device)
        yield
