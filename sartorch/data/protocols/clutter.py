"""A source of clutter chips: scenes to cut them from, or a folder of them."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.protocols.clutter_sites import CLEARANCE, bright_sites, free_sites, random_sites
from sartorch.data.protocols.sampling import given_split, stratified_sample
from sartorch.data.protocols.scenes import split_scenes
from sartorch.data.scenes.discover import read_scenes
from sartorch.data.scenes.sceneset import SceneSet
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike

_LARGEST_CHIP = 256  # unlabelled images up to this side are clutter chips already; a rule of thumb
_TEST_SHARE = 0.4  # of scenes that carry no split; a rule of thumb


@dataclass
class Clutter:
    """Where clutter comes from, for the protocols that tell targets from clutter.

    Attributes:
        source: Scenes to cut it from, or chips that are cut already.
    """

    source: SceneSet | ChipSet

    def halves(self, seed: int) -> tuple["Clutter", "Clutter"]:
        """A training and a test source that share no scene.

        Args:
            seed: Draws the test source where the data carries no split: 40% of the scenes, or half of the chips.
        """
        if isinstance(self.source, SceneSet):
            train_scenes, test_scenes = split_scenes(self.source, seed, _TEST_SHARE)
            return Clutter(train_scenes), Clutter(test_scenes)
        train, test = given_split(self.source)
        if not (train and test):
            train, test = stratified_sample(self.source, lambda count: math.ceil(count / 2), seed)
        return Clutter(train), Clutter(test)

    def cut(self, size: int, seed: int, random: int = 0, brightest: int = 0) -> list[Chip]:
        """Chips labelled ``clutter``, an equal share from each scene, clear of its boxes and of its gaps.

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
            free = free_sites(image, scene.targets + scene.ignored, size)
            sites = random_sites(free, random_each, rng) + bright_sites(image, free, size, brightest_each)
            azimuths = 360 * torch.rand(len(sites), generator=rng)  # any pose will do, for models that ask
            for (top, left), azimuth in zip(sites, azimuths.tolist(), strict=True):
                pixels = image[top : top + size, left : left + size]
                chips.append(Chip(f"{scene.name}@{left},{top}", "clutter", azimuth=azimuth, image=pixels))
        if not chips and random + brightest:
            raise InputError(
                f"The clutter scenes have no {size} × {size} area that is {CLEARANCE} pixels clear of their boxes. "
                "Give larger scenes, or lower protocol.size."
            )
        return chips


def read_clutter(
    root: PathLike, *, band: int | str | None = None, scale: str = "auto", strict: bool = False
) -> Clutter:
    """A folder as a source of clutter, for the ``clutter`` option of ``split``.

    Args:
        root: A folder of scenes, with or without boxes to keep clear of. If no image has a box or is over 256 pixels a
            side, the images are taken as ready clutter chips.
        band: Which band of each image to read, as for ``sartorch.io.open_image``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        strict: Refuse an image that cannot be read, as for ``read_scenes``.

    Raises:
        InputError: The folder is missing or has no images, or an image or a label file cannot be read.
    """
    scenes = read_scenes(root, band=band, scale=scale, strict=strict)
    for scene in scenes:
        with scenes.open(scene) as image:
            if scene.targets or max(image.shape) > _LARGEST_CHIP:
                return Clutter(scenes)
    folder = Path(root).name
    chips = [Chip(f"{folder}/{scene.name}", "clutter", scene.file, azimuth=0.0, split=scene.split) for scene in scenes]
    return Clutter(ChipSet(chips, band=band, scale=scale, unreadable=scenes.unreadable))
