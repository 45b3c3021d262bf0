"""Decoding many chips at once, and the cache of decoded chips that the jobs of a sweep share."""

import json
import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

import sartorch
from sartorch.core.runtime.memory import memory_budget
from sartorch.core.runtime.progress import track
from sartorch.data.provenance import digest
from sartorch.errors import InputError
from sartorch.io.atomic import write_file
from sartorch.io.bands import polarisation_in
from sartorch.io.channels import ALL, bands_of, open_band, polarisation_files
from sartorch.io.image import Image
from sartorch.io.learnt import storage_of
from sartorch.io.source import BandChoice, log_notes
from sartorch.io.speckle import scale_by_speckle

log = logging.getLogger(__name__)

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
    """The options by which chips are read. The fields are those of ``ChipSet``, and ``bands`` may be ``all`` too."""

    band: BandChoice = None
    scale: str = "auto"
    bands: list[str] | str | None = None
    phase: bool = False


_Kept = tuple[Tensor, str, list[str]]  # of a decoded chip: its pixels, its scale and its notes


def decode(file: Path, reading: Reading) -> Decoded | InputError:
    """Read one chip, or return the error that makes it unusable."""
    try:
        bands = bands_of(file) if reading.bands == ALL else reading.bands
        if not bands:
            return _decoded(Image(file, reading.band, reading.scale), reading.phase)
        parts = [_decoded(open_band(file, band, reading.scale), reading.phase) for band in bands]
    except InputError as error:
        return error
    if len({part.image.shape for part in parts}) > 1:
        sizes = " and ".join(str(list(part.image.shape)) for part in parts)
        return InputError(f"The bands of {file} differ in size: {sizes}. Cut them alike.")
    image = torch.stack([part.image for part in parts]).squeeze(0)  # a single band stays [H, W]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return parts[0]._replace(file=file, image=image, notes=notes)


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


def notes_on(files: Sequence[Path], reading: Reading) -> dict[str, Any]:
    """Return what a chip model keeps of how its training files were read: see ``sartorch.io.learnt``."""
    notes: dict[str, Any] = {"band": reading.band, "scale": reading.scale, "stored_as": None}
    with suppress(InputError):
        if files and not reading.bands:
            notes["band"] = _shared_polarisation(files, reading.band) or reading.band
    with suppress(InputError):
        notes["stored_as"] = stored_as(files[0], reading) if files else None
    if reading.scale == "auto" and notes["stored_as"] == "floats of power":
        notes |= {"scale": "power", "stored_as": "floats"}  # for chips that have lost their band's name
    elif reading.scale == "auto" and notes["stored_as"] == "floats":
        notes["looks_like_power"] = _looks_like_power(files[:: 1 + len(files) // _BATCH], reading)
    return notes


def stored_as(file: Path, reading: Reading) -> str:
    """Describe how a file stores the values that are read of it."""
    bands = reading.bands
    with open_band(file, bands[0], "amplitude") if bands else Image(file, reading.band, "amplitude") as image:
        return storage_of(image.source, image._sample())


def _looks_like_power(files: Sequence[Path], reading: Reading) -> bool:
    """Return whether these chips, as they are read, have the speckle of power. One alone has too little to tell by."""
    chips = [each.image for each in map(decode, files, repeat(reading)) if isinstance(each, Decoded)]
    alike = [chip for chip in chips if chip.shape == chips[0].shape and chip.dim() == 2 and not chip.is_complex()]
    return bool(alike) and scale_by_speckle(torch.cat(alike).numpy()) == "power"


def _shared_polarisation(files: Sequence[Path], band: BandChoice) -> str:
    """Return the polarisation that every file has as this band, and as no other; empty if there is none."""
    shared = ""
    for file in files:
        with Image(file, band, "amplitude") as image:  # which reads no pixel
            source = image.source
            own = polarisation_in(source.band_name)
            is_unique = list(map(polarisation_in, source.band_names)).count(own) <= 1 or own in source.radar_bands()
        if not own or own != (shared or own) or not is_unique:
            return ""
        shared = own
    return shared


def decode_each(files: Sequence[Path], reading: Reading) -> Iterator[Decoded | InputError]:
    """Decode each file in order, on as many threads as torch uses."""

    def decode_batch(batch: Sequence[Path]) -> list[Decoded | InputError]:
        return [decode(file, reading) for file in batch]

    batches = [files[start : start + _BATCH] for start in range(0, len(files), _BATCH)]
    with ThreadPoolExecutor(max_workers=min(8, torch.get_num_threads())) as pool:
        for batch in track(pool.map(decode_batch, batches), "Reading", len(batches)):
            yield from batch


def decode_all(files: Sequence[Path], reading: Reading, cache: Path | None = None) -> list[Tensor | str]:
    """Return each file's pixels, or the reason that it cannot be used. Once memory is short, the pixels are empty."""
    if not files:
        return []
    distinct = list(dict.fromkeys(files))
    # Older releases of safetensors hold no complex values.
    found = _cached(distinct, reading, cache) if cache and not reading.phase else _within_memory(distinct, reading)
    usable = {file: kept for file in distinct if not isinstance(kept := found[file], str)}
    example_of_scale = {scale: file for file, (_, scale, _) in usable.items()}
    if len(example_of_scale) > 1:
        mixed = " and ".join(f"{file} looks like {name}" for name, file in example_of_scale.items())
        raise InputError(f"{mixed}. Bring them to one scale, or say which it is with --scale (data.scale in training).")
    log_notes({file: notes for file, (_, _, notes) in usable.items()}.items())
    return [kept if isinstance(kept, str) else kept[0] for kept in map(found.__getitem__, files)]


def _within_memory(files: list[Path], reading: Reading) -> dict[Path, _Kept | str]:
    found: dict[Path, _Kept | str] = {}
    room, nothing = memory_budget(), torch.empty(0, device="cpu")
    for file, result in zip(files, decode_each(files, reading), strict=True):
        if isinstance(result, InputError):
            found[file] = str(result)
        else:
            room -= result.image.nbytes
            found[file] = result.image if room >= 0 else nothing, result.scale, result.notes
    return found


def _cached(files: list[Path], reading: Reading, folder: Path) -> dict[Path, _Kept | str]:
    """Take chips from the cache's shards in ``folder``, and decode the others into a new shard.

    A file that gave no pixels is not kept, and so is tried again. A damaged shard is skipped.
    """
    from filelock import FileLock

    found: dict[Path, _Kept | str] = {}
    try:
        keys = {file: _cache_key(file, reading) for file in files}
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):  # jobs that start together wait for the first one's work
            for path in folder.glob("*.chips"):
                with suppress(safetensors.SafetensorError), safetensors.safe_open(path, "pt") as shard:
                    about = shard.metadata()
                    for file in (file for file in files if keys[file] in about):
                        found[file] = shard.get_tensor(keys[file]), *json.loads(about[keys[file]])
            fresh = _within_memory([file for file in files if file not in found], reading)
            found |= fresh
            if new := {keys[file]: kept for file, kept in fresh.items() if not isinstance(kept, str) and len(kept[0])}:
                about = {key: json.dumps(kept[1:]) for key, kept in new.items()}
                content = safetensors.torch.save({key: kept[0] for key, kept in new.items()}, about)
                write_file(folder / f"{next(iter(new))}.chips", content)
    except (OSError, InputError) as error:  # which only costs the next job time
        log.warning("The cache in %s is not used: %s", folder, error)
        found |= _within_memory([file for file in files if file not in found], reading)
    return found


def _cache_key(file: Path, reading: Reading) -> str:
    """Hash the state of a chip's files. The change time moves even when a copy keeps the old modification time."""
    sources = [file, *polarisation_files(file).values()] if reading.bands else [file]
    statuses = [(str(each.absolute()), each.stat()) for each in sources]
    states = [(name, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for name, status in statuses]
    return digest((states, tuple(reading), sartorch.__version__), digits=24)  # 96 bits, too many for a collision
