"""``sartorch update``: teach a recogniser more chips and classes, or a detector the verdicts on its detections."""

from typing import Any

from sartorch.commands.console import print_table
from sartorch.updating import Update, update

_HEADER = ("class", "old chips", "before", "after", "labelled", "propagated", "new chips right")
_FIGURES = {"targets": "n_targets", "found": "found", "false alarms": "false_alarms", "F1": "f1"}


def run(model: str, data: str, output: str, **options: Any) -> bool:
    """Write the updated model, and print its held-out figures before and after."""
    result = update(model, data, output, **options)
    if isinstance(result, Update):
        print_table(_HEADER, ([_cell(value) for value in row] for row in result.classes))
    else:
        stages = {"before": result.gain.before, "after": result.gain.after}
        rows = ([name, *(f"{round(each[key], 3):g}" for key in _FIGURES.values())] for name, each in stages.items())
        print_table(("reviewed detections", *_FIGURES), rows)
    print(f"model: {output}")
    print(result.headline)
    return True


def _cell(value: str | float | None) -> str:
    return f"{value:.1%}" if isinstance(value, float) else str(value or "")
