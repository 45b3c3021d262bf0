"""Lightning's surroundings: its devices and precision, its messages, and the logger that gets a run's curves."""

import atexit
import logging
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only

from sartorch.core.runtime import distributed
from sartorch.core.runtime.distributed import leave_group_at_exit
from sartorch.errors import InputError, first_line

log = logging.getLogger(__name__)

Row = tuple[dict[str, float], int | None]  #: some figures, and their step

_trainings: WeakKeyDictionary[Logger, int] = WeakKeyDictionary()  # how many each logger has had


class _SpawnedDDP(DDPStrategy):
    """DDP whose workers leave their group. Lightning sees to that on GPUs alone."""

    def setup_distributed(self) -> None:
        leave_group_at_exit()
        atexit.register(self._drop_wrapper)  # runs first, being registered last
        super().setup_distributed()

    def _drop_wrapper(self) -> None:
        """Drop DDP's wrapper, which refers to the group. Lightning leaves it on in a worker that is stopped."""
        self.model = self.lightning_module


def placement(devices: int, device: torch.device) -> dict[str, Any]:
    """Return the arguments of Lightning's trainer for ``devices`` processes from ``device`` on, or for torchrun's."""
    arguments: dict[str, Any] = {"accelerator": device.type}
    _, processes = distributed.place()
    if processes > 1:
        local = int(os.environ.get("LOCAL_WORLD_SIZE", processes))
        strategy = DDPStrategy(cluster_environment=TorchElasticEnvironment(), broadcast_buffers=False)
        taken = _devices_from(device, local, before=int(os.environ.get("LOCAL_RANK", 0)))
        return arguments | {"strategy": strategy, "devices": taken, "num_nodes": processes // local}
    # Naming the environment keeps Lightning from taking over a SLURM job that a sweep started.
    arguments["plugins"] = [LightningEnvironment()]
    arguments["devices"] = _devices_from(device, devices)
    if devices == 1:
        return arguments
    # Spawned, because Lightning's default would run sys.argv again: the subcommand, and a whole sweep with it.
    strategy = _SpawnedDDP(start_method="spawn", broadcast_buffers=False)
    return arguments | {"strategy": strategy}


def _devices_from(device: torch.device, count: int, before: int = 0) -> int | list[int]:
    """Return Lightning's ``devices``: ``count`` GPUs in a row, so many ``before`` this one; on the CPU, ``count``."""
    if device.type != "cuda":
        return count
    present = torch.cuda.device_count()
    first = 0 if count == present else max(0, (device.index or 0) - before)
    if first + count > present:
        raise InputError(
            f"Training needs {count} GPUs from cuda:{first} on, and torch sees {present}. Lower trainer.devices, or "
            "start from a lower device."
        )
    return list(range(first, first + count))


def precision(wanted: str, dtype: torch.dtype, device: torch.device) -> Any:
    """Return Lightning's name for a trainer's ``precision``."""
    if dtype == torch.float64:
        return "64-true"
    mixed = wanted == "mixed" or (wanted == "auto" and _gains_from_bfloat16(device))
    return "bf16-mixed" if mixed else "32-true"


def _gains_from_bfloat16(device: torch.device) -> bool:
    """Return whether the device has instructions for bfloat16. Emulated, that is slower than float32."""
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return major >= 8  # Ampere
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", None)  # torch has no public way to ask
    return has_instructions is not None and bool(has_instructions())


@contextmanager
def training_environment() -> Iterator[None]:
    """Turn gradients on, make the CPU the default device, let processes start, and silence Lightning's advice."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.enable_grad(), _standard_start_method(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning|torchmetrics")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _standard_start_method() -> Iterator[None]:
    """Use a standard start method. A spawned process takes on its parent's, and dies of one that only joblib knows."""
    method = multiprocessing.get_start_method(allow_none=True)
    if method is None or method in multiprocessing.get_all_start_methods():
        yield
        return
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(method, force=True)


@contextmanager
def tolerating_logger() -> Iterator[None]:
    """Turn a logger's failure in this block into a warning, so that it costs no training."""
    try:
        yield
    except Exception as error:  # each service's client has errors of its own
        log.warning("The logger failed, and the run goes on: %s", first_line(error))


class _Relay(Logger):
    """The logger of one training. Lightning would close the run's own logger, and copy it into each worker."""

    def __init__(self, send: Callable[[Row], None] | None = None) -> None:
        super().__init__()
        self.send = send

    @property
    def name(self) -> str:
        return "sartorch"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the run has logged its whole configuration."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.send is not None:
            self.send(({name: float(value) for name, value in metrics.items()}, step))


@contextmanager
def training_logger(logger: Logger | None, in_workers: bool) -> Iterator[Logger]:
    """Yield a training's relay to ``logger``. From its second on, the curves' names start with ``training_2/`` etc."""
    if logger is None:
        yield _Relay()  # some callbacks insist on one
        return
    _trainings[logger] = number = _trainings.get(logger, 0) + 1
    prefix = "" if number == 1 else f"training_{number}/"

    def write(row: Row) -> None:
        figures, step = row
        with tolerating_logger():
            logger.log_metrics({prefix + name: value for name, value in figures.items()}, step)
            logger.save()

    if not in_workers:
        yield _Relay(write)
        return
    queue: Any = multiprocessing.get_context("spawn").SimpleQueue()

    def listen() -> None:
        for row in iter(queue.get, None):
            write(row)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        yield _Relay(queue.put)
    finally:
        queue.put(None)
        listener.join()
