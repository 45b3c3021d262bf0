"""A folder of decoded chips that the jobs of a sweep share."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

import sartorch
from sartorch.data.fingerprint import digest
from sartorch.errors import InputError
from sartorch.io.atomic import write_file

log = logging.getLogger(__name__)

_folder: ContextVar[Path | None] = ContextVar("cache", default=None)


class Entry(NamedTuple):
    """What is kept of one file."""

    pixels: Tensor
    metadata: Any  #: JSON values about them


@contextmanager
def caching(folder: Path | None) -> Iterator[None]:
    """Keep the chips that are decoded in this block in ``folder``, and take them from there."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def cached(
    files: Sequence[Path],
    options: Any,
    decode: Callable[[Sequence[Path]], list[Entry]],
    sources_of: Callable[[Path], list[Path]],
) -> list[Entry]:
    """``decode(files)``, run only on those that the cache lacks.

    A file counts as another once one of its sources has changed. An entry without pixels is not kept, so its file
    is tried again.
    """
    folder = _folder.get()
    if folder is None or not files:
        return decode(files)
    from filelock import FileLock

    try:
        keys = [_key(sources_of(file), options) for file in files]
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):  # jobs that start together wait for the first one's work
            found = _read(folder, set(keys))
            missing = {key: file for key, file in zip(keys, files, strict=True) if key not in found}
            if missing:
                decoded = decode(list(missing.values()))
                fresh = dict(zip(missing, decoded, strict=True))
                if usable := {key: entry for key, entry in fresh.items() if entry.pixels.numel()}:
                    _write(folder, usable)
                found |= fresh
    except OSError as error:
        log.warning("The cache in %s is not used: %s.", folder, error)
        return decode(files)
    return [found[key] for key in keys]


def _key(files: list[Path], options: Any) -> str:
    identity = (list(map(_state, files)), options, sartorch.__version__)
    return digest(identity, digits=24)  # 96 bits, too many for a collision


def _state(file: Path) -> tuple[str, int, int, int]:
    status = file.stat()  # the change time moves even when a copy keeps the old modification time
    return str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(folder: Path, wanted: set[str]) -> dict[str, Entry]:
    """The wanted entries that the folder has. A damaged shard is passed over."""
    found: dict[str, Entry] = {}
    for shard in folder.glob("*.chips"):
        with suppress(safetensors.SafetensorError), safetensors.safe_open(shard, "pt") as file:
            metadata = file.metadata()
            for key in wanted.intersection(metadata):
                found[key] = Entry(file.get_tensor(key), json.loads(metadata[key]))
    return found


def _write(folder: Path, entries: dict[str, Entry]) -> None:
    """Add one shard, named after its first key. A failure only costs the next job time, so it is a warning."""
    tensors = {key: entry.pixels for key, entry in entries.items()}
    metadata = {key: json.dumps(entry.metadata) for key, entry in entries.items()}
    first_key = next(iter(entries))
    try:
        write_file(folder / f"{first_key}.chips", safetensors.torch.save(tensors, metadata))
    except InputError as error:
        log.warning("%s", error)
