"""What ``detect`` and ``cfar`` share."""

import logging
from typing import Any

from sartorch.commands.console import deliver
from sartorch.core.runtime.processes import is_first
from sartorch.finding import find_targets
from sartorch.survey.targets import as_csv

log = logging.getLogger(__name__)


def run(paths: list[str], model: Any, output: str | None, **options: Any) -> bool:
    """Write the detections of every scene that can be read, and name the others."""
    targets = find_targets(paths, model, output=output, **options)
    if not is_first():
        return True  # torchrun ends the writer as soon as any other process fails
    if not output:
        deliver(as_csv(targets), None)
    searched = len(targets.scenes)
    log.info("%d detections in %d of %d images.", len(targets), searched, searched + len(targets.failed))
    return not targets.failed
