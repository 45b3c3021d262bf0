"""What a format says of itself."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.io.source import BandChoice, Source


class Format(NamedTuple):
    """An image format: one row of the table of formats.

    Attributes:
        name: What messages call it.
        recognises: Given a file and its first 512 bytes, says whether it is of this format.
        open: Given the file, the band that the user asked for or None, and an ``ExitStack`` for whatever must be
            closed, returns a ``Source``.
        suffixes: In lower case. A file in a folder that ends so is taken for an image.
        one_band: ``open`` need not look at the band, as any but the first is refused for it.
        is_container: Its files may hold anything, so beside other images they are not taken for chips.
        claims: Says whether a file in a folder is an image of this format, where its suffix does not tell.
        of_folder: Given a folder that is one scene of this format, returns what stands for it; else None.
        dataset: Opens a file as one rasterio dataset, so that a mask is read by its stored values.
        describe: The label and the angles that a chip's file gives, without decoding its pixels.
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    open: Callable[[Path, BandChoice, ExitStack], Source]
    suffixes: tuple[str, ...] = ()
    one_band: bool = False
    is_container: bool = False
    claims: Callable[[Path], bool] | None = None
    of_folder: Callable[[Path], Path | None] | None = None
    dataset: Callable[[Path], Any] | None = None
    describe: Callable[[Path], dict[str, Any]] | None = None


def starts_with(*signatures: bytes) -> Callable[[Path, bytes], bool]:
    """A ``recognises`` that goes by the first bytes, after any line ends."""
    return lambda _, start: start.lstrip(b"\r\n").startswith(signatures)


def first_recognising(path: Path, formats: Iterable[Format]) -> Format | None:
    """The first of ``formats`` that takes the file or the folder for its own."""
    start = b""
    if not path.is_dir():
        with path.open("rb") as file:
            start = file.read(512)
    return next((each for each in formats if each.recognises(path, start)), None)
