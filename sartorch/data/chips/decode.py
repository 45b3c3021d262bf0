"""Decoding many chips at once."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.memory import memory_budget
from sartorch.core.runtime.progress import track
from sartorch.data.chips.cache import Entry, cached
from sartorch.errors import InputError
from sartorch.io.faults import log_notes
from sartorch.io.image import Image

MAX_CHIP_SIDE = 2048  #: pixels; a larger image is taken for a scene given by mistake
_BATCH = 64  # files that a thread takes at once


class Decoded(NamedTuple):
    """A chip's pixels, and what reading them found out."""

    file: Path
    image: Tensor
    scale: str
    metadata: dict[str, Any]
    notes: list[str]


def decode(file: Path, band: int | str | None, scale: str) -> Decoded | InputError:
    """One chip, or the reason that it cannot be used."""
    try:
        with Image(file, band, scale) as image:
            height, width = image.shape
            if max(height, width) > MAX_CHIP_SIDE:
                return InputError(
                    f"{file} has {height} × {width} pixels, and a chip has at most {MAX_CHIP_SIDE} a side. "
                    "For whole scenes use `sartorch detect`."
                )
            pixels = image.compact()
    except InputError as error:
        return error
    if pixels.is_floating_point() and (missing := int(pixels.isnan().sum())):
        return InputError(f"{file} has {missing} NaN, infinite or nodata pixels. Fill them, or leave the chip out.")
    return Decoded(file, pixels, image.scale, image.metadata, image.source.notes)


def decode_each(files: Sequence[Path], band: int | str | None, scale: str) -> Iterator[Decoded | InputError]:
    """``decode`` for each file in order, on as many threads as torch uses."""

    def decode_batch(batch: Sequence[Path]) -> list[Decoded | InputError]:
        return [decode(file, band, scale) for file in batch]

    batches = [files[start : start + _BATCH] for start in range(0, len(files), _BATCH)]
    with ThreadPoolExecutor(max_workers=min(8, torch.get_num_threads())) as pool:
        for batch in track(pool.map(decode_batch, batches), "Reading", len(batches)):
            yield from batch


def decode_all(files: Sequence[Path], band: int | str | None, scale: str) -> list[Tensor | str]:
    """The pixels of each file, or the reason that it cannot be used. Once memory is short, the pixels are empty."""
    entries = cached(files, (band, scale), lambda wanted: list(_entries(decode_each(wanted, band, scale))))
    example_of_scale = {}
    notes = {}
    for file, entry in dict(zip(files, entries, strict=True)).items():  # a file that is listed twice counts once
        if not isinstance(entry.metadata, str):
            found_scale, notes[file] = entry.metadata
            example_of_scale[found_scale] = file
    if len(example_of_scale) > 1:
        mixed = " and ".join(f"{file} looks like {name}" for name, file in example_of_scale.items())
        raise InputError(f"{mixed}. Bring them to one scale, or say which it is with --scale (data.scale in training).")
    log_notes(notes.items())
    return [entry.metadata if isinstance(entry.metadata, str) else entry.pixels for entry in entries]


def _entries(results: Iterable[Decoded | InputError]) -> Iterator[Entry]:
    """For the cache: pixels with their scale and their notes as the metadata, or no pixels and the reason."""
    nothing = torch.empty(0, device="cpu")
    room = memory_budget()
    for result in results:
        if isinstance(result, InputError):
            yield Entry(nothing, metadata=str(result))
        else:
            room -= result.image.nbytes
            yield Entry(result.image if room >= 0 else nothing, metadata=[result.scale, result.notes])
