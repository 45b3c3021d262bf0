"""Drawing training crops: where to cut them, and how to vary them. The shares and ranges are empirical."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from sartorch.detect.boxes.oriented import Outlines
from sartorch.detect.dense.contrast import USUAL_WHITE, as_shown, network_input
from sartorch.detect.dense.scenes import Targets, TrainingScene
from sartorch.detect.dense.store import StoredImage

CROP = 128  #: pixels a side
LONGEST = (
    112  #: pixels of the longest side that a target is usually learnt at; a longer one is shown at a coarser scale
)

_ON_TARGETS = 0.72  # the share of the crops that are cut around a target
_ON_LURES = 0.8  # the share of the others that are cut around a false alarm, once those are known
_LEFT_LONG = 0.1  # the share of overlong targets that are shown as they are, to teach that their parts are no targets
_HALVED = 0.2  # the share of the others, if over _HALVABLE pixels long, that are halved all the same
_HALVABLE = 28
_COARSER = 0.3  # of the crops from anywhere at each scale, the share that go on to the next
_AS_IF_MEASURED = 0.15
_LEAST_SHIFT = 8  # pixels by which a target is moved from the crop's centre, at most, if it fills the crop
_LURE_SHIFT = 40  # and a false alarm
_WITHIN_SCENE = 0.85  # of a crop's half side; the rest may lie beyond the scene's edge
# Each is the natural logarithm of the greatest factor.
_ZOOM = 0.4
_STRETCH = 0.12
_GAMMA = 0.3
_GAIN = 0.2


class Cut(NamedTuple):
    """All that was drawn for one crop."""

    scene: TrainingScene
    centre: tuple[float, float]  #: x and y in the scene
    zoom: tuple[float, float]  #: the crop's pixels to one of the scene's, along x and y
    gamma: float
    gain: float
    as_if_measured: bool  #: a picture's brightness is replaced by what measured amplitude would get
    flips: tuple[bool, bool]  #: of x and of y
    transposed: bool


class Crop(NamedTuple):
    """The network's input, and all the scene's targets in its pixels."""

    image: Tensor
    targets: Targets


class Cutter:
    """Draws crops around targets, around false alarms and anywhere, as the scenes' weights say."""

    def __init__(self, scenes: list[TrainingScene]) -> None:
        self.scenes = scenes
        self.targets = _Lottery([scene.weights for scene in scenes])
        self.lures = _Lottery([scene.lures.weights for scene in scenes])
        self.areas = _Lottery([scene.weights.new_tensor([math.prod(scene.shape)]) for scene in scenes])

    def draw(self, rng: random.Random) -> Cut:
        """Choose a crop. No pixel is read."""
        if rng.random() < _ON_TARGETS:
            scene, x, y, zoom = self._around_target(rng)
        elif len(self.lures.ends) and rng.random() < _ON_LURES:
            scene, x, y, zoom = self._around_lure(rng)
        else:
            scene, x, y, zoom = self._anywhere(rng)
        stretch = _factor(_STRETCH, rng)
        zoom_x = zoom * stretch
        zoom_y = zoom / stretch
        height, width = scene.shape
        return Cut(
            scene,
            centre=(_mostly_within(x, CROP / zoom_x, width), _mostly_within(y, CROP / zoom_y, height)),
            zoom=(zoom_x, zoom_y),
            gamma=_factor(_GAMMA, rng),
            gain=_factor(_GAIN, rng),
            as_if_measured=rng.random() < _AS_IF_MEASURED,
            flips=(_toss(rng), _toss(rng)),
            transposed=_toss(rng),
        )

    def _around_target(self, rng: random.Random) -> tuple[TrainingScene, float, float, float]:
        index, target = self.targets.draw(rng)
        scene = self.scenes[index]
        left, top, right, bottom = scene.targets.boxes[target].tolist()
        side = max(right - left, bottom - top)
        zoom = _factor(_ZOOM, rng) / 2 ** min(scene.images)
        if rng.random() >= _LEFT_LONG:
            while side * zoom > LONGEST:
                zoom /= 2
        if side * zoom > _HALVABLE and rng.random() < _HALVED:
            zoom /= 2
        shift = max(_LEAST_SHIFT, (CROP - _WITHIN_SCENE * side * zoom) / 2) / zoom
        x = (left + right) / 2 + rng.uniform(-shift, shift)
        y = (top + bottom) / 2 + rng.uniform(-shift, shift)
        return scene, x, y, zoom

    def _around_lure(self, rng: random.Random) -> tuple[TrainingScene, float, float, float]:
        index, lure = self.lures.draw(rng)
        scene = self.scenes[index]
        zoom = _factor(_ZOOM, rng) / 2 ** int(scene.lures.scales[lure])
        shift = _LURE_SHIFT / zoom
        x, y = (place + rng.uniform(-shift, shift) for place in scene.lures.centres[lure].tolist())
        return scene, x, y, zoom

    def _anywhere(self, rng: random.Random) -> tuple[TrainingScene, float, float, float]:
        index, _ = self.areas.draw(rng)
        scene = self.scenes[index]
        scale = min(scene.images)
        while scale < max(scene.images) and rng.random() < _COARSER:
            scale += 1
        height, width = scene.shape
        return scene, rng.uniform(0, width), rng.uniform(0, height), _factor(_ZOOM, rng) / 2**scale


class _Lottery:
    """Draws one of many scenes' items, each as often as its weight says."""

    def __init__(self, weights: list[Tensor]) -> None:
        self.ends = torch.cat(weights).double().cumsum(0)
        counts = torch.tensor([len(each) for each in weights], device="cpu")
        self.firsts = counts.cumsum(0) - counts

    def draw(self, rng: random.Random) -> tuple[int, int]:
        """The scene's position, and the item's within it."""
        item = int(torch.searchsorted(self.ends, rng.random() * float(self.ends[-1])))
        scene = int(torch.searchsorted(self.firsts, item, right=True)) - 1
        return scene, item - int(self.firsts[scene])


def _factor(log_range: float, rng: random.Random) -> float:
    return math.exp(rng.uniform(-log_range, log_range))


def _toss(rng: random.Random) -> bool:
    return rng.random() < 0.5


def _mostly_within(centre: float, side: float, length: int) -> float:
    margin = _WITHIN_SCENE * side / 2
    return min(max(centre, margin), length - margin) if length > 2 * margin else length / 2


def read_crop(cut: Cut) -> Crop:
    """Read the crop's window at the nearest stored scale, and bring it and the targets to the crop's pixels."""
    images = cut.scene.images
    wanted_scale = math.floor(_ZOOM - math.log2(math.prod(cut.zoom)) / 2)
    scale = min(max(wanted_scale, min(images)), max(images))
    pixel = 2**scale
    width, height = (round(CROP / zoom / pixel) for zoom in cut.zoom)
    x, y = cut.centre
    left = round(x / pixel - width / 2)
    top = round(y / pixel - height / 2)
    window = _window(images[scale], left, top, width, height, cut)
    image = network_input(interpolate(window[None], (CROP, CROP), mode="bilinear")[0])

    # The crop's place is ``matrix @ place + shift``, from the scene's.
    matrix = torch.tensor([[CROP / width / pixel, 0], [0, CROP / height / pixel]], device="cpu")
    shift = matrix.new_tensor([-left * CROP / width, -top * CROP / height])
    for axis, flipped in enumerate(cut.flips):
        if flipped:
            image = image.flip(-1 - axis)
            matrix[axis] *= -1
            shift[axis] = CROP - shift[axis]
    if cut.transposed:
        image, matrix, shift = image.mT, matrix.flip(0), shift.flip(0)
    return Crop(image, _moved(cut.scene.targets, matrix, shift))


def _window(image: StoredImage, left: int, top: int, width: int, height: int, cut: Cut) -> Tensor:
    """The varied planes, with those of no data beyond the image's edge."""
    inside = image.read(slice(max(0, top), top + height), slice(max(0, left), left + width))
    contrast, brightness = inside.pow_(cut.gamma).mul_(cut.gain)
    brightness = as_shown(contrast) if cut.as_if_measured else brightness.clamp_max_(1)
    before_x = max(0, -left)
    before_y = max(0, -top)
    margins = [before_x, width - before_x - contrast.shape[1], before_y, height - before_y - contrast.shape[0]]
    return torch.stack([pad(contrast, margins, value=1), pad(brightness, margins, value=1 / USUAL_WHITE)])


def _moved(targets: Targets, matrix: Tensor, shift: Tensor) -> Targets:
    def turned(vectors: Tensor) -> Tensor:
        return (vectors[..., None, :] * matrix).sum(-1)  # not a matrix product, which mixed precision would round

    corners = turned(targets.boxes.view(-1, 2, 2)) + shift
    boxes = torch.cat([corners.amin(1), corners.amax(1)], 1)
    headings, half_lengths, half_widths = targets.outlines
    along = turned(torch.stack([headings.cos(), headings.sin()], 1))
    lengthening = along.norm(dim=1)
    area_factor = matrix.abs().sum(1).prod()
    outlines = Outlines(
        torch.atan2(along[:, 1], along[:, 0]), half_lengths * lengthening, half_widths * area_factor / lengthening
    )
    return Targets(boxes, targets.classes, outlines)
