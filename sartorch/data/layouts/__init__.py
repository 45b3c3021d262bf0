"""The table of public chip data sets whose layout has rules of its own. A new one is a file here, and a row."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.data.chipset import Chip
from sartorch.data.layouts import mstar, opensarship, sample


class Layout(NamedTuple):
    """The rules of one layout. All are applied to every folder, so each must leave other data as it is.

    Attributes:
        lesser_copies: Returns those of the images that are previews or second copies.
        describe: Returns the fields of ``Chip`` that an image's path gives. It takes the file and the data set's root.
        relabel: Returns each image's label and group, where the images as a whole show that folders are not classes.
        keep: Returns the chips without those that are no radar images.
    """

    lesser_copies: Callable[[list[Path]], set[Path]] = lambda _images: set()
    describe: Callable[[Path, Path], dict[str, Any]] = lambda _file, _root: {}
    relabel: Callable[[list[Path], Path], dict[Path, dict[str, str]]] = lambda _images, _root: {}
    keep: Callable[[list[Chip]], list[Chip]] = lambda chips: chips


#: What a later row says of a chip overrules an earlier one.
LAYOUTS = (
    Layout(lesser_copies=mstar.previews, describe=mstar.describe, keep=mstar.without_photographs),
    Layout(lesser_copies=sample.lesser_copies, describe=lambda file, _root: sample.from_sample_name(file.name)),
    Layout(relabel=opensarship.named_in_scenes),
)
