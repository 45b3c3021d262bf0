"""``sartorch suggest``: list what to label next."""

from typing import Any

from sartorch.commands.console import deliver
from sartorch.io.tables import format_frame
from sartorch.suggesting import suggest


def run(data: str, output: str | None, **options: Any) -> bool:
    """Write ``path,suggested,score`` for the chips whose labels would help most."""
    rows = suggest(data, output=output, **options)
    if output is None:
        deliver(format_frame(rows), None)
    return True
