"""Run a search and print its summary, for the commands ``detect`` and ``cfar``."""

import logging
from pathlib import Path
from typing import Any

import pandas  # noqa: F401 - every search needs it, and the command imports its module with the collector off

from sartorch.commands.console import deliver
from sartorch.core.runtime.distributed import is_first
from sartorch.finding import find_targets
from sartorch.io.geo.layers import beside, frame_csv
from sartorch.survey.relating import summary

log = logging.getLogger(__name__)


def run(paths: list[str], model: Any, output: str | None, **options: Any) -> bool:
    """Write the detections of every scene that can be read, and name the others."""
    targets = find_targets(paths, model, output=output, **options)
    if not is_first():
        return True  # torchrun ends the writer as soon as any other process fails
    if not output:
        deliver(frame_csv(targets), None)
    searched, failed, skipped = (len(targets.attrs[key]) for key in ("scenes", "failed", "skipped"))
    log.info("%d detections in %d of %d images.", len(targets), searched, searched + failed + skipped)
    if line := summary(targets, beside(Path(output) if output else None, "unseen")):
        log.info("%s", line)
    return not failed
