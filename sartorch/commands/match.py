"""``sartorch match``: give detections their MMSI, and mark dark ships and fixed objects."""

import logging
from pathlib import Path

from sartorch.commands.console import deliver
from sartorch.io.geo.layers import beside, frame_csv
from sartorch.matching import match_targets
from sartorch.survey.relating import summary

log = logging.getLogger(__name__)


def run(detections: list[str], ais: list[str] | None, output: str | None) -> bool:
    """Write every row that was given, with the columns that it gains."""
    rows = match_targets(detections, ais, output=output)
    if not output:
        deliver(frame_csv(rows), None)
    log.info("%d detections. %s", len(rows), summary(rows, beside(Path(output) if output else None, "unseen")))
    return True
