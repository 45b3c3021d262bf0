"""The library of chips that a detector or a cascade is given beside its scenes, and pasting it into them.

A chip is pasted on quiet ground from the scenes, at that ground's gain, which gives a small scene with one box. A chip
that was cut close to its target gets surroundings that way.
"""

import math
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sartorch.core.batches import is_dataset
from sartorch.core.checks import as_real, as_tensor
from sartorch.core.copies import fingerprints
from sartorch.core.runtime.devices import generator, permutation
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.content import middle_of
from sartorch.detect.tiling import MaskedImage
from sartorch.detect.training_set import TrainingSet, in_memory, training_set
from sartorch.errors import InputError
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import resize

_COUNT = 200  # of pasted chips, however many the library has
_GROUND_SIDE = 96
_ZOOM = 1.25  # a chip is resampled by up to this factor, either way


class Ground(NamedTuple):
    """A window of a scene."""

    pixels: Tensor
    level: float  #: their median
    white_level: float  #: where the scene is clipped, or infinity


def with_chips(
    images: Iterable[Any],
    boxes: Iterable[Any] | None,
    labels: Iterable[Sequence[str]] | None,
    outlines: Iterable[Sequence[Any]] | None,
    ignored: Iterable[Any] | None,
    chips: Any,
) -> TrainingSet:
    """Make a training set of the arguments of ``fit``. With ``chips``, the scenes need no boxes."""
    if chips is not None and boxes is None and not is_dataset(images):
        images = images if isinstance(images, Sequence) else list(map(in_memory, images))
        boxes = [[] for _ in images]
    scenes = training_set(images, boxes, labels, outlines, ignored)
    scenes.library = None if chips is None else _as_library(chips)
    return scenes


def _as_library(chips: Any) -> Any:
    """Return a ``ChipSet`` as it is, and plain images as a library of one class."""
    if not hasattr(chips, "images"):
        images = [as_tensor(chip).squeeze(0) for chip in chips]
        chips = SimpleNamespace(images=images, labels=["target"] * len(images))
    if len(chips.labels) == 0 or chips.images[0].dim() != 2:
        raise InputError("chips must be a ChipSet of one band, or a list of images [H, W], with one chip at least.")
    return chips


def sole_class(library: Any) -> str | None:
    """Return the name of a library's only class, which is ``target`` if it has no labels. None if it has several."""
    first, *others = sorted(set(map(str, library.labels)) - {""}) or ["target"]
    return None if others else first


def library_fingerprints(library: Any) -> Tensor:
    """Return the fingerprints by which a model knows the library's targets in a scene."""
    return fingerprints(list(map(middle_of, library.images)))


def pasted_library(scenes: TrainingSet, seed: int) -> TrainingSet:
    """Return a training set of small scenes, each of which is a chip of the scenes' library on their ground."""
    grounds = _quiet_ground((each.image for each in scenes), math.ceil(3 * _COUNT / len(scenes.targets)), seed)
    images, boxes = zip(*_paste(scenes.library.images, grounds, _COUNT, seed), strict=True)
    pasted = TrainingSet(images, [Instances(box.to(scenes.boxes().device)) for box in boxes], [])
    pasted.library = scenes.library
    return pasted


def _quiet_ground(images: Iterable[MaskedImage], each: int, seed: int) -> list[Ground]:
    """Draw ``each`` windows from every image, and return the third in which least stands out, from dark to bright."""
    rng = generator(seed)
    drawn = []
    for image in images:
        white_level = float(image.white_level) or math.inf
        height, width = (min(_GROUND_SIDE, length) for length in image.shape)
        for down, across in sorted(torch.rand(each, 2, generator=rng, device="cpu").tolist()):
            top, left = round(down * (image.shape[0] - height)), round(across * (image.shape[1] - width))
            pixels = torch.cat(list(image.strips(range(top, top + height), range(left, left + width)))).float().cpu()
            if (level := float(pixels.median())) > 0:  # which is NaN if a pixel has no data
                smooth = gaussian_blur(pixels, sigma=2.0)
                floor = white_level / 10 if math.isfinite(white_level) else 0.0  # or no dark sea would be quiet
                drawn.append((float(smooth.max() - smooth.min()) / (level + floor), Ground(pixels, level, white_level)))
    if not drawn:
        raise InputError("The scenes are black or without data nearly everywhere. Check them with `sartorch info`.")
    quietest = sorted(drawn, key=lambda pair: pair[0])[: math.ceil(len(drawn) / 3)]
    return sorted((ground for _, ground in quietest), key=lambda ground: ground.level)


def _paste(library: Sequence[Tensor], grounds: list[Ground], count: int, seed: int) -> list[tuple[Tensor, Tensor]]:
    """Paste ``count`` chips, each of a small library several times. Darker chips get darker ground."""
    rng = generator(seed)
    sources = permutation(len(library), seed)[:count].tolist()
    chips = {source: as_real(as_tensor(library[source])).float().cpu() for source in sources}
    levels = {source: _rim_level(chip) for source, chip in chips.items()}
    ranks = {source: rank for rank, source in enumerate(sorted(sources, key=levels.__getitem__))}
    pasted = []
    for index, (share, stretch) in enumerate(torch.rand(count, 2, generator=rng, device="cpu").tolist()):
        source = sources[index % len(sources)]
        ground = grounds[int((ranks[source] + share) / len(sources) * (len(grounds) - 1))]
        gain = ground.level / levels[source] if levels[source] > 0 else 1.0
        chip = (gain * chips[source]).nan_to_num(ground.level).clamp_max(ground.white_level)
        height, width = (max(1, round(length * _ZOOM ** (2 * stretch - 1))) for length in chip.shape)
        pasted.append(_on_ground(resize(chip[None], height, width)[0], ground))
    return pasted


def _rim_level(chip: Tensor) -> float:
    """Return the median of a chip's outermost pixels, which show ground even if it was cut close."""
    rim = max(1, min(chip.shape) // 10)
    parts = chip[:rim], chip[-rim:], chip[:, :rim], chip[:, -rim:]
    return float(torch.cat([part.flatten() for part in parts]).nanmedian().nan_to_num(0.0))


def _on_ground(chip: Tensor, ground: Ground) -> tuple[Tensor, Tensor]:
    """Return a square of ground, four times as long as the chip's target that is pasted in its middle, and the box."""
    left, top, right, bottom = _target_box(chip, ground.level)
    side = max(64, 4 * max(right - left, bottom - top))
    lacking = [(0, max(0, side - length)) for length in ground.pixels.shape]
    image = torch.from_numpy(np.pad(ground.pixels.numpy(), lacking, "symmetric")[:side, :side])
    x, y = (side - left - right) // 2, (side - top - bottom) // 2  # of the chip's corner in the image
    part = chip[max(0, -y) : side - y, max(0, -x) : side - x]
    image[max(0, y) :, max(0, x) :][: part.shape[0], : part.shape[1]] = part
    return image, image.new_tensor([[left + x, top + y, right + x, bottom + y]])


def _target_box(chip: Tensor, level: float) -> tuple[int, int, int, int]:
    """Return the box of the bright object nearest a chip's middle: what is over a third as high, and joined to it."""
    from scipy import ndimage

    heights = gaussian_blur(chip, sigma=2.0) - level
    rows, columns = (torch.linspace(-1, 1, length, device="cpu") for length in chip.shape)
    nearness = (-4 * (rows[:, None].square() + columns.square())).exp()
    peak = divmod(int((heights * nearness).argmax()), chip.shape[1])
    is_high = heights >= min(heights[peak] / 3, heights[peak])  # the peak itself, even if the chip shows nothing bright
    regions, _ = ndimage.label(is_high.numpy())
    down, across = ndimage.find_objects(regions)[regions[peak] - 1]
    return across.start, down.start, across.stop, down.stop
