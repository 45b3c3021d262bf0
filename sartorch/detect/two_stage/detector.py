"""Jeong's detector."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify import NearestNeighbors
from sartorch.classify.margins import margins
from sartorch.core import Pipeline, Step, numerics
from sartorch.core.checks import check_float, check_pair
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import centred_in, sides
from sartorch.detect.boxes.instances import UNSCORED, Instances, concatenate
from sartorch.detect.cfar.dbscan import DBSCAN
from sartorch.detect.cfar.prescreener import AlarmClusters, ClusterDetector, as_instances
from sartorch.detect.cfar.thresholds import CFAR, FixedCFAR
from sartorch.detect.tile import Tile, Tiling
from sartorch.detect.tiling import MaskedImage
from sartorch.detect.training_set import TrainingSet
from sartorch.detect.two_stage import descriptors
from sartorch.detect.two_stage.descriptors import Measurements
from sartorch.errors import InputError
from sartorch.features import PCA, OverlapSelection, Standardize
from sartorch.preprocess import LeeFilter


class TwoStageDetector(ClusterDetector):
    """Jeong's two-stage detector: CFAR and DBSCAN, a coarse step on each cluster's mass, a fine one on 22 features.

    The defaults are the paper's. Clusters over 1.5 times as long as the longest training box are dropped as well.

    Args:
        despeckle: By default, a 3 × 3 Lee filter.
        cfar: By default, one Rayleigh threshold at a rate of 0.01.
        cluster: By default, DBSCAN with a radius of 10 and 3 points.
        classifier: Of the features. By default: selection by overlap, the KL transform, and nearest neighbours.
        min_mass: The coarse step's fewest pixels, where the resolution is not known.
        target_size: The smallest target's width and length in metres. Where the resolution is known, the fewest
            pixels are ``fill`` times that area. None keeps to ``min_mass``.
        fill: The share of a target's pixels that is expected to raise an alarm.
        resolution: Metres a row and a column, for images that do not give theirs.
    """

    box_side: Tensor  # of the target-sized box that some features are measured in
    reference: Tensor  # the mean projected lengths of the training targets

    def __init__(
        self,
        despeckle: Step | None = None,
        cfar: CFAR | None = None,
        cluster: DBSCAN | None = None,
        classifier: Step | None = None,
        min_mass: float = 29.5,
        target_size: Sequence[float] | None = (2.4, 4.1),
        fill: float = 0.3,
        resolution: Sequence[float] | None = None,
    ) -> None:
        super().__init__(cfar or FixedCFAR(0.01), cluster or DBSCAN(eps=10, min_samples=3), min_mass)
        self.despeckle = check_component("despeckle", despeckle or LeeFilter(3), Step)
        fine = classifier or Pipeline(OverlapSelection(0.6), Standardize(), PCA(energy=0.995), NearestNeighbors(15))
        self.classifier = check_component("classifier", fine, Step)
        self.target_size = None if target_size is None else check_pair("target_size", target_size)
        self.resolution = None if resolution is None else check_pair("resolution", resolution)
        self.fill = check_float("fill", fill, 0, 1, "(]")
        self._target_area = math.prod(self.target_size or [0.0])  # square metres, or 0 if not known
        self._pixel_area = math.prod(self.resolution or [0.0])
        self._declare("box_side", "reference")

    def _least_mass(self, pixel_area: float) -> float:
        """The coarse step's threshold: the paper's equation 2 where the sizes in metres are known."""
        area = pixel_area if pixel_area > 0 else self._pixel_area
        if area * self._target_area > 0:
            return self.fill * self._target_area / area
        return self.min_mass

    def _prescreen(self, tile: Tile) -> tuple[Tensor, AlarmClusters]:
        """The despeckled image and its clusters."""
        image = self.despeckle(tile.pixels[None])[0]
        return image, self._clusters(image, tile.level, self._least_mass(tile.pixel_area))

    def _measure(self, despeckled: Tensor, found: AlarmClusters) -> Measurements:
        """The measurements of the clusters that passed the coarse step, of which there must be one at least."""
        members, labels = clusters.only(found.passed, found.labels)
        return descriptors.measure(despeckled, found.alarms, found.xy[members], labels, int(self.box_side))

    def tiling(self) -> Tiling:
        # The clutter is measured up to a box's side from a centroid, which may lie anywhere in its cluster.
        return self._tiling(int(self.max_extent / 2 + self.box_side) + 32)  # and the despeckling may look 32 further

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        despeckled, found = self._prescreen(tile)
        passed_coarse = found.passed
        scores = -1 / found.masses + UNSCORED  # of the unscored, the lightest come last
        if bool(passed_coarse.any()):
            features = descriptors.describe(self._measure(despeckled, found), self.reference)
            scores[passed_coarse] = margins(self.classifier(features)).float()
        every = as_instances(found, scores)
        return [every, every[passed_coarse]]

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        return candidates.at_least(numerics.TINY if threshold is None else threshold)  # the fine step: a margin over 0

    def learn(self, scenes: TrainingSet) -> None:
        longest = sides(scenes.boxes()).amax(1)
        self.max_extent = 1.5 * longest.max()  # neither of these is in the paper
        self.box_side = longest.median().clamp(16, 64).long()
        parts: list[Measurements] = []
        labels = []
        for example in scenes:
            of_tiles, of_scene = self._examples(example.image, example.targets.boxes)
            parts += of_tiles
            labels.append(of_scene)
        is_target = torch.cat(labels)
        if bool(is_target.all()) or not bool(is_target.any()):
            raise InputError(
                f"The coarse step left {int(is_target.sum())} targets and {int((~is_target).sum())} other clusters, "
                "and the fine step needs both. Raise detector.cfar.pfa or lower detector.min_mass, or use "
                "experiment=detector."
            )
        measured = Measurements(
            features=torch.cat([part.features for part in parts]), lengths=torch.cat([part.lengths for part in parts])
        )
        self.reference = measured.lengths[is_target].mean(0)
        self.classifier.fit(descriptors.describe(measured, self.reference), is_target.long())

    def _examples(self, image: MaskedImage, truth: Tensor) -> tuple[list[Measurements], Tensor]:
        """A scene's clusters that pass the coarse step: their measurements tile by tile, and which are targets."""
        measurements = []
        by_mass = []
        for tile in self.tiles(image):
            despeckled, found = self._prescreen(tile)
            passed = tile.to_scene(Instances(found.boxes, found.masses)[found.passed])
            own = tile.owns(passed)
            by_mass.append(passed[own])
            if bool(own.any()):
                measured = self._measure(despeckled, found)
                measurements.append(Measurements(measured.features[own], measured.lengths[own]))
        return measurements, _best_in_a_box(concatenate(by_mass), truth)


def _best_in_a_box(found: Instances, truth: Tensor) -> Tensor:
    """Which clusters are targets: of those that are centred in a labelled box, the one with the highest score."""
    if len(found) == 0:
        return truth.new_zeros(0, dtype=torch.bool)
    score_in_box = centred_in(found.boxes, truth) * found.scores[:, None]
    return ((score_in_box > 0) & (score_in_box == score_in_box.amax(0))).any(1)
