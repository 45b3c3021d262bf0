"""``sartorch check``: run the experiments on a device and on the CPU, and compare them."""

import logging
from typing import Any

from sartorch.core.checks import check_float
from sartorch.core.runtime.isolation import DONE, Worker
from sartorch.experiment import device_check

log = logging.getLogger(__name__)

_ROW = "{:14} {:14} {:11} {:16} {:15} {:15} {}"  # of fixed widths, since the next row is not yet known


def check(experiments: list[str], device: str, output: str | None, timeout: float) -> bool:
    """Print a row for each check as it is finished, and return whether all that could run agree."""
    timeout = check_float("--timeout", timeout)
    names = device_check.chosen(experiments)
    verdicts = set()
    with Worker() as worker:
        machine = device_check.describe_machine(device, worker, max(timeout, 120))
        record = device_check.Record(output, machine)
        if machine["card"] is None:
            log.warning("No GPU is in use, so the CPU is compared with itself.")
        other = machine["card"]["name"] if machine["card"] else "the CPU again"
        print(f"Simulated data, torch {machine['versions']['torch']}. Each pair is the CPU, then {other}.")
        titles = "experiment", "same answers", "score gap", "accuracy or F1", "fit, s", "test, s", "verdict"
        print(_ROW.format(*titles), flush=True)
        for name in names:
            result = worker.run(device_check.job(name, machine["device"], timeout))
            record.add(result)
            if result.status == DONE:
                cells, verdict = _cells(result.value), "agrees" if result.value["agrees"] else "DIFFERS"
            else:
                is_excused = not experiments and device_check.is_left_out(result)  # unless it was asked for
                cells, verdict = [""] * 5, "left out" if is_excused else result.status.upper()
                log.log(logging.WARNING if is_excused else logging.ERROR, "%s: %s", name, result.value)
            print(_ROW.format(name, *cells, verdict), flush=True)
            verdicts.add(verdict)
    return verdicts <= {"agrees", "left out"}


def _cells(figures: dict[str, Any]) -> list[str]:
    cells = [f"{figures['same_answers']:.1%}", f"{figures['score_gap']:.1e}"]
    if "megapixels_a_second" in figures:
        return [*cells, "", "", "{:.0f} / {:.0f} Mpx/s".format(*figures["megapixels_a_second"])]
    pairs = {"figure": "{:.3f} / {:.3f}", "fit_seconds": "{:.1f} / {:.1f}", "test_seconds": "{:.2f} / {:.2f}"}
    return cells + [form.format(*figures[name]) if name in figures else "" for name, form in pairs.items()]
