"""Copy-paste augmentation: crowds of shrunken training targets, for sets whose targets mostly lie large and alone.

The shares and ranges are empirical.
"""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.iou import iou
from sartorch.detect.dense.crops import CROP, Crop, CropPlan, read_crop
from sartorch.detect.dense.scenes import StoredScene

_LENGTHS = (8, 30)  # of a crowd's targets, in the crop's pixels
_DONORS = 6  # different targets in one crowd
_FADE = 3  # pixels beyond its box, over which a pasted target's glow fades
_GREATEST_IOU = 0.12  # of two neighbours' boxes

# In the units of the network's second plane, where white is 2 over black.
_CALM = 0.1  # a place is calm if it is no more than this over the crop's darker parts
_VISIBLE = 0.4  # a target's bright tenth is at least this much over the place, and over its own surroundings


class Paste(NamedTuple):
    """One target of a crowd."""

    donor: int  #: among the crowd's
    centre: tuple[int, int]  #: x and y in the crop


class CrowdPlan(NamedTuple):
    """All that was drawn for one crowd."""

    donors: list[CropPlan]  #: small crops, each with its target in the middle
    pastes: list[Paste]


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
        return CrowdPlan(donors, [Paste(rng.randrange(_DONORS), place) for place in places])

    def _donor(self, crop: CropPlan, length: float, rng: random.Random) -> CropPlan:
        """A target that need not be enlarged or shrunk much to be this long: the best of a few."""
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
    """Those of the crowd are left out that would lie on bright ground, on another target, or beyond the crop.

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
    for paste in crowd.pastes:
        cutout = cutouts[paste.donor]
        if cutout is None:
            continue
        side = len(cutout.weight)
        left, top = (place - side // 2 for place in paste.centre)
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
    """None if the target has a neighbour or bright surroundings, which would come along unlabelled."""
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
