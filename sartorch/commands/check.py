"""``sartorch check``: run the experiments on a device and on the CPU, and compare them."""

import logging
import traceback

import torch

from sartorch.commands.console import print_table
from sartorch.core.runtime.devices import resolve_device
from sartorch.errors import InputError
from sartorch.experiment import device_check
from sartorch.experiment.device_check import Comparison

log = logging.getLogger(__name__)

_LEAST_AGREEMENT = 0.95  # rounding may turn a few close calls
_LARGEST_LOSS = 0.15  # of accuracy or F1: a short training on little data ends so far apart by rounding alone
_HEADER = ["experiment", "same answers", "score gap", "accuracy or F1", "fit, s", "test, s", "verdict"]
_AGREES = "agrees"
_LEFT_OUT = "left out"
_NEED_WEIGHTS = ("finetune", "pretrained")


def run(experiments: list[str], device: str) -> bool:
    """Print a row for each experiment, and tell whether all that could run agree."""
    known = device_check.experiments()
    if unknown := sorted(set(experiments) - set(known)):
        raise InputError(f"There is no experiment {unknown[0]!r}. Choose from {', '.join(known)}.")
    chosen = resolve_device(device)
    if chosen.type == "cpu":
        log.warning("No GPU is in use, so the CPU is compared with itself.")
    rows = [_row(name, chosen, optional=name in _NEED_WEIGHTS and not experiments) for name in experiments or known]
    other = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else "the CPU again"
    rates = " and ".join(f"{rate:.0f} Mpx/s with {name}" for name, rate in device_check.scene_rates(chosen).items())
    pairs = f"Each pair is the CPU, then {other}, which searches a scene at {rates}."
    print(f"Simulated data, torch {torch.__version__}. {pairs}")
    print_table(_HEADER, rows)
    return all(verdict in (_AGREES, _LEFT_OUT) for *_, verdict in rows)


def _row(name: str, device: torch.device, optional: bool) -> list[str]:
    """An ``optional`` experiment is left out if it lacks something, such as an extra or a download."""
    log.info("Running %s.", name)
    blank = [""] * (len(_HEADER) - 2)
    try:
        return [name, *_cells(device_check.compare(name, device))]
    except InputError as error:
        log.warning("%s: %s", name, error)
        return [name, *blank, _LEFT_OUT if optional else "FAILED"]
    except Exception:  # whatever it is, the other experiments are still tried
        log.error("%s: %s", name, traceback.format_exc())
        return [name, *blank, "FAILED"]


def _cells(result: Comparison) -> list[str]:
    cpu, device = result.on_cpu, result.on_device
    agrees = result.agreement >= _LEAST_AGREEMENT and device.figure >= cpu.figure - _LARGEST_LOSS
    return [
        f"{result.agreement:.1%}",
        f"{result.score_gap:.1e}",
        f"{cpu.figure:.3f} / {device.figure:.3f}",
        f"{cpu.fit_seconds:.1f} / {device.fit_seconds:.1f}",
        f"{cpu.test_seconds:.2f} / {device.test_seconds:.2f}",
        _AGREES if agrees else "DIFFERS",
    ]
