"""Decoding many chips at once."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.progress import track
from sartorch.data.cache import Entry, cached
from sartorch.errors import InputError
from sartorch.io.image import Image

log = logging.getLogger(__name__)

MAX_CHIP_SIDE = 2048
_BATCH = 64  # files that a thread takes at once


class Decoded(NamedTuple):
    """A chip's pixels, and what reading them found out."""

    file: Path
    image: Tensor
    scale: str
    metadata: dict[str, Any]
    notes: list[str]


def decode(file: Path, band: int | None, scale: str) -> Decoded | InputError:
    """One chip, or the reason that it cannot be used."""
    try:
        with Image(file, band, scale) as image:
            if max(image.shape) > MAX_CHIP_SIDE:
                return InputError(
                    f"{file} has {image.shape[0]} × {image.shape[1]} pixels, and a chip has at most {MAX_CHIP_SIDE} a "
                    "side. For whole scenes use `sartorch detect`."
                )
            pixels = image.compact()
    except InputError as error:
        return error
    if pixels.is_floating_point() and (missing := int(pixels.isnan().sum())):
        return InputError(f"{file} has {missing} NaN, infinite or nodata pixels. Fill them, or leave the chip out.")
    return Decoded(file, pixels, image.scale, image.metadata, image.source.notes)


def decode_each(files: Sequence[Path], band: int | None, scale: str) -> Iterator[Decoded | InputError]:
    """``decode`` for each file in order, on as many threads as torch uses."""
    batches = [files[start : start + _BATCH] for start in range(0, len(files), _BATCH)]
    with ThreadPoolExecutor(min(8, torch.get_num_threads())) as pool:
        for batch in track(pool.map(lambda b: [decode(f, band, scale) for f in b], batches), "Reading", len(batches)):
            yield from batch


def log_notes(notes: Iterable[tuple[Path, list[str]]]) -> None:
    """Log each distinct note once, with the first file that it concerns."""
    concerned = defaultdict(list)
    for file, said in notes:
        for note in said:
            concerned[note].append(file)
    for note, files in concerned.items():
        log.warning("%s%s: %s", files[0], f" and {len(files) - 1} more" if len(files) > 1 else "", note)


def decode_all(files: Sequence[Path], band: int | None, scale: str) -> list[Tensor]:
    """The pixels of every file, or one error that names the first that cannot be used."""

    def entries(wanted: Sequence[Path]) -> list[Entry]:
        results = list(decode_each(wanted, band, scale))
        if errors := [result for result in results if isinstance(result, InputError)]:
            others = f" {len(errors) - 1} more files cannot be read either." if len(errors) > 1 else ""
            raise InputError(f"{errors[0]}{others}")
        return [(chip.image, [chip.scale, chip.notes]) for chip in results if isinstance(chip, Decoded)]

    found = cached(files, (band, scale), entries)
    facts = {file: known for file, (_, known) in zip(files, found, strict=True)}
    if len(scales := {known[0]: file for file, known in facts.items()}) > 1:
        mixed = " and ".join(f"{file} looks like {name}" for name, file in scales.items())
        raise InputError(f"{mixed}. Bring them to one scale, or say which it is with --scale (data.scale in training).")
    log_notes((file, known[1]) for file, known in facts.items())
    return [image for image, _ in found]
