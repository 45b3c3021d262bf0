"""Detectors that cluster CFAR alarms: the base of Jeong's detector, ``Prescreener``, and that of ``sartorch cfar``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from sartorch.core.checks import check_choice, check_float, check_int
from sartorch.core.runtime.threads import is_own
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import of_clusters, sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.cfar.dbscan import DBSCAN, cluster_points
from sartorch.detect.cfar.ring import as_amplitude
from sartorch.detect.cfar.sidelobes import GLOW_REACH, SIDELOBE_HALO, find_sidelobes, hull_boxes, pixels_at
from sartorch.detect.cfar.thresholds import (
    CFAR,
    LARGEST_STEP,
    CellAveragingCFAR,
    FixedCFAR,
    OrderedStatisticCFAR,
    TwoParameterCFAR,
    WindowCFAR,
)
from sartorch.detect.detector import Detector
from sartorch.detect.tiling import MaskedImage, Tile, Tiling

_WINDOWED = {"ca": CellAveragingCFAR, "two-parameter": TwoParameterCFAR, "os": OrderedStatisticCFAR}
_USUAL_GUARD = 41  # pixels, and the least that is chosen: 400 m at Sentinel-1's spacing
_LONGEST_SHIP = 400  # metres
_LONGEST_DETECTION = 1.25  # times that, or the guard, for smears and wakes
_USUAL_SIZE = 400  # pixels: the least limit on a detection's side


class AlarmClusters(NamedTuple):
    """The ``K`` clusters of one image's alarms, which have ``P`` pixels in all."""

    alarms: Tensor  #: ``[H, W]`` booleans, clustered or not; empty where only their places were worked out
    xy: Tensor  #: ``[P, 2]``
    labels: Tensor  #: ``[P]``: each pixel's cluster
    boxes: Tensor  #: ``[K, 4]``
    masses: Tensor  #: ``[K]``: how many pixels each has
    passed: Tensor  #: ``[K]``: whether it is heavy enough, and not too long


def as_instances(found: AlarmClusters, scores: Tensor) -> Instances:
    """Convert clusters to instances, each with the oriented box that has its second moments."""
    offsets = found.xy.float() - found.boxes[found.labels, :2]
    return Instances(found.boxes, scores, oriented=of_clusters(offsets, found.labels, found.masses))


def _decibels(peaks: Tensor, level: Tensor) -> Tensor:
    return 20 * (peaks / level).log10().float()


class ClusterDetector(Detector):
    """Base of the detectors that cluster CFAR alarms with DBSCAN, and drop the clusters of too few pixels."""

    stage_names = ["prescreening", "coarse", "fine"]

    def __init__(self, cfar: CFAR, cluster: DBSCAN, min_mass: float) -> None:
        super().__init__()
        self.cfar = check_component("cfar", cfar, CFAR)
        self.cluster = check_component("cluster", cluster, DBSCAN)
        self.min_mass = check_float("min_mass", min_mass, ends="[)")

    def _alarms(self, image: Tensor, level: Tensor) -> Tensor:
        """Return the alarms ``[H, W]``."""
        alarms = self.cfar.alarms(image[None], level)[0]
        cramped = self.cfar.cramped_alarms(image, level)
        return alarms if cramped is None else alarms | cramped

    def _clusters(self, places: Tensor, image: Tensor, min_mass: float, bridges: Tensor | None = None) -> AlarmClusters:
        """Cluster the alarms at these rising rows and columns. ``bridges`` join others, but belong to no cluster."""
        shape = [1, image.shape[0], image.shape[1]]
        labels = cluster_points(pad(places, [1, 0]), shape, self.cluster.eps, self.cluster.min_samples)
        members = clusters.positions(labels >= 0 if bridges is None else (labels >= 0) & ~bridges)
        xy, labels = places[members].flip(1), labels[members]
        if bridges is not None:
            _, labels = torch.unique(labels, return_inverse=True)
        count = clusters.cluster_count(labels)
        boxes = clusters.bounds(xy.float(), labels, count)
        masses = labels.bincount(minlength=count).float()
        # A bound on size is what lets a tile know that it sees a cluster whole.
        short_enough = sides(boxes).amax(1) <= self.max_extent
        no_alarms = places.new_empty([0, 0], dtype=torch.bool)
        return AlarmClusters(no_alarms, xy, labels, boxes, masses, (masses >= min_mass) & short_enough)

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
        self._added_halo = SIDELOBE_HALO if drop_sidelobes else GLOW_REACH
        self.max_extent = torch.tensor(float(max_size), device="cpu")

    def tiling(self) -> Tiling:
        return self._tiling(self._added_halo)

    def _defers_level(self, image: MaskedImage) -> bool:
        """Defer it with a window CFAR, where only the scores need it. Until then they are the peak amplitudes."""
        return isinstance(self.cfar, WindowCFAR) and min(image.shape) > 2 * self.cfar.reach and is_own(self)

    def _candidates(self, image: MaskedImage, size: int, every_stage: bool) -> list[Instances]:
        stages = super()._candidates(image, size, every_stage)
        if not self._defers_level(image):
            return stages
        level = image.level.to(self.max_extent.device)
        return [each.replace(scores=_decibels(each.scores, level)).ranked() for each in stages]

    def _is_light(self, image: MaskedImage) -> bool:
        return True

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        image = threshold(tile.pixels, 0.0, math.nan)
        return self._propose_at(self._alarms(image, tile.level).nonzero(), image, tile.level)

    def _use_up(self, tile: Tile) -> list[Instances]:
        if not is_own(self):
            return self.propose_in_stages(tile)
        image = tile.pixels
        if image.is_floating_point():
            threshold(image, 0.0, math.nan, inplace=True)
        if isinstance(self.cfar, WindowCFAR) and image.is_cpu and min(image.shape) > 2 * self.cfar.reach:
            places = self.cfar._places(image[None])[:, 1:]
            places = places[(places[:, 0] * image.shape[1] + places[:, 1]).argsort()]
        else:
            places = self._alarms(as_amplitude(image), tile.level).nonzero()
        return self._propose_at(places, image, tile.level)

    def _propose_at(self, places: Tensor, image: Tensor, level: Tensor) -> list[Instances]:
        """Return each stage's candidates, from the alarms' rising rows and columns.

        The image is of stored integers, or else its zeros have become NaN.
        """
        if self.drop_sidelobes:
            sidelobes = find_sidelobes(image, places.flip(1))
            kept = clusters.positions(~sidelobes.far)
            found = self._clusters(places[kept], image, self.min_mass, sidelobes.near[kept])
        else:
            found = self._clusters(places, image, self.min_mass)
        amplitudes = pixels_at(image, found.xy)
        peaks = clusters.highest(amplitudes, found.labels, len(found.boxes))
        every = as_instances(found, torch.where(level.isnan(), peaks, _decibels(peaks, level)))
        passed = every[found.passed]
        if len(passed) > 0:
            members, labels = clusters.only(found.passed, found.labels)
            passed = passed.replace(oriented=hull_boxes(image, found.xy[members], labels, passed.boxes))
        return [every, passed]


class SceneCFAR(Prescreener):
    """CFAR detector for any scene: a ``Prescreener`` that drops sidelobes, with windows that suit the resolution.

    Where a scene gives its resolution and neither side is set, the guard covers a ship of 400 m.

    Args:
        method: ``ca`` for cell averaging, ``two-parameter``, ``os`` for the ordered statistic, or ``fixed``.
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
        guard: The odd side of the square that covers a target. Without a resolution it is 41.
        window: The odd side of the square of clutter around it. By default it is 20 more.
        min_pixels: The fewest pixels in a detection.
    """

    def __init__(
        self,
        method: str = "ca",
        pfa: float = 1e-6,
        guard: int | None = None,
        window: int | None = None,
        min_pixels: int = 3,
    ) -> None:
        check_choice("method", method, [*_WINDOWED, "fixed"])
        side = _USUAL_GUARD if guard is None else guard
        longest = max(_USUAL_SIZE, math.ceil(_LONGEST_DETECTION * side))
        super().__init__(_cfar(method, pfa, side, window), None, min_pixels, longest, drop_sidelobes=True)
        self.method = method
        self.pfa = pfa
        self.guard = guard
        self.window = window
        self.min_pixels = min_pixels

    def _candidates(self, image: MaskedImage, size: int, every_stage: bool) -> list[Instances]:
        if image.resolution is None or self.guard is not None or self.window is not None:
            return super()._candidates(image, size, every_stage)
        suited = self._suited_to(image.shape, min(image.resolution))
        return suited.to(self.max_extent.device)._candidates(image, size, every_stage)

    def _suited_to(self, shape: tuple[int, ...], metres: float) -> Prescreener:
        """Return the detector for a scene of this shape, with so many metres a pixel."""
        pixels = min(_LONGEST_SHIP / metres, 2 * max(shape) / 3, min(shape))  # a ring must fit into the scene
        doublings = math.floor(math.log2(max(1, pixels / (_USUAL_GUARD - 1))))
        step = min(LARGEST_STEP, 2**doublings)
        guard = max(_USUAL_GUARD, round(pixels / step) // 2 * 2 + 1)
        gap = min(64, max(5, 12 / metres))  # pixels; the bright parts of one ship lie up to 12 m apart
        longest = max(_USUAL_SIZE, math.ceil(min(_LONGEST_DETECTION * _LONGEST_SHIP / metres, max(shape))))
        cfar = _cfar(self.method, self.pfa, guard, None, step)
        return Prescreener(cfar, DBSCAN(gap, min_samples=1), self.min_pixels, longest, drop_sidelobes=True)


def _cfar(method: str, pfa: float, guard: int, window: int | None, step: int = 1) -> CFAR:
    if method == "fixed":
        return FixedCFAR(pfa)
    return _WINDOWED[method](pfa, guard, guard + 20 if window is None else window, step=step)
