"""Automatic target recognition in synthetic aperture radar images."""

from typing import TYPE_CHECKING

from sartorch import lazy
from sartorch.errors import InputError, NotFittedError

if TYPE_CHECKING:
    from sartorch.core import Pipeline, Step
    from sartorch.detect import Cascade
    from sartorch.estimator import as_estimator
    from sartorch.finding import find_targets
    from sartorch.io import export, load, save
    from sartorch.io.geo.table import Table
    from sartorch.matching import Matched, match_targets
    from sartorch.scoring import Score, score_targets
    from sartorch.survey.findings import Finding
    from sartorch.survey.targets import Targets

__version__ = "0.1.0"
__all__ = [
    "Cascade",
    "Finding",
    "InputError",
    "Matched",
    "NotFittedError",
    "Pipeline",
    "Score",
    "Step",
    "Table",
    "Targets",
    "as_estimator",
    "export",
    "find_targets",
    "load",
    "match_targets",
    "save",
    "score_targets",
]

# Resolved on first use, so that `sartorch --help` does not wait for torch.
_HOMES = {
    **dict.fromkeys(["Pipeline", "Step"], "sartorch.core"),
    **dict.fromkeys(["export", "load", "save"], "sartorch.io"),
    **dict.fromkeys(["Matched", "match_targets"], "sartorch.matching"),
    **dict.fromkeys(["Score", "score_targets"], "sartorch.scoring"),
    "Table": "sartorch.io.geo.table",
    "Cascade": "sartorch.detect",
    "as_estimator": "sartorch.estimator",
    "find_targets": "sartorch.finding",
    "testing": "sartorch.testing",
    "Finding": "sartorch.survey.findings",
    "Targets": "sartorch.survey.targets",
}
__getattr__ = lazy.imported_on_use(__name__, _HOMES)
lazy.serve_moved_modules()
