"""``sartorch suggest``: list what to label next."""

from typing import Any

from sartorch.commands.console import deliver
from sartorch.io.geo.layers import frame_csv
from sartorch.suggesting import suggest


def run(data: str, output: str | None, **options: Any) -> bool:
    """Write a row for each of the chips or the detections whose labels would help most."""
    rows = suggest(data, output=output, **options)
    if output is None:
        deliver(frame_csv(rows), None)
    return True
