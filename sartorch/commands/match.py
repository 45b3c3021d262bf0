"""``sartorch match``: give detections their MMSI, and mark dark ships and fixed objects."""

import logging

from sartorch.commands.console import deliver
from sartorch.io.geo.layers import beside, frame_csv
from sartorch.matching import match
from sartorch.survey.given import optional_path
from sartorch.survey.relating import summary

log = logging.getLogger(__name__)


def run(detections: list[str], ais: list[str] | None, output: str | None, encoding: str | None = None) -> bool:
    """Write every row that was given, with the columns that it gains."""
    path = optional_path(output)
    matched = match(detections, ais, path, encoding)
    if path is None:
        deliver(frame_csv(matched.text), None)
    log.info("%d detections. %s", len(matched.rows), summary(matched.gained, beside(path, "unseen")))
    return True
