"""How good a search was, against the truth. The command ``score`` is this call."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.core.checks import MAX_METRES, check_float
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.data_files import inputs_under
from sartorch.io.geo.layers import files_of
from sartorch.io.geo.table import Table, beside, needs_map
from sartorch.io.outputs import require_own_places
from sartorch.survey.given import as_paths, as_records
from sartorch.survey.scoring.comparing import compare
from sartorch.survey.scoring.figures import errors_of, figures_of


class Score(NamedTuple):
    """What ``score_targets`` returns.

    Attributes:
        metrics: The figures, under the keys of a run's ``metrics.json``, with ``length_error_m`` and ``length_bias_m``.
        errors: A row for each miss and each false alarm, which its column ``error`` tells apart.
    """

    metrics: dict[str, Any]
    errors: Table


def score_targets(
    detections: Any,
    truth: Any,
    *,
    within: float | None = None,
    output: PathLike | None = None,
    errors: PathLike | None = None,
) -> Score:
    """Compare detections with the truth, one to one, in pixels or on the map.

    Args:
        detections: A table or a layer: a file, what ``find_targets`` returns, or a GeoDataFrame.
        truth: The same, or a folder of labelled scenes.
        within: Metres from a target's centre within which a detection is a hit. By default it must lie in the target's
            box in pixels, or within 200 m of it on the map.
        output: Write the figures here as JSON, and the errors beside them, as ``NAME_errors``.
        errors: Write the errors here instead, in the format of the ending.

    Returns:
        The figures and the errors.

    Raises:
        InputError: A file cannot be read or written, or the two have neither pixels nor places in common.
    """
    within = None if within is None else check_float("within", within, 0, MAX_METRES)
    paths = as_paths(each for each in (detections, truth) if isinstance(each, str | os.PathLike))
    comparison = compare(as_records(detections), as_records(truth), within)
    folders = [Path(), *(path.parent for path in paths)]
    score = Score(figures_of(comparison, folders), errors_of(comparison))
    figures_path = Path(output).expanduser() if output else None
    usual = beside(figures_path, "errors", ".geojson" if comparison.on_map else ".csv")
    errors_path = Path(errors).expanduser() if errors else usual
    outputs = [*filter(None, [figures_path]), *(files_of(errors_path) if errors_path else [])]
    require_own_places(outputs, inputs_under(paths))
    if errors_path is not None:
        needs_map(errors_path)
        score.errors.write(errors_path)
    if figures_path is not None:
        write_file(figures_path, metrics_json(score))
    return score


def metrics_json(score: Score) -> bytes:
    """The figures as a file."""
    return (json.dumps(score.metrics, indent=2) + "\n").encode()
