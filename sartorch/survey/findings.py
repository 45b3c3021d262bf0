# LEFTOVER: use sartorch.survey.targets
from types import SimpleNamespace as SceneFindings

from sartorch.survey.targets import as_frame, detector_labels  # noqa: F401


def findings_in(*given):
    return SceneFindings(findings=as_frame(*given))
