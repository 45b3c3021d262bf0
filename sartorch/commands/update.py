"""``sartorch update``: teach a recogniser more chips and classes."""

from typing import Any

from sartorch.commands.console import print_table
from sartorch.updating import update

_HEADER = ("class", "old chips", "before", "after", "labelled", "propagated", "new chips right")


def run(model: str, data: str, output: str, **options: Any) -> bool:
    """Write the updated model, and print each class's held-out accuracy before and after."""
    result = update(model, data, output, **options)
    print_table(_HEADER, ([_cell(value) for value in row] for row in result.classes))
    print(f"model: {output}")
    print(result.headline)
    return True


def _cell(value: str | float | None) -> str:
    return f"{value:.1%}" if isinstance(value, float) else str(value or "")
