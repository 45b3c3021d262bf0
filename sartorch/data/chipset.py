"""Labelled chips, read from disk only when their pixels are wanted."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from sartorch.data.decode import decode_all


@dataclass(eq=False)
class Chip:
    """One chip and what is known of it. Angles are in degrees."""

    name: str  #: its path within the data set
    label: str
    file: Path | None = None
    serial: str = ""
    depression: float | None = None
    azimuth: float | None = None
    split: str = ""  #: train or test, where the data says
    synthetic: bool = False  #: one of SAMPLE's computed chips
    image: Tensor | None = field(default=None, repr=False)


@dataclass
class ChipSet:
    """Chips with their labels and angles. Subsets share pixels, so each file is decoded once."""

    chips: list[Chip]
    simulated: bool = False
    band: int | None = None
    scale: str = "auto"

    def __len__(self) -> int:
        return len(self.chips)

    def __iter__(self) -> Iterator[Chip]:
        return iter(self.chips)

    @property
    def images(self) -> list[Tensor]:
        """Each chip's amplitude ``[H, W]``: 8-bit where the file is, else float32. Sizes may differ."""
        unread = [chip for chip in self.chips if chip.image is None and chip.file]
        files = [chip.file for chip in unread if chip.file]
        for chip, image in zip(unread, decode_all(files, self.band, self.scale), strict=True):
            chip.image = image
        return [chip.image for chip in self.chips if chip.image is not None]

    @property
    def labels(self) -> list[str]:
        """Each chip's class."""
        return [chip.label for chip in self.chips]

    @property
    def azimuth(self) -> Tensor:
        """Each chip's azimuth in degrees, NaN where it is unknown."""
        return torch.tensor([torch.nan if chip.azimuth is None else chip.azimuth for chip in self.chips])

    def counts(self) -> dict[str, int]:
        """Chips in each class, in sorted order."""
        return dict(sorted(Counter(self.labels).items()))

    def of(self, chips: Iterable[Chip]) -> Self:
        """These chips, as a set that is read like this one."""
        return replace(self, chips=list(chips))

    def where(self, wanted: Callable[[Chip], bool]) -> Self:
        """The chips that ``wanted`` accepts."""
        return self.of(filter(wanted, self.chips))

    def fingerprint(self) -> str:
        """A digest of the names and labels, by which a model knows the data set that it was trained on."""
        return hashlib.sha256(ascii([(chip.name, chip.label) for chip in self.chips]).encode()).hexdigest()[:16]
