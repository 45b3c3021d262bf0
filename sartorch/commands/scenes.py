"""The commands on scenes and their detections: ``detect``, ``cfar``, ``match`` and ``score``."""

import logging
from typing import Any

import pandas  # noqa: F401 - every search needs it, and the command imports its module with the collector off

from sartorch import matching, scoring
from sartorch.commands.console import deliver
from sartorch.core.runtime.distributed import is_first
from sartorch.detect import SceneCFAR
from sartorch.finding import find_targets
from sartorch.io.geo.layers import beside, frame_csv
from sartorch.survey.given import optional_path
from sartorch.survey.relating import summary

log = logging.getLogger(__name__)


def detect(paths: list[str], model: Any, output: str | None, **options: Any) -> bool:
    """Write the detections of every scene that can be read, and name the others."""
    targets = find_targets(paths, model, output=output, **options)
    if not is_first():
        return True  # torchrun ends the writer as soon as any other process fails
    if not output:
        deliver(frame_csv(targets))
    searched, failed, skipped = (len(targets.attrs[key]) for key in ("scenes", "failed", "skipped"))
    log.info("%d detections in %d of %d images.", len(targets), searched, searched + failed + skipped)
    if line := summary(targets, beside(optional_path(output), "unseen")):
        log.info("%s", line)
    return not failed


def cfar(method: str, pfa: float, guard: int | None, window: int | None, min_pixels: int, **options: Any) -> bool:
    """Search every scene with the prescreener alone."""
    return detect(model=SceneCFAR(method, pfa, guard, window, min_pixels), **options)


def match(detections: list[str], ais: list[str] | None, output: str | None, encoding: str | None) -> bool:
    """Write every row that was given, with the columns that it gains from AIS and from other dates."""
    path = optional_path(output)
    matched = matching.match(detections, ais, path, encoding)
    if path is None:
        deliver(frame_csv(matched.text))
    log.info("%d detections. %s", len(matched.rows), summary(matched.gained, beside(path, "unseen")))
    return True


def score(detections: str, truth: str, output: str | None, **options: Any) -> bool:
    """Compare detections with the truth, write the metrics as JSON, and log the main ones."""
    result = scoring.score_targets(detections, truth, output=output, **options)
    if not output:
        deliver(scoring.metrics_json(result))
    headline = (
        "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} {compared}: {found} of {n_targets} found, "
        "{false_alarms} false alarms"
    )
    if result.metrics["n_lengths"]:
        headline += "; lengths are {length_error_m:.0f} m off on average"
    log.info("%s.", headline.format(**result.metrics))
    return True
