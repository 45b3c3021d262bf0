"""Clusters of CFAR alarms: the first stage of Jeong's detector, and a detector by itself."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from sartorch.core.checks import check_float, check_int
from sartorch.core.runtime.workers import is_own
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.boxes import oriented
from sartorch.detect.boxes.geometry import sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.cfar.dbscan import DBSCAN, cluster_points
from sartorch.detect.cfar.glow import GLOW_REACH, hull_boxes
from sartorch.detect.cfar.sidelobes import MEASURING_REACH, SIDELOBE_REACH, find_sidelobes
from sartorch.detect.cfar.thresholds import CFAR, CellAveragingCFAR, WindowCFAR
from sartorch.detect.detector import Detector
from sartorch.detect.tile import Tile, Tiling
from sartorch.detect.tiling import ALIGNMENT, MaskedImage


class AlarmClusters(NamedTuple):
    """The ``K`` clusters of one image's alarms, which have ``P`` pixels in all."""

    alarms: Tensor  #: ``[H, W]`` booleans, clustered or not
    xy: Tensor  #: ``[P, 2]``
    labels: Tensor  #: ``[P]``: each pixel's cluster
    boxes: Tensor  #: ``[K, 4]``
    masses: Tensor  #: ``[K]``: how many pixels each has
    passed: Tensor  #: ``[K]``: whether it is heavy enough, and not too long


def as_instances(found: AlarmClusters, scores: Tensor) -> Instances:
    """Each with the oriented box that has its second moments."""
    offsets = found.xy.float() - found.boxes[found.labels, :2]
    return Instances(found.boxes, scores, oriented=oriented.of_clusters(offsets, found.labels, found.masses))


def _decibels(peaks: Tensor, level: Tensor) -> Tensor:
    return 20 * (peaks / level).log10().float()


class ClusterDetector(Detector):
    """CFAR alarms, clustered with DBSCAN, less the clusters of too few pixels."""

    stage_names = ["prescreening", "coarse", "fine"]

    def __init__(self, cfar: CFAR, cluster: DBSCAN, min_mass: float) -> None:
        super().__init__()
        self.cfar = check_component("cfar", cfar, CFAR)
        self.cluster = check_component("cluster", cluster, DBSCAN)
        self.min_mass = check_float("min_mass", min_mass, ends="[)")

    def _clusters(self, image: Tensor, level: Tensor, min_mass: float) -> AlarmClusters:
        alarms = self._alarms(image, level)
        xy, labels = self._clustered(alarms.nonzero(), image)
        return self._measured(alarms, xy, labels, min_mass)

    def _alarms(self, image: Tensor, level: Tensor, alignment: int = ALIGNMENT) -> Tensor:
        """``[H, W]``, worked out strip by strip, since the CFARs' sums take many times the image's memory."""
        reach = self.cfar.reach
        rows = alignment * max(8, reach // 4) if image.is_cpu and self.cfar.needs_strips else image.shape[0]
        strips = []
        for top in range(0, image.shape[0], rows):
            start = max(0, top - reach)
            alarms = self.cfar.alarms(image[None, start : top + rows + reach], level)
            strips.append(alarms[0, top - start :][:rows])
        cramped = self.cfar.cramped_alarms(image, level)
        whole = strips[0] if len(strips) == 1 else torch.cat(strips)
        return whole if cramped is None else whole | cramped

    def _clustered(self, alarms: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """From the alarms' rows and columns: the x and y of each that is in a cluster, and that cluster."""
        points = torch.cat([torch.zeros_like(alarms[:, :1]), alarms], 1)
        shape = [1, image.shape[0], image.shape[1]]
        pixels, labels = cluster_points(points, shape, self.cluster.eps, self.cluster.min_samples)
        return pixels[:, 1:].flip(1), labels

    def _measured(self, alarms: Tensor, xy: Tensor, labels: Tensor, min_mass: float) -> AlarmClusters:
        count = clusters.cluster_count(labels)
        boxes = clusters.bounds(xy.float(), labels, count)
        masses = labels.bincount(minlength=count).float()
        # A bound on size is what lets a tile know that it sees a cluster whole.
        short_enough = sides(boxes).amax(1) <= self.max_extent
        return AlarmClusters(alarms, xy, labels, boxes, masses, (masses >= min_mass) & short_enough)

    def _tiling(self, added_halo: int) -> Tiling:
        # Beyond a cluster's edge lie the points that could join it, and the points that decide whether those are cores.
        neighbourhoods = 3 * self.cluster.eps
        halo = int(self.max_extent / 2 + neighbourhoods) + self.cfar.reach + 2  # two to spare, for rounding
        return Tiling(halo + added_halo, centre_reach=int(self.max_extent / 2) + 1)


class Prescreener(ClusterDetector):
    """CFAR prescreener, with no training: every cluster of alarms. Pixels of exactly zero count as having no data.

    The score is the cluster's peak over the scene's mean amplitude, in dB. Lengths and widths leave out the glow of a
    bright target.

    Args:
        cfar: By default, cell averaging at a rate of 1e-6.
        cluster: By default, alarms up to 5 pixels apart are joined.
        min_mass: The fewest pixels in a detection.
        max_size: The longest side of one.
        drop_sidelobes: Leave out the alarms that lie on the cross around a much brighter scatterer, and are no
            brighter than that cross.
    """

    needs_fit = False
    _tiles_side_by_side = True

    def __init__(
        self,
        cfar: CFAR | None = None,
        cluster: DBSCAN | None = None,
        min_mass: float = 3,
        max_size: int = 400,
        drop_sidelobes: bool = False,
    ) -> None:
        super().__init__(cfar or CellAveragingCFAR(), cluster or DBSCAN(eps=5, min_samples=1), min_mass)
        self.max_size = check_int("max_size", max_size)
        self.drop_sidelobes = bool(drop_sidelobes)
        self._added_halo = SIDELOBE_REACH + MEASURING_REACH if drop_sidelobes else GLOW_REACH
        self.max_extent = torch.tensor(float(max_size), device="cpu")

    def tiling(self) -> Tiling:
        return self._tiling(self._added_halo)

    def _defers_level(self, image: MaskedImage) -> bool:
        """With a window CFAR, only the scores need it. Until then they are the peaks themselves."""
        return isinstance(self.cfar, WindowCFAR) and min(image.shape) > 2 * self.cfar.reach and is_own(self)

    def _candidates(self, image: MaskedImage, size: int, every_stage: bool) -> list[Instances]:
        stages = super()._candidates(image, size, every_stage)
        if not self._defers_level(image):
            return stages
        level = image.level.to(self.max_extent.device)
        return [each.replace(scores=_decibels(each.scores, level)).ranked() for each in stages]

    def _clusters_without_sidelobes(self, image: Tensor, level: Tensor) -> AlarmClusters:
        alarms = self._alarms(image, level)
        places = alarms.nonzero()
        sidelobes = find_sidelobes(image, places.flip(1))
        xy, labels = self._clustered(places[~sidelobes.far], image)
        width = image.shape[1]
        positions = torch.searchsorted(places[:, 0] * width + places[:, 1], xy[:, 1] * width + xy[:, 0])
        own = clusters.positions(~sidelobes.near[positions])
        _, renumbered = torch.unique(labels[own], return_inverse=True)
        return self._measured(alarms, xy[own], renumbered, self.min_mass)

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        return self._propose_in(threshold(tile.pixels, 0.0, math.nan), tile.level)

    def _use_up(self, tile: Tile) -> list[Instances]:
        if not is_own(self):
            return self.propose_in_stages(tile)
        return self._propose_in(threshold(tile.pixels, 0.0, math.nan, inplace=True), tile.level)

    def _propose_in(self, image: Tensor, level: Tensor) -> list[Instances]:
        """The zeros of ``image`` have become NaN."""
        if self.drop_sidelobes:
            found = self._clusters_without_sidelobes(image, level)
        else:
            found = self._clusters(image, level, self.min_mass)
        amplitudes = image[found.xy[:, 1], found.xy[:, 0]]
        peaks = clusters.highest(amplitudes, found.labels, len(found.boxes))
        every = as_instances(found, torch.where(level.isnan(), peaks, _decibels(peaks, level)))
        passed = every[found.passed]
        if len(passed) > 0:
            members, labels = clusters.only(found.passed, found.labels)
            passed = passed.replace(oriented=hull_boxes(image, found.xy[members], labels, passed.boxes))
        return [every, passed]
