"""Jeong's detector, and its first stage alone."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from sartorch.classify import NearestNeighbors
from sartorch.core import Pipeline, Step
from sartorch.core.checks import number, two_numbers, whole
from sartorch.core.step import check_step
from sartorch.detect import clusters, descriptors
from sartorch.detect.cfar import CFAR, CellAveragingCFAR, FixedCFAR
from sartorch.detect.dbscan import DBSCAN, cluster_pixels
from sartorch.detect.detector import Detector, place_in_scene
from sartorch.detect.matching import inside
from sartorch.detect.tiling import MaskedScene
from sartorch.errors import InputError
from sartorch.features import PCA, OverlapSelection, Standardize
from sartorch.preprocess import LeeFilter


class ClusterDetector(Detector):
    """CFAR alarms, clustered with DBSCAN, less the clusters of too few pixels."""

    def __init__(self, cfar: CFAR, cluster: DBSCAN, min_mass: float) -> None:
        super().__init__()
        self.cfar, self.cluster = check_step("cfar", cfar, CFAR), check_step("cluster", cluster, DBSCAN)
        self.min_mass = number("min_mass", min_mass, ends="[)")

    def _clusters(self, image: Tensor, level: Tensor, min_mass: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The alarms, the clustered pixels and their labels, and a row for each cluster, scored by its mass."""
        alarms = self.cfar.alarms(image[None], level)
        pixels, labels = cluster_pixels(alarms, self.cluster.eps, self.cluster.min_samples)
        xy, count = pixels[:, 1:].flip(1), clusters.cluster_count(labels)
        boxes, mass = clusters.bounds(xy.float(), labels, count), labels.bincount(minlength=count).float()
        # A bound on size is what lets a tile know that it sees a cluster whole.
        passed = (mass >= min_mass) & (clusters.sides(boxes).amax(1) <= self.max_extent)
        return alarms[0], xy, labels, torch.cat([boxes, mass[:, None], passed[:, None].float()], 1)

    def _halo(self) -> int:
        return int(self.max_extent / 2 + 3 * self.cluster.eps) + self.cfar.reach + 2


class Prescreener(ClusterDetector):
    """Detection without training: every cluster of CFAR alarms. Pixels of exactly zero count as having no data.

    The score is the cluster's peak over the scene's mean amplitude, in dB.

    Args:
        cfar: By default, cell averaging at a rate of 1e-6.
        cluster: By default, alarms up to 5 pixels apart are joined.
        min_mass: The fewest pixels in a detection.
        max_size: The longest side of one.
    """

    def __init__(
        self, cfar: CFAR | None = None, cluster: DBSCAN | None = None, min_mass: float = 3, max_size: int = 400
    ) -> None:
        super().__init__(cfar or CellAveragingCFAR(), cluster or DBSCAN(5, 1), min_mass)
        self.max_size = whole("max_size", max_size)
        self.max_extent = torch.tensor(float(max_size), device="cpu")

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        """There is nothing to learn."""

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Tensor:
        _, xy, labels, rows = self._clusters(image.masked_fill(image == 0, math.nan), level, self.min_mass)
        peak = clusters.extremes(image[xy[:, 1], xy[:, 0]][:, None], labels, len(rows), "amax")
        return torch.cat([rows[:, :4], 20 * (peak / level).log10().float(), 2 * rows[:, 5:]], 1)


class TwoStageDetector(ClusterDetector):
    """Despeckling, CFAR and DBSCAN; a coarse step on each cluster's mass; a fine step on its 22 features.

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
        super().__init__(cfar or FixedCFAR(0.01), cluster or DBSCAN(10, 3), min_mass)
        self.despeckle = check_step("despeckle", despeckle or LeeFilter(3), Step)
        fine = classifier or Pipeline(OverlapSelection(0.6), Standardize(), PCA(energy=0.995), NearestNeighbors(15))
        self.classifier = check_step("classifier", fine, Step)
        self.target_size = None if target_size is None else two_numbers("target_size", target_size)
        self.resolution = None if resolution is None else two_numbers("resolution", resolution)
        self.fill = number("fill", fill, 0, 1, "(]")
        self._target_area, self._pixel_area = (math.prod(pair or [0.0]) for pair in (self.target_size, self.resolution))
        self._declare("box_side", "reference")

    def _measure(self, image: Tensor, level: Tensor, pixel_area: float) -> tuple[Tensor, Tensor]:
        """A row for each cluster, and the measurements of those that pass the coarse step."""
        area = pixel_area if pixel_area > 0 else self._pixel_area
        min_mass = self.fill * self._target_area / area if area * self._target_area > 0 else self.min_mass
        image = self.despeckle(image[None])[0]
        alarms, xy, labels, rows = self._clusters(image, level, min_mass)
        members, labels = clusters.only(rows[:, 5] > 0, labels)
        if members.numel() == 0:
            return rows, image.new_zeros([0, 31])
        return rows, descriptors.measure(image, alarms, xy[members], labels, int(self.box_side))

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Tensor:
        rows, measured = self._measure(image, level, pixel_area)
        passed = rows[:, 5] > 0
        rows[:, 4] = -1 / rows[:, 4] - 1e6  # below any score of the fine step
        if len(measured) > 0:
            scores = self.classifier(descriptors.describe(measured, self.reference))
            margin = (scores[:, 1] - scores[:, 0]).float()
            rows[passed] = torch.cat([rows[passed][:, :4], margin[:, None], 1 + (margin[:, None] > 0).float()], 1)
        return rows

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        longest = clusters.sides(torch.cat(truth)).amax(1)
        self.max_extent, self.box_side = 1.5 * longest.max(), longest.median().clamp(16, 64).long()
        measurements, labels = [], []
        for scene, boxes in scenes:
            found = []
            for tile, level, area in self._walk(scene):
                rows, measured = self._measure(tile.pixels, level, area)
                rows = rows[rows[:, 5] > 0]
                own = place_in_scene(rows, tile)
                found.append(rows[own])
                measurements.append(measured[own])
            rows = torch.cat(found)
            mass = inside(rows, boxes) * rows[:, 4:5]  # in each box, the heaviest cluster is the target
            labels.append(((mass > 0) & (mass == mass.amax(0))).any(1) if len(rows) else mass.sum(1).bool())
        measured, y = torch.cat(measurements), torch.cat(labels)
        if bool(y.all()) or not bool(y.any()):
            raise InputError(
                f"The coarse step left {int(y.sum())} targets and {int((~y).sum())} other clusters, and the fine step "
                "needs both. Raise detector.cfar.pfa or lower detector.min_mass, or use experiment=detector."
            )
        self.reference = descriptors.projected_lengths(measured[y]).mean(0)
        self.classifier.fit(descriptors.describe(measured, self.reference), y.long())

    def _halo(self) -> int:
        return super()._halo() + int(self.max_extent / 2 + self.box_side) + 32  # the last is for the despeckling
