"""Timing a row of the GPU's benchmark, and holding it against its target."""

import statistics
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from benchmarks.harness import Case, machine_rates
from sartorch.experiment.metrics import clock

Figures = dict[str, Any]

_REPEATED_FOR = 2.0  # seconds; work that takes longer is not timed several times
_OVER_THE_CPU, _OVER_PLAIN = 20, 2  # the cores' targets

rates = cache(machine_rates)


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """Return the result, and the median seconds of up to five calls.

    A GPU's first call loads kernels and is not counted. The CPU's counts only if it is too slow to repeat.
    """
    result, first = once(work)
    if device.type == "cpu" and first > _REPEATED_FOR:
        return result, first
    times: list[float] = []
    while len(times) < 5 and sum(times) < _REPEATED_FOR / 2:
        times.append(once(work)[1])
    return result, statistics.median(times)


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of one call, and its seconds."""
    start = clock()
    result = work()
    return result, clock() - start


def ceilings(device: torch.device) -> Figures:
    """Measure the rates of which each core's share is given."""
    measured = rates(device)
    return {
        "work": "float32 products, real FFTs, and a copy",
        "tflops": round(measured["matmul"] / 1e12, 3),
        "fft_tflops": round(measured["fft"] / 1e12, 3),
        "gb_a_second": round(measured["bytes"] / 1e9, 1),
    }


def core(case_of: Callable[[torch.device, int], Case], has_target: bool, device: torch.device, scale: int) -> Figures:
    """Time a core beside its fastest peer on all of the CPU's cores, and beside its plain version on the device."""
    case = case_of(device, scale)
    ours, seconds = timed(case.ours, device)
    peers = {}
    for name, peer in case.peers.items():
        theirs, peers[name] = timed(peer, torch.device("cpu"))
        case.check(ours, theirs)
    assert case.plain is not None
    theirs, plain_seconds = timed(case.plain, device)
    case.check(ours, theirs.cpu().numpy())
    fastest = min(peers, key=peers.__getitem__)
    shares = {
        "arithmetic": case.flops / rates(device)[case.rate],
        "bandwidth": case.least_bytes / rates(device)["bytes"],
    }
    bound = max(shares, key=shares.__getitem__)
    figures = {"work": case.name, "seconds": seconds, "cpu_peer": fastest, "over_cpu_peer": peers[fastest] / seconds}
    figures |= {"over_plain": plain_seconds / seconds, f"share_of_{bound}": shares[bound] / seconds}
    is_met = figures["over_cpu_peer"] >= _OVER_THE_CPU and figures["over_plain"] >= _OVER_PLAIN
    wanted = f"{_OVER_THE_CPU} times the CPU's peer, {_OVER_PLAIN} times the plain version"
    return figures | (target(wanted, is_met, device) if has_target and scale == 10 else {})


def target(wanted: str, is_met: bool, device: torch.device) -> Figures:
    """Return a target and whether it is met. The targets are a GPU's, so the CPU has none."""
    return {"target": wanted, "met": is_met} if device.type == "cuda" else {}
