"""What ``detect`` and ``cfar`` share."""

import logging
from pathlib import Path
from typing import Any

from sartorch.commands.console import deliver
from sartorch.core.runtime.processes import is_first
from sartorch.finding import find_targets
from sartorch.io.geo.table import beside, table_csv
from sartorch.survey.relating import summary
from sartorch.survey.targets import as_table

log = logging.getLogger(__name__)


def run(paths: list[str], model: Any, output: str | None, **options: Any) -> bool:
    """Write the detections of every scene that can be read, and name the others."""
    targets = find_targets(paths, model, output=output, **options)
    if not is_first():
        return True  # torchrun ends the writer as soon as any other process fails
    table = as_table(targets)
    if not output:
        deliver(table_csv(table), None)
    searched = len(targets.scenes)
    total = searched + len(targets.failed) + len(targets.skipped)
    log.info("%d detections in %d of %d images.", len(targets), searched, total)
    if line := summary(table, targets.unseen, beside(Path(output) if output else None, "unseen")):
        log.info("%s", line)
    return not targets.failed
