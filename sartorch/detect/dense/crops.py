"""Drawing training crops: where to cut them, and how to vary them. The shares and ranges are empirical."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from sartorch.detect.boxes.instances import Instances
from sartorch.detect.dense.contrast import as_shown, network_input
from sartorch.detect.dense.scenes import StoredScene
from sartorch.detect.dense.store import StoredImage
from sartorch.detect.white import USUAL_WHITE

CROP = 128  #: pixels a side
LONGEST = 112  #: pixels of the longest side that a target is usually learnt at; a longer one is shown coarser

_WITHIN_SCENE = 0.85  # of a crop's half side; the rest may lie beyond the scene's edge
_ZOOM = 0.4  # the natural logarithm of the greatest factor


class Tone(NamedTuple):
    """How a crop's values are varied."""

    gamma: float
    gain: float
    as_if_measured: bool  #: a picture's brightness is replaced by what measured amplitude would get


class CropPlan(NamedTuple):
    """All that was drawn for one crop."""

    scene: StoredScene
    centre: tuple[float, float]  #: x and y in the scene
    zoom: tuple[float, float]  #: the crop's pixels to one of the scene's, along x and y
    tone: Tone
    flips: tuple[bool, bool]  #: of x and of y
    transposed: bool
    side: int = CROP


class Crop(NamedTuple):
    """The network's input, and all the scene's targets in its pixels."""

    image: Tensor
    targets: Instances


class CropSampler:
    """Draws crops around targets, around hard negatives and anywhere, as the scenes' weights say.

    ``coarser`` is the share of those around targets that get pixels twice as coarse as they otherwise would.
    """

    def __init__(self, scenes: list[StoredScene], coarser: float = 0.0) -> None:
        self.scenes = scenes
        self.coarser = coarser
        self.targets = _WeightedSampler([scene.weights for scene in scenes])
        self.negatives = _WeightedSampler([scene.negatives.weights for scene in scenes])
        self.areas = _WeightedSampler([scene.weights.new_tensor([math.prod(scene.shape)]) for scene in scenes])

    def draw(self, rng: random.Random) -> CropPlan:
        """Choose a crop. No pixel is read."""
        if rng.random() < 0.72:
            scene, x, y, zoom = self._around_target(rng)
        elif len(self.negatives.ends) and rng.random() < 0.8:
            scene, x, y, zoom = self._around_negative(rng)
        else:
            scene, x, y, zoom = self._anywhere(rng)
        stretch = _factor(0.12, rng)
        zoom_x = zoom * stretch
        zoom_y = zoom / stretch
        height, width = scene.shape
        return CropPlan(
            scene,
            centre=(_mostly_within(x, CROP / zoom_x, width), _mostly_within(y, CROP / zoom_y, height)),
            zoom=(zoom_x, zoom_y),
            tone=draw_tone(rng),
            flips=(rng.random() < 0.5, rng.random() < 0.5),
            transposed=rng.random() < 0.5,
        )

    def _around_target(self, rng: random.Random) -> tuple[StoredScene, float, float, float]:
        index, target = self.targets.draw(rng)
        scene = self.scenes[index]
        left, top, right, bottom = scene.targets.boxes[target].tolist()
        side = max(right - left, bottom - top)
        zoom = _factor(_ZOOM, rng) / 2 ** min(scene.images)
        if rng.random() >= 0.1:  # the others stay overlong, to teach that their parts are no targets
            while side * zoom > LONGEST:
                zoom /= 2
        if side * zoom > 28 and rng.random() < 0.2:
            zoom /= 2
        if self.coarser > 0 and side * zoom > 14 and rng.random() < self.coarser:
            zoom /= 2
        shift = max(8, (CROP - _WITHIN_SCENE * side * zoom) / 2) / zoom
        x = (left + right) / 2 + rng.uniform(-shift, shift)
        y = (top + bottom) / 2 + rng.uniform(-shift, shift)
        return scene, x, y, zoom

    def _around_negative(self, rng: random.Random) -> tuple[StoredScene, float, float, float]:
        index, negative = self.negatives.draw(rng)
        scene = self.scenes[index]
        zoom = _factor(_ZOOM, rng) / 2 ** int(scene.negatives.scales[negative])
        shift = 40 / zoom
        x, y = (place + rng.uniform(-shift, shift) for place in scene.negatives.centres[negative].tolist())
        return scene, x, y, zoom

    def _anywhere(self, rng: random.Random) -> tuple[StoredScene, float, float, float]:
        index, _ = self.areas.draw(rng)
        scene = self.scenes[index]
        scale = min(scene.images)
        while scale < max(scene.images) and rng.random() < 0.3:
            scale += 1
        height, width = scene.shape
        return scene, rng.uniform(0, width), rng.uniform(0, height), _factor(_ZOOM, rng) / 2**scale


class _WeightedSampler:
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


def draw_tone(rng: random.Random) -> Tone:
    return Tone(gamma=_factor(0.3, rng), gain=_factor(0.2, rng), as_if_measured=rng.random() < 0.15)


def _factor(log_range: float, rng: random.Random) -> float:
    return math.exp(rng.uniform(-log_range, log_range))


def _mostly_within(centre: float, side: float, length: int) -> float:
    margin = _WITHIN_SCENE * side / 2
    return min(max(centre, margin), length - margin) if length > 2 * margin else length / 2


def read_crop(plan: CropPlan) -> Crop:
    """Read the crop's window at the nearest stored scale, and bring it and the targets to the crop's pixels."""
    images = plan.scene.images
    side = plan.side
    wanted_scale = math.floor(_ZOOM - math.log2(math.prod(plan.zoom)) / 2)
    scale = min(max(wanted_scale, min(images)), max(images))
    pixel = 2**scale
    width, height = (round(side / zoom / pixel) for zoom in plan.zoom)
    x, y = plan.centre
    left = round(x / pixel - width / 2)
    top = round(y / pixel - height / 2)
    window = toned_window(images[scale], left, top, width, height, plan.tone)
    image = network_input(interpolate(window, (side, side), mode="bilinear")[0])

    # The crop's place is ``matrix @ place + shift``, from the scene's.
    matrix = torch.tensor([[side / width / pixel, 0], [0, side / height / pixel]], device="cpu")
    shift = matrix.new_tensor([-left * side / width, -top * side / height])
    for axis, flipped in enumerate(plan.flips):
        if flipped:
            image = image.flip(-1 - axis)
            matrix[axis] *= -1
            shift[axis] = side - shift[axis]
    if plan.transposed:
        image, matrix, shift = image.mT, matrix.flip(0), shift.flip(0)
    return Crop(image, _moved(plan.scene.targets, matrix, shift))


def toned_window(image: StoredImage, left: int, top: int, width: int, height: int, tone: Tone) -> Tensor:
    """``[pairs, 2, height, width]``: each pair of planes, varied, with those of no data beyond the image's edge."""
    inside = image.read(slice(max(0, top), top + height), slice(max(0, left), left + width))
    contrast, brightness = inside.pow_(tone.gamma).mul_(tone.gain).unflatten(0, [-1, 2]).unbind(1)
    brightness = as_shown(contrast) if tone.as_if_measured else brightness.clamp_max_(1)
    before_x = max(0, -left)
    before_y = max(0, -top)
    margins = [before_x, width - before_x - contrast.shape[2], before_y, height - before_y - contrast.shape[1]]
    return torch.stack([pad(contrast, margins, value=1), pad(brightness, margins, value=1 / USUAL_WHITE)], 1)


def _moved(targets: Instances, matrix: Tensor, shift: Tensor) -> Instances:
    def mapped(vectors: Tensor) -> Tensor:
        return (vectors[..., None, :] * matrix).sum(-1)  # not a matrix product, which mixed precision would round

    corners = mapped(targets.boxes.view(-1, 2, 2)) + shift
    boxes = torch.cat([corners.amin(1), corners.amax(1)], 1)
    lengths, widths, angles = targets.oriented.unbind(1)
    along = mapped(torch.stack([angles.cos(), angles.sin()], 1))
    lengthening = along.norm(dim=1)
    area_factor = matrix.abs().sum(1).prod()
    oriented = [lengths * lengthening, widths * area_factor / lengthening, torch.atan2(along[:, 1], along[:, 0])]
    return targets.replace(boxes=boxes, oriented=torch.stack(oriented, 1))
