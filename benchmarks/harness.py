"""Timing a core beside its peers: same process, same data, same threads, alternating."""

import gc
import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from sartorch.core.runtime.memory import return_freed_memory
from sartorch.experiment.metrics import clock


@dataclass
class Case:
    """One job, done by sartorch and by its peers."""

    name: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    check: Callable[[Any, Any], None]  #: raises unless our result agrees with a peer's
    flops: float = 0  #: what our algorithm needs
    rate: str = "matmul"  #: the machine's rate to compare with: matmul or fft
    plain: Callable[[], torch.Tensor] | None = None  #: a few lines of torch on our device
    least_bytes: float = 0  #: of the input and the output, each of which has to pass through the memory once


def data_folder() -> Path:
    """The real data that the benchmarks run on."""
    if not os.environ.get("SARTORCH_DATA"):
        sys.exit("Set SARTORCH_DATA to the folder that holds mstar/, scenes/ and ssdd/; docs/results.md describes it.")
    return Path(os.environ["SARTORCH_DATA"]).resolve()


def seconds(work: Callable[[], Any]) -> float:
    """One timed call, after the threads of the library that ran before have stopped spinning."""
    gc.collect()
    time.sleep(0.15)
    start = clock()
    work()
    return clock() - start


def peak_memory(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """The result, and the most megabytes held during the call above those before it. On the CPU it needs Linux."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        return work(), (torch.cuda.max_memory_allocated() - before) / 1e6
    if sys.platform != "linux":
        return work(), float("nan")

    def high_water() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1.024e-3

    gc.collect()
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = high_water()
    return work(), high_water() - before


def machine_rates(device: torch.device) -> dict[str, float]:
    """Measure the operations a second of large float32 products and of real FFTs, and the bytes a second of a copy."""
    side, count, copied = (2048, 32, 1 << 26) if device.type == "cpu" else (8192, 2048, 1 << 28)  # enough to fill it
    matrix, chips = torch.rand(side, side, device=device), torch.rand(count, 128, 128, device=device)
    source, destination = torch.rand(2, copied, device=device)
    products: list[Callable[[], Any]] = [lambda: matrix @ matrix, lambda: matrix @ matrix.T]
    if device.type == "cpu":
        products.append(lambda: matrix.numpy() @ matrix.numpy())

    def fastest(work: Callable[[], Any]) -> float:
        return min(seconds(work) for _ in range(3))

    def transforms() -> None:
        for _ in range(50):
            torch.fft.rfft2(chips)

    return {
        "matmul": 2 * side**3 / min(map(fastest, products)),
        "fft": 50 * count * 2.5 * 128**2 * 14 / fastest(transforms),
        "bytes": 10 * 2 * source.nbytes / fastest(lambda: [destination.copy_(source) for _ in range(10)]),
    }


def compare(case: Case, device: torch.device, rates: dict[str, float], repeats: int) -> Iterable[list[str]]:
    """One table row for each peer."""
    ours, our_memory = peak_memory(case.ours, device)
    for name, peer in case.peers.items():
        start = clock()
        theirs, their_memory = peak_memory(peer, torch.device("cpu"))
        first = clock() - start
        case.check(ours, theirs)
        pairs = [
            (seconds(case.ours), first if first > 10 else seconds(peer)) for _ in range(repeats)
        ]  # a slow peer runs once
        ratio = median_and_range([theirs / ours for ours, theirs in pairs])
        time_taken = statistics.median(ours for ours, _ in pairs)
        share = f"{case.flops / time_taken / rates[case.rate]:.0%} of {case.rate}" if case.flops else ""
        yield [case.name, name, ratio, f"{time_taken:.3f}", f"{our_memory:.0f} / {their_memory:.0f}", share]


def median_and_range(figures: Sequence[float], digits: int = 2) -> str:
    """The usual figure and its spread, as docs/ gives them."""
    low, middle, high = (f"{pick(figures):.{digits}f}" for pick in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def print_markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table as docs/ holds it, row by row."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
