"""Decoding many chips at once, and the cache of decoded chips that the jobs of a sweep share."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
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


class _CacheEntry(NamedTuple):
    """What the cache keeps of one file."""

    pixels: Tensor
    metadata: Any  #: JSON values about them


def decode(file: Path, reading: Reading) -> Decoded | InputError:
    """Read one chip, or return the error that makes it unusable."""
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
    """Stack a chip's bands as ``[C, H, W]``. A single band stays ``[H, W]``."""
    first = bands[0]
    if len({band.image.shape for band in bands}) > 1:
        sizes = " and ".join(str(list(band.image.shape)) for band in bands)
        raise InputError(f"The bands of {file} differ in size: {sizes}. Cut them alike.")
    notes = list(dict.fromkeys(note for band in bands for note in band.notes))
    image = torch.stack([band.image for band in bands]) if len(bands) > 1 else first.image
    return first._replace(file=file, image=image, notes=notes)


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

    def entries_of(wanted: Sequence[Path]) -> list[_CacheEntry]:
        return list(_entries(decode_each(wanted, reading)))

    def sources_of(file: Path) -> list[Path]:
        return [file, *polarisation_files(file).values()] if reading.bands else [file]

    # Older releases of safetensors hold no complex values.
    entries = entries_of(files) if reading.phase else _cached(cache, files, tuple(reading), entries_of, sources_of)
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


def _entries(results: Iterable[Decoded | InputError]) -> Iterator[_CacheEntry]:
    """Yield the cache's entries: pixels with their scale and notes as the metadata, or no pixels and the reason."""
    nothing = torch.empty(0, device="cpu")
    room = memory_budget()
    for result in results:
        if isinstance(result, InputError):
            yield _CacheEntry(nothing, metadata=str(result))
        else:
            room -= result.image.nbytes
            yield _CacheEntry(result.image if room >= 0 else nothing, metadata=[result.scale, result.notes])


def _cached(
    folder: Path | None,
    files: Sequence[Path],
    options: Any,
    decode_files: Callable[[Sequence[Path]], list[_CacheEntry]],
    sources_of: Callable[[Path], list[Path]],
) -> list[_CacheEntry]:
    """Return ``decode_files(files)``, which is run only on those that the cache in ``folder`` lacks.

    A file counts as another once one of its sources has changed. An entry without pixels is not kept, so its file
    is tried again.
    """
    if folder is None or not files:
        return decode_files(files)
    from filelock import FileLock

    try:
        keys = [_key(sources_of(file), options) for file in files]
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):  # jobs that start together wait for the first one's work
            found = _read_shards(folder, set(keys))
            missing = {key: file for key, file in zip(keys, files, strict=True) if key not in found}
            if missing:
                decoded = decode_files(list(missing.values()))
                fresh = dict(zip(missing, decoded, strict=True))
                if usable := {key: entry for key, entry in fresh.items() if entry.pixels.numel()}:
                    _write_shard(folder, usable)
                found |= fresh
    except OSError as error:
        log.warning("The cache in %s is not used: %s.", folder, error)
        return decode_files(files)
    return [found[key] for key in keys]


def _key(files: list[Path], options: Any) -> str:
    identity = (list(map(_state, files)), options, sartorch.__version__)
    return digest(identity, digits=24)  # 96 bits, too many for a collision


def _state(file: Path) -> tuple[str, int, int, int]:
    status = file.stat()  # the change time moves even when a copy keeps the old modification time
    return str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read_shards(folder: Path, wanted: set[str]) -> dict[str, _CacheEntry]:
    """Return the wanted entries that the folder has. A damaged shard is skipped."""
    found: dict[str, _CacheEntry] = {}
    for shard in folder.glob("*.chips"):
        with suppress(safetensors.SafetensorError), safetensors.safe_open(shard, "pt") as file:
            metadata = file.metadata()
            for key in wanted.intersection(metadata):
                found[key] = _CacheEntry(file.get_tensor(key), json.loads(metadata[key]))
    return found


def _write_shard(folder: Path, entries: dict[str, _CacheEntry]) -> None:
    """Add one shard, named after its first key. A failure only costs the next job time, so it is a warning."""
    tensors = {key: entry.pixels for key, entry in entries.items()}
    metadata = {key: json.dumps(entry.metadata) for key, entry in entries.items()}
    first_key = next(iter(entries))
    try:
        write_file(folder / f"{first_key}.chips", safetensors.torch.save(tensors, metadata))
    except InputError as error:
        log.warning("%s", error)
