"""Jeong's two-stage detector, and its 22 features of a cluster.

The paper names the features and defines none: docs/methods/two-stage.md gives ours.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify import NearestNeighbors
from sartorch.classify.scores import margins
from sartorch.core import Pipeline, Step, numerics
from sartorch.core.checks import check_float, check_pair
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.boxes import instances
from sartorch.detect.boxes.geometry import centred_in, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.cfar.dbscan import DBSCAN
from sartorch.detect.cfar.prescreener import AlarmClusters, ClusterDetector, as_instances
from sartorch.detect.cfar.thresholds import CFAR, FixedCFAR
from sartorch.detect.tiling import MaskedImage, Tile, Tiling
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.features import PCA, OverlapSelection, Standardize
from sartorch.preprocess import LeeFilter

NAMES = (
    *("STD", "WRFR", "fractal dimension", "count", "mass", "diameter", "rotational inertia"),
    *("max CFAR", "mean CFAR", "percent bright CFAR", "ADP", "SDP", "STDDP"),
    *("MINPL", "MAXPL", "APL", "AMMPL", "CPL", "ERPL", "SERPL", "EPLF", "SEPLF"),
)


class Measurements(NamedTuple):
    """The features of ``K`` clusters that need no reference target."""

    features: Tensor  #: ``[K, 13]``: the first of ``NAMES``
    lengths: Tensor  #: ``[K, 18]``: the projected lengths, which ``describe`` turns into the rest


def measure_clusters(image: Tensor, alarms: Tensor, xy: Tensor, labels: Tensor, side: int) -> Measurements:
    """Measure one or more clusters.

    Args:
        image: Amplitude ``[H, W]``, NaN where there is no data.
        alarms: Where the CFAR fired; these pixels do not count as clutter.
        xy: The clustered pixels, ``[P, 2]``.
        labels: Their clusters.
        side: Of a target-sized box.
    """
    count = clusters.cluster_count(labels)
    amplitude = image[xy[:, 1], xy[:, 0]].double()
    place = xy.double()
    mass = clusters.total(torch.ones_like(amplitude), labels, count)
    centroid = torch.stack([clusters.mean(axis, labels, mass) for axis in place.unbind(1)], 1)
    offset = place - centroid[labels]
    round_half_up = 0.501  # a little over a half, so that a centroid between two pixels goes the same way in any tile
    batches = (centroid + round_half_up).long().split(256 * batch_factor(image.device))  # a bound on memory
    around = torch.cat([_surroundings(image, alarms, centres, side) for centres in batches])
    clutter_mean, clutter_deviation = around[:, 4:].unbind(1)

    diameter = torch.linalg.vector_norm(sides(clusters.bounds(place, labels, count)), dim=1)
    # Per pixel of mass: a pixel's own inertia is 1/6, and that of a square is mass / 6.
    inertia = (clusters.mean(offset.square().sum(1), labels, mass) + 1 / 6) / (mass / 6)
    contrast = (amplitude - clutter_mean[labels]) / clutter_deviation[labels]
    mean_amplitude = clusters.mean(amplitude, labels, mass)
    variance = clusters.mean((amplitude - mean_amplitude[labels]).square(), labels, mass)
    own = [
        mass,
        diameter,
        inertia,
        clusters.highest(contrast, labels, count),  # max CFAR
        clusters.mean(contrast, labels, mass),  # mean CFAR
        100 * clusters.mean((contrast > 5).double(), labels, mass),  # percent bright CFAR: over 5 deviations
        mean_amplitude,  # ADP
        mean_amplitude * mass,  # SDP
        variance.sqrt(),  # STDDP
    ]
    features = torch.cat([around[:, :4], torch.stack(own, 1).to(image.dtype)], 1)
    return Measurements(features, _projected_lengths(offset, labels, count).to(image.dtype))


def describe(measured: Measurements, reference: Tensor) -> Tensor:
    """Return the features ``[K, 22]`` in the order of ``NAMES``, given a reference target's projected lengths."""
    lengths = measured.lengths
    least = lengths.amin(1)
    most = lengths.amax(1)
    error = lengths - reference
    spectrum = torch.fft.fft(lengths).abs()
    rest = [
        least,  # MINPL
        most,  # MAXPL
        lengths.mean(1),  # APL
        (least + most) / 2,  # AMMPL
        (most - least) / (most + least),  # CPL
        error.abs().sum(1),  # ERPL
        error.square().sum(1),  # SERPL
        spectrum.sum(1),  # EPLF
        spectrum.square().sum(1),  # SEPLF
    ]
    return torch.cat([measured.features, torch.stack(rest, 1)], 1)


def _projected_lengths(offset: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return each cluster's extent in every direction, from its longest on, so that its heading does not matter."""
    directions = 18  # one every 10 degrees
    ticks_per_pixel = 1e4  # lengths are compared in these, so that rounding does not choose between equal ones
    extents = []
    for step in range(directions):
        angle = step * math.pi / directions
        along = offset[:, 0] * math.cos(angle) + offset[:, 1] * math.sin(angle)
        extents.append(clusters.highest(along, labels, count) + 1 - clusters.lowest(along, labels, count))
    lengths = torch.stack(extents, 1)
    longest = (ticks_per_pixel * lengths).round().argmax(1, keepdim=True)
    return lengths.gather(1, (longest + torch.arange(directions, device=offset.device)) % directions)


def _surroundings(image: Tensor, alarms: Tensor, centres: Tensor, side: int) -> Tensor:
    """Return ``[K, 6]``: four features of the target-sized box at each centre, and its clutter's mean and deviation."""
    floor_share = 1e-3  # of the box's mean: no pixel counts as darker, so that black ones have a logarithm
    offsets = torch.arange(side, device=image.device) - side // 2
    box = _cut(image, centres, offsets, math.nan)
    floor = floor_share * box.nanmean(1, keepdim=True).nan_to_num(0.0).clamp_min(1e-20)
    power = (box / floor).nan_to_num(0.0).square()
    falling_power, brightest_first = power.sort(dim=1, descending=True, stable=True)
    brightest_power = falling_power[:, : max(1, power.shape[1] // 20)].sum(1)  # of the brightest 5%

    # The clutter is every other pixel of a box twice as wide, less those that raised an alarm.
    clutter = _cut(image, centres, 2 * offsets, math.nan)
    clutter = clutter.masked_fill(_cut(alarms, centres, 2 * offsets, 0.0), math.nan)
    clutter_mean = clutter.nanmean(1).nan_to_num(0.0)
    clutter_deviation = torch.maximum(_deviation(clutter), 10 * floor[:, 0])  # not 0, even for even clutter
    above_clutter = box > clutter.nanquantile(0.98, dim=1, keepdim=True)

    features = [
        _deviation(20 * torch.maximum(box, floor).log10()),  # STD, in dB
        brightest_power / power.sum(1).clamp_min(1e-20),  # WRFR
        _fractal_dimension(brightest_first, side).to(box.dtype),
        (above_clutter.sum(1) / (side * side)).to(box.dtype),  # count
    ]
    return torch.stack(features + [clutter_mean, clutter_deviation], 1)


def _cut(image: Tensor, centres: Tensor, offsets: Tensor, outside: float) -> Tensor:
    """Return a square grid of pixels around each centre, as ``[K, len(offsets)²]``, with ``outside`` off the image."""
    height, width = image.shape
    rows = (centres[:, 1:] + offsets)[:, :, None]
    columns = (centres[:, :1] + offsets)[:, None]
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    pixels = image[rows.clamp(0, height - 1), columns.clamp(0, width - 1)]
    return pixels.masked_fill(~inside, outside).flatten(1)


def _deviation(values: Tensor) -> Tensor:
    """Return the standard deviation of each row's values that are not NaN, or 0 if it has none."""
    variance = (values - values.nanmean(1, keepdim=True)).square().nanmean(1)
    return variance.sqrt().nan_to_num(0.0)


def _fractal_dimension(brightest_first: Tensor, side: int) -> Tensor:
    """Return log₂ of the number of a box's brightest pixels over that of the 2 × 2 cells that cover them."""
    pixels = brightest_first[:, :50]  # as the feature is commonly defined
    cell_rows = torch.div(pixels, 2 * side, rounding_mode="floor")
    cell_columns = torch.div(pixels % side, 2, rounding_mode="floor")
    cells = (cell_rows * side + cell_columns).sort(1).values
    distinct_cells = 1 + (cells.diff(dim=1) > 0).sum(1)
    return torch.log2(pixels.shape[1] / distinct_cells)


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
        """Return the coarse step's threshold: the paper's equation 2 where the sizes in metres are known."""
        area = pixel_area if pixel_area > 0 else self._pixel_area
        if area * self._target_area > 0:
            return self.fill * self._target_area / area
        return self.min_mass

    def _prescreen(self, tile: Tile) -> tuple[Tensor, AlarmClusters]:
        """Return the despeckled image and its clusters."""
        image = self.despeckle(tile.pixels[None])[0]
        alarms = self._alarms(image, tile.level)
        found = self._clusters(alarms.nonzero(), image, self._least_mass(tile.pixel_area))
        return image, AlarmClusters(alarms, found.xy, found.labels, found.boxes, found.masses, found.passed)

    def _measure(self, despeckled: Tensor, found: AlarmClusters) -> Measurements:
        """Measure the clusters that passed the coarse step, of which there must be one at least."""
        members, labels = clusters.only(found.passed, found.labels)
        return measure_clusters(despeckled, found.alarms, found.xy[members], labels, int(self.box_side))

    def tiling(self) -> Tiling:
        # The clutter is measured up to a box's side from a centroid, which may lie anywhere in its cluster.
        return self._tiling(int(self.max_extent / 2 + self.box_side) + 32)  # and the despeckling may look 32 further

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        despeckled, found = self._prescreen(tile)
        passed_coarse = found.passed
        scores = -1 / found.masses + instances.UNSCORED  # of the unscored, the lightest come last
        if bool(passed_coarse.any()):
            features = describe(self._measure(despeckled, found), self.reference)
            scores[passed_coarse] = margins(self.classifier(features)).float()
        every = as_instances(found, scores)
        return [every, every[passed_coarse]]

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        return candidates.at_least(numerics.TINY if threshold is None else threshold)  # the fine step: a margin over 0

    def learn(self, scenes: TrainingSet) -> None:
        self.classifier.fit(*self._training_features(scenes))

    def _training_features(self, scenes: TrainingSet) -> tuple[Tensor, Tensor]:
        """Learn the targets' size and shape. Return the features of the coarse step's clusters, and 1 for a target."""
        longest = sides(scenes.boxes()).amax(1)
        self.max_extent = 1.5 * longest.max()  # neither of these is in the paper
        self.box_side = longest.median().clamp(16, 64).long()
        parts: list[Measurements] = []
        is_target = torch.cat([self._examples(each.image, each.targets.boxes, parts) for each in scenes])
        if bool(is_target.all()) or not bool(is_target.any()):
            raise InputError(
                f"The coarse step left {int(is_target.sum())} targets and {int((~is_target).sum())} other clusters, "
                "and the fine step needs both. Raise detector.cfar.pfa or lower detector.min_mass, or use "
                "experiment=detector."
            )
        measured = Measurements(*map(torch.cat, zip(*parts, strict=True)))
        self.reference = measured.lengths[is_target].mean(0)
        return describe(measured, self.reference), is_target.long()

    def _examples(self, image: MaskedImage, truth: Tensor, measurements: list[Measurements]) -> Tensor:
        """Add the ``measurements`` of a scene's clusters that pass the coarse step, and return which are targets."""
        by_mass = []
        for tile in self.tiles(image):
            despeckled, found = self._prescreen(tile)
            passed = tile.to_scene(Instances(found.boxes, found.masses)[found.passed])
            own = tile.owns(passed)
            by_mass.append(passed[own])
            if bool(own.any()):
                measured = self._measure(despeckled, found)
                measurements.append(Measurements(measured.features[own], measured.lengths[own]))
        return _best_in_a_box(concatenate(by_mass), truth)


def _best_in_a_box(found: Instances, truth: Tensor) -> Tensor:
    """Return which clusters are targets: of those that are centred in a labelled box, the best scored."""
    if len(found) == 0:
        return truth.new_zeros(0, dtype=torch.bool)
    score_in_box = centred_in(found.boxes, truth) * found.scores[:, None]
    return ((score_in_box > 0) & (score_in_box == score_in_box.amax(0))).any(1)
