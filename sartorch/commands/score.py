"""``sartorch score``: compare detections with the truth."""

import logging
from typing import Any

from sartorch.commands.console import deliver
from sartorch.scoring import metrics_json, score_targets

log = logging.getLogger(__name__)


def run(detections: str, truth: str, output: str | None, **options: Any) -> bool:
    """Write the metrics as JSON, and log the main ones."""
    score = score_targets(detections, truth, output=output, **options)
    if not output:
        deliver(metrics_json(score), None)
    headline = (
        "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} {compared}: {found} of {n_targets} found, "
        "{false_alarms} false alarms"
    )
    if score.metrics["n_lengths"]:
        headline += "; lengths are {length_error_m:.0f} m off on average"
    log.info("%s.", headline.format(**score.metrics))
    return True
