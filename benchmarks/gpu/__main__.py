"""Check and time a GPU: ``python -m benchmarks.gpu [ROW ...]``. Without one it is rehearsed on the CPU.

The checks and the tests run side by side, and then each benchmark alone. A row is printed and kept as soon as it ends.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import Any
from unittest import mock

import torch

from benchmarks import inputs
from benchmarks.gpu import rows
from sartorch.core.runtime.isolation import DONE, NOT_RUN, Job, Result, Worker, side_by_side
from sartorch.core.runtime.threads import cores
from sartorch.experiment.device_check import Record, describe_machine, is_left_out

_SECONDS_TO_START = 120


def main() -> None:
    start = time.monotonic()
    options = _parser().parse_args()
    deadline = start + 60 * options.minutes
    with Worker() as worker:
        machine = describe_machine(options.device, worker, _SECONDS_TO_START)
    machine["data"] = "real" if inputs.is_real() else "simulated"
    record = Record(options.output, machine)
    print(_as_text(machine), flush=True)

    device = torch.device(machine["device"])
    scales = options.scales or ([1, 10] if device.type == "cuda" else [1])
    shared = _chosen(rows.checks(device, every=bool(options.rows)) + rows.tests(device), options.rows)
    timed = _chosen(rows.benchmarks(device, scales), options.rows)
    if not shared + timed:
        sys.exit(f"No row starts with {' or '.join(options.rows)}.")
    halfway = start + (deadline - start) * (0.6 if timed else 1)  # so that tests which hang leave time to measure

    unfinished = []
    for result in chain(_side_by_side(shared, options.workers, halfway), _alone(timed, deadline)):
        record.add(result)
        if not _print_row(result):
            unfinished.append(result.name)
    print(f"{len(record.rows)} rows in {time.monotonic() - start:.0f} s, kept in {options.output}.")
    if unfinished:
        sys.exit(f'{len(unfinished)} did not pass. To run them again: make gpu ROWS="{" ".join(unfinished)}"')


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help="how their names start, such as test, check/som or time")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--minutes", type=float, default=7.5, help="after which no row runs (7.5)")
    parser.add_argument("--scales", type=int, nargs="+", help="multiples of the usual size; 1 and, on a GPU, 10")
    parser.add_argument(
        "--workers", type=int, default=min(8, max(2, cores() // 2)), help="for the checks and the tests"
    )
    parser.add_argument("-o", "--output", default="gpu.json", metavar="FILE.json")
    return parser


def _chosen(jobs: list[Job], starts: list[str]) -> list[Job]:
    return [job for job in jobs if not starts or job.name.startswith(tuple(starts))]


def _side_by_side(jobs: list[Job], count: int, deadline: float) -> Iterator[Result]:
    """Share the cores among so many workers."""
    threads = {"OMP_NUM_THREADS": str(max(1, cores() // count))}
    with mock.patch.dict(os.environ, threads), ExitStack() as started:
        yield from side_by_side(jobs, [started.enter_context(Worker()) for _ in range(count)], deadline)


def _alone(jobs: list[Job], deadline: float) -> Iterator[Result]:
    """Give each job every core, so that the CPU's peers are at their fastest."""
    with mock.patch.dict(os.environ, {"OMP_NUM_THREADS": str(cores())}), Worker() as worker:
        yield from (worker.run(job, deadline) for job in jobs)


def _print_row(result: Result) -> bool:
    """Print a row, and tell whether it passed. One that misses its target for speed has passed all the same."""
    if result.status == DONE:
        passed = result.value.get("agrees", True)
        status, text = "done" if passed else "DIFFERS", _as_text(result.value)
    else:
        passed = is_left_out(result)
        status = "left out" if passed else result.status.upper()
        text = "" if result.status == NOT_RUN else result.value[-3000:]  # the file has all of it
    print(f"{status:9} {result.seconds:4.0f} s  {result.name}: {text}", flush=True)
    return bool(passed)


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(
            f"{name.replace('_', ' ')} {_as_text(own)}".removeprefix("work ") for name, own in value.items()
        )
    if isinstance(value, list):
        return " / ".join(map(_as_text, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
