"""A source of clutter chips: a folder of them, or scenes and where in those to cut."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.protocols.copies import unseen_scenes
from sartorch.data.protocols.sampling import given_split, split_scenes, stratified_group_splits
from sartorch.data.scene_reader import read_scenes
from sartorch.data.sceneset import SceneSet
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.image import Image

_LARGEST_CHIP = 256  # unlabelled images up to this side are clutter chips already; a rule of thumb
_TEST_SHARE = 0.4  # of scenes that carry no split; a rule of thumb


@dataclass
class Clutter:
    """A source of clutter, for the protocols that tell targets from clutter.

    Attributes:
        source: Scenes to cut it from, or chips that are cut already.
    """

    source: SceneSet | ChipSet

    def halves(self, seed: int) -> tuple["Clutter", "Clutter"]:
        """Return a training and a test source that share no scene.

        Args:
            seed: Draws the test source where the data carries no split: 40% of the scenes, or half of the chips.
        """
        if isinstance(self.source, SceneSet):
            train_scenes, test_scenes = split_scenes(self.source, seed, _TEST_SHARE)
            return Clutter(train_scenes), Clutter(unseen_scenes(test_scenes, train_scenes))
        train, test = given_split(self.source)
        if not (train and test):
            [drawn] = stratified_group_splits(self.source, lambda count: math.ceil(count / 2), [seed])
            train, test = drawn.train, drawn.test
        return Clutter(train), Clutter(test)

    def cut(self, size: int, seed: int, random: int = 0, brightest: int = 0) -> list[Chip]:
        """Cut chips labelled ``clutter``, an equal share from each scene, clear of its boxes and of its gaps.

        A source of ready chips gives all of them, whatever the arguments.

        Args:
            size: A chip's side in pixels.
            seed: Draws the places, and an azimuth for each chip.
            random: About how many to cut at random places.
            brightest: About how many to centre on the brightest spots.

        Raises:
            InputError: Chips were asked for, and no scene has room for one.
        """
        if isinstance(self.source, ChipSet):
            return self.source.readable().chips
        rng = generator(seed)
        random_each = math.ceil(random / len(self.source))
        brightest_each = math.ceil(brightest / len(self.source))
        chips = []
        for scene in track(self.source.scenes, "Cutting clutter"):
            with self.source.open(scene) as opened:
                image = opened if isinstance(opened, Tensor) else opened.compact()
            free = _free_sites(image, torch.cat([scene.targets.boxes, scene.ignored.boxes]), size)
            sites = _random_sites(free, random_each, rng) + _bright_sites(image, free, size, brightest_each)
            azimuths = 360 * torch.rand(len(sites), generator=rng)  # any pose will do, for models that ask
            for (top, left), azimuth in zip(sites, azimuths.tolist(), strict=True):
                pixels = image[top : top + size, left : left + size]
                chips.append(Chip(f"{scene.name}@{left},{top}", "clutter", azimuth=azimuth, image=pixels))
        if not chips and random + brightest:
            raise InputError(
                f"The clutter scenes have no {size} × {size} area that is {_CLEARANCE} pixels clear of their boxes. "
                "Give larger scenes, or lower protocol.size."
            )
        return chips


def read_clutter(
    root: PathLike,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    strict: bool = False,
    cache: Path | None = None,
) -> Clutter:
    """Read a folder as a source of clutter, for the ``clutter`` option of ``split``.

    Args:
        root: A folder of scenes, with or without boxes to keep clear of. If no image has a box or is over 256 pixels a
            side, the images are taken as ready clutter chips.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: The encoding of its label files, as for ``read_scenes``.
        strict: Refuse an image that cannot be read, as for ``read_scenes``.
        cache: A folder in which to keep decoded chips, as for ``read_chips``.

    Raises:
        InputError: The folder is missing or has no images, or an image or a label file cannot be read.
    """
    scenes = read_scenes(root, band=band, scale=scale, encoding=encoding, strict=strict)
    for scene in scenes:  # read as the target chips are, or the scale alone would tell the two apart
        with Image(scene.file or "", band, scale) as as_chip:
            scene.scale = as_chip.scale
    for scene in scenes:
        with scenes.open(scene) as image:
            if scene.targets or max(image.shape) > _LARGEST_CHIP:
                return Clutter(scenes)
    folder = Path(root).name
    chips = [Chip(f"{folder}/{scene.name}", "clutter", scene.file, azimuth=0.0, split=scene.split) for scene in scenes]
    return Clutter(ChipSet(chips, band=band, scale=scale, unreadable=scenes.unreadable, cache=cache))


# These sizes are rules of thumb.
_CLEARANCE = 30  # pixels between a clutter chip and any labelled box
_CELL = 4  # pixels; bright spots are sought on this grid


def _free_sites(image: Tensor, boxes: Tensor, size: int) -> Tensor:
    """Return a mask of the sites whose chip is inside the image, is clear of the boxes, and has data throughout.

    A site is a chip's top left corner, as a row and a column.
    """
    height, width = image.shape
    if min(height, width) < size:
        return torch.zeros(0, 0, dtype=torch.bool)
    free = torch.ones(height - size + 1, width - size + 1, dtype=torch.bool)
    if image.is_floating_point() and bool(image.isnan().any()):
        gaps = image.isnan().float()[None]
        gap_in_row = max_pool2d(gaps, (1, size), stride=1)
        gap_in_chip = max_pool2d(gap_in_row, (size, 1), stride=1)[0]
        free &= gap_in_chip == 0
    before = _CLEARANCE + size - 1  # a chip reaches down and to the right from its site
    for xmin, ymin, xmax, ymax in boxes.tolist():
        top = max(0, math.floor(ymin) - before)
        left = max(0, math.floor(xmin) - before)
        free[top : math.ceil(ymax) + _CLEARANCE, left : math.ceil(xmax) + _CLEARANCE] = False
    return free


def _random_sites(free: Tensor, count: int, rng: torch.Generator) -> list[list[int]]:
    """Draw up to ``count`` of the ``free`` sites, with replacement."""
    if not count or not free.numel():
        return []
    height, width = free.shape
    draws = 50 * count  # rejection sampling, as some sites are not free
    rows = torch.randint(height, (draws,), generator=rng)
    columns = torch.randint(width, (draws,), generator=rng)
    return torch.stack([rows, columns], dim=1)[free[rows, columns]][:count].tolist()


def _bright_sites(image: Tensor, free: Tensor, size: int, count: int) -> list[list[int]]:
    """Return up to ``count`` of the ``free`` sites whose chips are centred on bright spots, the brightest first."""
    if not count or not free.numel():
        return []
    cells = avg_pool2d(image.float().nan_to_num(0)[None], _CELL)
    level = avg_pool2d(cells, kernel_size=3, stride=1, padding=1)
    is_peak = level == max_pool2d(level, kernel_size=9, stride=1, padding=4)  # non-maximum suppression
    peaks = is_peak[0].nonzero()[level[is_peak].argsort(descending=True, stable=True)]
    sites = peaks * _CELL + _CELL // 2 - size // 2
    sites = sites[((sites >= 0) & (sites < torch.tensor(free.shape))).all(dim=1)]
    return sites[free[sites[:, 0], sites[:, 1]]][:count].tolist()
