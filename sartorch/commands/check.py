"""``sartorch check``: run the experiments on a device and on the CPU, and compare them."""

import logging
from typing import Any

from sartorch.core.checks import check_float
from sartorch.core.runtime.isolation import DONE, REFUSED, Result, Worker
from sartorch.experiment import device_check
from sartorch.experiment.record import Record, describe_machine

log = logging.getLogger(__name__)

_COLUMNS = {
    "experiment": 14,
    "same answers": 14,
    "score gap": 11,
    "accuracy or F1": 16,
    "fit, s": 15,
    "test, s": 15,
    "verdict": 0,
}
_LEFT_OUT = "left out"


def run(experiments: list[str], device: str, output: str | None, timeout: float) -> bool:
    """Print a row for each check as it is finished, and tell whether all that could run agree."""
    timeout = check_float("--timeout", timeout)
    names = device_check.chosen(experiments)
    verdicts = []
    with Worker() as worker:
        machine = describe_machine(device, worker, max(timeout, 120))
        record = Record(output, machine)
        if machine["card"] is None:
            log.warning("No GPU is in use, so the CPU is compared with itself.")
        _print_heading(machine)
        for name in names:
            result = worker.run(device_check.job(name, machine["device"], timeout))
            record.add(result)
            verdicts.append(_print_row(result, optional=not experiments))
    return all(verdicts)


def _print_heading(machine: dict[str, Any]) -> None:
    """Print what is compared, and the names of the columns."""
    other = machine["card"]["name"] if machine["card"] else "the CPU again"
    print(f"Simulated data, torch {machine['versions']['torch']}. Each pair is the CPU, then {other}.")
    _print_cells(list(_COLUMNS))


def _print_row(result: Result, optional: bool) -> bool:
    """Print a check's row, and tell whether it passed.

    If it is ``optional``, an experiment that cannot have its pretrained weights is left out, and passes.
    """
    if result.status == DONE:
        cells, verdict = _cells(result.value), "agrees" if result.value["agrees"] else "DIFFERS"
    else:
        is_excused = optional and result.status == REFUSED and result.name in device_check.NEED_WEIGHTS
        cells, verdict = [], _LEFT_OUT if is_excused else result.status.upper()
        log.log(logging.WARNING if is_excused else logging.ERROR, "%s: %s", result.name, result.value)
    _print_cells([result.name, *cells, *[""] * (len(_COLUMNS) - 2 - len(cells)), verdict])
    return verdict in ("agrees", _LEFT_OUT)


def _cells(figures: dict[str, Any]) -> list[str]:
    cells = [f"{figures['same_answers']:.1%}", f"{figures['score_gap']:.1e}"]
    if "megapixels_a_second" in figures:
        return [*cells, "", "", "{:.0f} / {:.0f} Mpx/s".format(*figures["megapixels_a_second"])]
    pairs = {"figure": "{:.3f} / {:.3f}", "fit_seconds": "{:.1f} / {:.1f}", "test_seconds": "{:.2f} / {:.2f}"}
    return cells + [form.format(*figures[name]) for name, form in pairs.items() if name in figures]


def _print_cells(cells: list[str]) -> None:
    """Print a row in columns of fixed widths, since the next row is not yet known."""
    print(" ".join(cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)), flush=True)
