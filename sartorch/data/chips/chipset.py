"""Labelled chips, read from disk only when their pixels are wanted."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from sartorch.data.chips.decode import decode_all
from sartorch.data.fingerprint import FINGERPRINT_DIGITS, digest
from sartorch.data.unreadable import Unreadable


@dataclass(eq=False)
class Chip:
    """One chip and what is known of it. Two chips are equal only if they are the same object.

    Attributes:
        name: Its path within the data set.
        label: Its class.
        file: Where its pixels are; None for a chip that was made in memory.
        serial: Which vehicle of the class it shows; empty if that is unknown.
        depression: The radar's angle below the horizontal, in degrees.
        azimuth: Where the target points, in degrees clockwise from up.
        split: ``train`` or ``test`` where the data says, else empty.
        synthetic: Whether it is one of SAMPLE's computed chips.
        image: Its amplitude ``[H, W]``; None until ``ChipSet.images`` has read the file.
        group: Its scene, pass or vessel, whose chips no random split parts; empty if it has none.
    """

    name: str
    label: str
    file: Path | None = None
    serial: str = ""
    depression: float | None = None
    azimuth: float | None = None
    split: str = ""
    synthetic: bool = False
    image: Tensor | None = field(default=None, repr=False)
    group: str = ""


@dataclass
class ChipSet:
    """Chips with their labels and angles. Subsets share pixels, so each file is decoded once.

    It has a length, and iterating gives each ``Chip``.

    Attributes:
        chips: The chips, in order.
        simulated: Whether they come from sartorch's simulator.
        band: Which band of each file to read, as for ``sartorch.io.open_image``.
        scale: What the files' values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        unreadable: Its ``reasons`` name the files that were left out, and say why.
    """

    chips: list[Chip]
    simulated: bool = False
    band: int | str | None = None
    scale: str = "auto"
    unreadable: Unreadable = field(default_factory=Unreadable, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.chips)

    def __iter__(self) -> Iterator[Chip]:
        return iter(self.chips)

    @property
    def images(self) -> list[Tensor]:
        """Each chip's amplitude ``[H, W]``: 8-bit where the file is, else float32. Sizes may differ.

        The first use reads the files, and raises ``InputError`` if one cannot be used.
        """
        Unreadable().add(self._read())
        return [chip.image for chip in self.chips if chip.image is not None]

    def readable(self) -> Self:
        """Read the files, and return the chips that can be used. If too many cannot, raise ``InputError``."""
        self.unreadable.add(self._read())
        return self.where(lambda chip: chip.image is not None)

    def _read(self) -> dict[str, str]:
        """Give each chip its image, and return the fault of each that gets none."""
        unread = [chip for chip in self.chips if chip.image is None and chip.file]
        files = [chip.file for chip in unread if chip.file]
        faults = {}
        for chip, result in zip(unread, decode_all(files, self.band, self.scale), strict=True):
            if isinstance(result, str):
                faults[chip.name] = result
            else:
                chip.image = result
        return faults

    @property
    def labels(self) -> list[str]:
        """Each chip's class."""
        return [chip.label for chip in self.chips]

    @property
    def groups(self) -> list[str] | None:
        """Each chip's group, as ``fit`` takes them: its own name if it has none. None if no chip has one."""
        if not any(chip.group for chip in self.chips):
            return None
        return [chip.group or chip.name for chip in self.chips]

    @property
    def azimuth(self) -> Tensor:
        """Each chip's azimuth in degrees, NaN where it is unknown."""
        return torch.tensor([torch.nan if chip.azimuth is None else chip.azimuth for chip in self.chips])

    def counts(self) -> dict[str, int]:
        """Chips in each class, in sorted order."""
        return dict(sorted(Counter(self.labels).items()))

    def of(self, chips: Iterable[Chip]) -> Self:
        """These chips, as a set that is read like this one.

        Args:
            chips: Any chips, whether of this set or not.
        """
        return replace(self, chips=list(chips))

    def where(self, wanted: Callable[[Chip], bool]) -> Self:
        """The chips that ``wanted`` accepts, as a set that is read like this one.

        Args:
            wanted: Takes a ``Chip``, and says whether to keep it.
        """
        return self.of(filter(wanted, self.chips))

    def fingerprint(self) -> str:
        """A digest of the names and labels, by which a model knows the data set that it was trained on."""
        return digest([(chip.name, chip.label) for chip in self.chips], FINGERPRINT_DIGITS)
