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
from sartorch.io.channels import ALL, bands_of, open_band, polarisation_files
from sartorch.io.faults import log_notes
from sartorch.io.image import Image
from sartorch.io.source import BandChoice

MAX_CHIP_SIDE = 2048  #: pixels; a larger image is taken for a scene given by mistake
_BATCH = 64  # files that a thread takes at once


class Decoded(NamedTuple):
    """A chip's pixels, and what reading them found out."""

    file: Path
    image: Tensor
    scale: str
    metadata: dict[str, Any]
    notes: list[str]


class Reading(NamedTuple):
    """How chips are read. The fields are those of ``ChipSet``, and ``bands`` may be ``all`` too."""

    band: BandChoice = None
    scale: str = "auto"
    bands: list[str] | str | None = None
    phase: bool = False


def decode(file: Path, reading: Reading) -> Decoded | InputError:
    """One chip, or the reason that it cannot be used."""
    try:
        bands = bands_of(file) if reading.bands == ALL else reading.bands
        if not bands:
            return _decoded(Image(file, reading.band, reading.scale), reading.phase)
        return _stacked(file, [_decoded(open_band(file, band, reading.scale), reading.phase) for band in bands])
    except InputError as error:
        return error


def _decoded(image: Image, phase: bool) -> Decoded:
    file = image.path
    with image:
        height, width = image.shape
        if max(height, width) > MAX_CHIP_SIDE:
            raise InputError(
                f"{file} has {height} × {width} pixels, and a chip has at most {MAX_CHIP_SIDE} a side. "
                "For whole scenes use `sartorch detect`."
            )
        pixels = image.with_phase() if phase else image.compact()
    if pixels.dtype != torch.uint8 and (missing := int(pixels.isnan().sum())):
        raise InputError(f"{file} has {missing} NaN, infinite or nodata pixels. Fill them, or leave the chip out.")
    return Decoded(file, pixels, image.scale, image.metadata, image.source.notes)


def _stacked(file: Path, bands: list[Decoded]) -> Decoded:
    """``[C, H, W]``, or ``[H, W]`` of one band."""
    first = bands[0]
    if len({band.image.shape for band in bands}) > 1:
        sizes = " and ".join(str(list(band.image.shape)) for band in bands)
        raise InputError(f"The bands of {file} differ in size: {sizes}. Cut them alike.")
    notes = list(dict.fromkeys(note for band in bands for note in band.notes))
    image = torch.stack([band.image for band in bands]) if len(bands) > 1 else first.image
    return first._replace(file=file, image=image, notes=notes)


def decode_each(files: Sequence[Path], reading: Reading) -> Iterator[Decoded | InputError]:
    """``decode`` for each file in order, on as many threads as torch uses."""

    def decode_batch(batch: Sequence[Path]) -> list[Decoded | InputError]:
        return [decode(file, reading) for file in batch]

    batches = [files[start : start + _BATCH] for start in range(0, len(files), _BATCH)]
    with ThreadPoolExecutor(max_workers=min(8, torch.get_num_threads())) as pool:
        for batch in track(pool.map(decode_batch, batches), "Reading", len(batches)):
            yield from batch


def decode_all(files: Sequence[Path], reading: Reading) -> list[Tensor | str]:
    """The pixels of each file, or the reason that it cannot be used. Once memory is short, the pixels are empty."""

    def entries_of(wanted: Sequence[Path]) -> list[Entry]:
        return list(_entries(decode_each(wanted, reading)))

    def sources_of(file: Path) -> list[Path]:
        return [file, *polarisation_files(file).values()] if reading.bands else [file]

    # Older releases of safetensors hold no complex values.
    entries = entries_of(files) if reading.phase else cached(files, tuple(reading), entries_of, sources_of)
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
