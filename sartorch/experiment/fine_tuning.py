"""Telling whether fine-tuning paid, by scoring the starting model on the same test scenes."""

import copy
from dataclasses import dataclass
from typing import Any

from sartorch.data import SceneSet
from sartorch.detect import Cascade, DenseDetector, Detector
from sartorch.experiment.scene_trial import try_detector


@dataclass
class FineTuning:
    """The figures of a dense detector before and after. AP is left out where the two do not have the same classes."""

    before: dict[str, float]
    after: dict[str, float]

    def summary(self) -> str:
        return f"fine-tuning took {' and '.join(map(self._change, self._judged()))}"

    def warnings(self) -> list[str]:
        """One if it lost, and else none."""
        lost = " and ".join(self._change(key) for key in self._judged() if self.after[key] < self.before[key])
        if not lost:
            return []
        return [
            f"The fine-tuned model is worse than its start on the test scenes: {lost}. "
            "Keep the starting model, label more scenes, or lower trainer.learning_rate."
        ]

    def _judged(self) -> list[str]:
        return [key for key in ("f1", "ap50") if key in self.before]

    def _change(self, key: str) -> str:
        return f"{key.upper()} from {self.before[key]:.3f} to {self.after[key]:.3f}"


def fine_tuning_of(detector: Detector, scenes: SceneSet, metrics: dict[str, Any]) -> FineTuning | None:
    """``metrics`` are the detector's on ``scenes``. None unless it, or its prescreener, had a start."""
    tuned = detector.prescreener if isinstance(detector, Cascade) else detector
    if not isinstance(tuned, DenseDetector) or tuned.start is None:
        return None
    before = try_detector(copy.deepcopy(tuned.start).to(tuned.max_extent.device), scenes).metrics
    after = metrics if tuned is detector else try_detector(tuned, scenes).metrics
    keys = ["f1", "precision", "recall"]
    if after["ap"] is not None and ("named_f1" in before) == ("named_f1" in after):
        keys += ["ap50", "ap"]
    return FineTuning({key: before[key] for key in keys}, {key: after[key] for key in keys})
