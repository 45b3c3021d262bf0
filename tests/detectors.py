"""The detectors that train in a moment, and scenes for them."""

import torch

from sartorch import Pipeline
from sartorch.classify import SVM
from sartorch.detect import (
    Cascade,
    LibraryDetector,
    MultiscaleDetector,
    Prescreener,
    SceneCFAR,
    TwoStageDetector,
    VerdictCascade,
)
from sartorch.features import PCA
from sartorch.preprocess import CenterCrop
from tests.helpers import rayleigh

# Some of these lie across the seams of 128-pixel tiles.
SHIPS = torch.tensor([[116.0, 60, 140, 68], [252, 116, 260, 140], [40, 252, 64, 260], [300, 300, 308, 324]])


def sea(seed, ships=SHIPS):
    """Long bright ships, and square rocks that are dimmer."""
    image = rayleigh(384, 400, seed=seed)
    for left, top, right, bottom in ships.long().tolist():
        image[top:bottom, left:right] += 12
    for place in (20, 180, 340):
        image[place : place + 9, 200:209] += 5
    return image


def stages_of(detector, image):
    """What ``search`` gives ``on_stage``, by name."""
    stages = {}
    detector.search(image, on_stage=stages.__setitem__)
    return stages


def boxes_and_scores(found):
    """As ``forward`` returns them."""
    return found.boxes, found.scores


DETECTORS = {
    "two_stage": lambda: TwoStageDetector(),
    "multiscale": lambda: MultiscaleDetector(Pipeline(PCA(20), SVM(10)), max_clutter=600),
    "library": lambda: LibraryDetector(rounds=2, landmarks=100),
    "prescreener": lambda: Prescreener(min_mass=120, max_size=60),
    "cascade": lambda: Cascade(Prescreener(min_mass=20, max_size=60), Pipeline(CenterCrop(32), PCA(5), SVM(10))),
    "scene_cfar": lambda: SceneCFAR(min_pixels=120),
    "verdicts": lambda: VerdictCascade(Prescreener(min_mass=20, max_size=60)),
}
