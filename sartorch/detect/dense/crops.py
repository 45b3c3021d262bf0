"""Drawing training crops: where to cut them, and how to augment them. The shares and ranges are empirical.

Copy-paste augmentation adds crowds of shrunken training targets, for sets whose targets mostly lie large and alone.
"""

import math
import random
from itertools import accumulate, chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from sartorch.detect.boxes.geometry import centres, iou, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.dense.encoding import default_brightness, network_input
from sartorch.detect.dense.scenes import StoredImage, StoredScene
from sartorch.detect.levels import DEFAULT_WHITE_LEVEL

CROP = 128  #: pixels a side
LONGEST = 112  #: pixels of the longest side that a target is usually learnt at; a longer one is shown coarser

_WITHIN_SCENE = 0.85  # of a crop's half side; the rest may lie beyond the scene's edge
_ZOOM = 0.4  # the natural logarithm of the greatest factor

_LENGTHS = (8, 30)  # of a crowd's targets, in the crop's pixels
_DONORS = 6  # different targets in one crowd
_FADE = 3  # pixels beyond its box, over which a pasted target's glow fades
_GREATEST_IOU = 0.12  # of two neighbours' boxes

# In the units of the network's second plane, where white is 2 over black.
_CALM = 0.1  # a place is calm if it is no more than this over the crop's darker parts
_VISIBLE = 0.4  # a target's bright tenth is at least this much over the place, and over its own surroundings


class Tone(NamedTuple):
    """A crop's photometric augmentation."""

    gamma: float
    gain: float
    as_if_measured: bool  #: a picture's brightness is replaced by what measured amplitude would get


class CropPlan(NamedTuple):
    """The random choices for one crop."""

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
        self.coarser = coarser
        self.targets = _WeightedSampler(scenes, [scene.weights.tolist() for scene in scenes])
        self.negatives = _WeightedSampler(scenes, [scene.negatives.weights.tolist() for scene in scenes])
        self.areas = _WeightedSampler(scenes, [[math.prod(scene.shape)] for scene in scenes])

    def draw(self, rng: random.Random) -> CropPlan:
        """Choose a crop. No pixel is read."""
        if rng.random() < 0.72:
            scene, x, y, zoom = self._around_target(rng)
        elif self.negatives.ends and rng.random() < 0.8:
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
        scene, target = self.targets.draw(rng)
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
        scene, negative = self.negatives.draw(rng)
        zoom = _factor(_ZOOM, rng) / 2 ** int(scene.negatives.scales[negative])
        shift = 40 / zoom
        x, y = (place + rng.uniform(-shift, shift) for place in scene.negatives.centres[negative].tolist())
        return scene, x, y, zoom

    def _anywhere(self, rng: random.Random) -> tuple[StoredScene, float, float, float]:
        scene, _ = self.areas.draw(rng)
        scale = min(scene.images)
        while scale < max(scene.images) and rng.random() < 0.3:
            scale += 1
        height, width = scene.shape
        return scene, rng.uniform(0, width), rng.uniform(0, height), _factor(_ZOOM, rng) / 2**scale


class _WeightedSampler:
    """Draws one of many scenes' items, each as often as its weight says."""

    def __init__(self, scenes: list[StoredScene], weights: list[list[float]]) -> None:
        self.items = [(scene, item) for scene, own in zip(scenes, weights, strict=True) for item in range(len(own))]
        self.ends = list(accumulate(chain(*weights)))

    def draw(self, rng: random.Random) -> tuple[StoredScene, int]:
        """Return a scene, and an item's position within it."""
        return rng.choices(self.items, cum_weights=self.ends)[0]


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
    """Read a window as ``[pairs, 2, height, width]`` with the ``tone`` applied, and no data beyond the image's edge."""
    inside = image.read(slice(max(0, top), top + height), slice(max(0, left), left + width))
    contrast, brightness = inside.pow_(tone.gamma).mul_(tone.gain).unflatten(0, [-1, 2]).unbind(1)
    brightness = default_brightness(contrast) if tone.as_if_measured else brightness.clamp_max_(1)
    before_x = max(0, -left)
    before_y = max(0, -top)
    margins = [before_x, width - before_x - contrast.shape[2], before_y, height - before_y - contrast.shape[1]]
    return torch.stack([pad(contrast, margins, value=1), pad(brightness, margins, value=1 / DEFAULT_WHITE_LEVEL)], 1)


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


class CrowdPlan(NamedTuple):
    """The random choices for one crowd."""

    donors: list[CropPlan]  #: small crops, each with its target in the middle
    pastes: list[tuple[int, int, int]]  #: for each target, its donor's position and its x and y in the crop


class CrowdSampler:
    """Draws crowds from the scenes' own targets, none of which is shown at under half the size of the small ones."""

    def __init__(self, scenes: list[StoredScene]) -> None:
        self.owners = [scene for scene in scenes for _ in range(len(scene.targets))]
        self.boxes = torch.cat([scene.targets.boxes for scene in scenes])
        self.lengths = sides(self.boxes).amax(1) / 2 ** min(scenes[0].images)
        self.shortest = max(_LENGTHS[0], float(self.lengths.quantile(0.05)) / 2)

    def draw(self, crop: CropPlan, rng: random.Random) -> CrowdPlan:
        """Choose a crowd for the crop. No pixel is read."""
        usual = _log_uniform(self.shortest, max(_LENGTHS[1], self.shortest), rng)
        donors = [self._donor(crop, usual * _log_uniform(0.75, 1.33, rng), rng) for _ in range(_DONORS)]
        count = rng.randint(6, 30)
        spread = usual * math.sqrt(count) * rng.uniform(0.25, 0.6)
        middle_x, middle_y = (rng.uniform(0.15, 0.85) * CROP for _ in range(2))
        places = [(round(rng.gauss(middle_x, spread)), round(rng.gauss(middle_y, spread))) for _ in range(count)]
        return CrowdPlan(donors, [(rng.randrange(_DONORS), x, y) for x, y in places])

    def _donor(self, crop: CropPlan, length: float, rng: random.Random) -> CropPlan:
        """Choose, of a few targets, the one that needs the least zoom to be this long, and plan a crop of it."""
        drawn = [rng.randrange(len(self.boxes)) for _ in range(3)]
        target = min(drawn, key=lambda each: abs(math.log(float(self.lengths[each]) / (1.6 * length))))
        box = self.boxes[target]
        x, y = centres(box[None])[0].tolist()
        width, height = sides(box[None])[0].tolist()
        zoom = length / max(width, height)
        is_turned = height > width and rng.random() < 0.85  # neighbours mostly lie the same way
        return crop._replace(
            scene=self.owners[target],
            centre=(x, y),
            zoom=(zoom, zoom),
            flips=(rng.random() < 0.5, rng.random() < 0.5),
            transposed=crop.transposed != is_turned,
            side=2 * (math.ceil(length / 2) + _FADE + 1),
        )


def _log_uniform(low: float, high: float, rng: random.Random) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class _Cutout(NamedTuple):
    """A target that is ready to be pasted."""

    image: Tensor
    weight: Tensor  #: 1 within its box, and 0 from ``_FADE`` pixels beyond
    target: Instances
    brightness: float


def with_crowd(crop: Crop, crowd: CrowdPlan) -> Crop:
    """Paste a crowd into a crop, but for targets that would lie on bright ground, on another, or beyond the crop.

    A crop with no target of its own gets none: it may show nothing but ground on which no target ever lies.
    """
    own_centres = centres(crop.targets.boxes)
    if not bool(((own_centres > 0) & (own_centres < CROP)).all(1).any()):
        return crop
    cutouts = [_cut_out(read_crop(donor)) for donor in crowd.donors]
    image = crop.image.clone()
    targets = crop.targets
    ground = avg_pool2d(image[1:], 7, stride=1, padding=3, count_include_pad=False)[0]
    calm_level = float(ground.quantile(0.2)) + _CALM
    for donor, x, y in crowd.pastes:
        if (cutout := cutouts[donor]) is None:
            continue
        side = len(cutout.weight)
        left, top = x - side // 2, y - side // 2
        if min(left, top) < 0 or max(left, top) + side > CROP:
            continue
        rows, columns = slice(top, top + side), slice(left, left + side)
        level = float(ground[rows, columns][cutout.weight == 1].mean())
        boxes = cutout.target.boxes + image.new_tensor([left, top, left, top])
        if level > min(calm_level, cutout.brightness - _VISIBLE) or _collides(boxes, targets.boxes):
            continue
        place = image[:, rows, columns]
        place += cutout.weight * (cutout.image - place).clamp_min(0)
        targets = concatenate([targets, cutout.target.replace(boxes)])
    return Crop(image, targets)


def _cut_out(donor: Crop) -> _Cutout | None:
    """Cut out a target, or return None if a neighbour or bright surroundings would come along unlabelled."""
    side = donor.image.shape[-1]
    boxes = donor.targets.boxes
    shown = donor.targets[(boxes[:, :2] < side).all(1) & (boxes[:, 2:] > 0).all(1)]
    if len(shown) != 1:
        return None
    places = torch.arange(side, device=boxes.device) + 0.5
    box = shown.boxes[0]
    beyond_x, beyond_y = torch.maximum(box[:2, None] - places, places - box[2:, None]).clamp_min(0)
    weight = (1 - torch.maximum(beyond_y[:, None], beyond_x) / _FADE).clamp_min(0)
    inside, around = donor.image[1][weight == 1], donor.image[1][weight == 0]
    if len(inside) == 0 or len(around) == 0:
        return None
    brightness = float(inside.quantile(0.9))
    if brightness - float(around.quantile(0.9)) < _VISIBLE:
        return None
    return _Cutout(donor.image, weight, shown, brightness)


def _collides(box: Tensor, others: Tensor) -> bool:
    centre = centres(box)
    lies_within = ((others[:, :2] < centre) & (centre < others[:, 2:])).all(1)
    return bool((lies_within | (iou(box, others) > _GREATEST_IOU)).any())
