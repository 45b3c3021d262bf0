"""The receipt of a result: a hidden file beside it, by which a later run tells whether a person has edited it.

It holds a digest of the result or, for a GeoPackage, of each layer that sartorch wrote. That of a search also says
which scenes were searched, and what was left out of each.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.errors import InputError
from sartorch.io.atomic import write_files

RECEIPT_SUFFIX = ".sartorch"
WHOLE = ""  #: stands for a layer's name in a file that has no layers

#: For each scene that was searched, by its name: the boxes in pixels that an area of interest or a mask left out.
Searched = Mapping[str, list[list[int]]]


class Receipt(NamedTuple):
    """What sartorch last wrote to a file."""

    digests: Mapping[str, str]  #: by the layer's name
    searched: Searched | None = None


def receipt_path(result: Path) -> Path:
    """Return where the receipt of a result lies."""
    target = result.resolve()
    return target.with_name(f".{target.name[:200]}{RECEIPT_SUFFIX}")


def read_receipt(path: Path) -> Receipt:
    """Read a receipt from its own path. One that is missing or damaged vouches for nothing."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        content = json.loads(path.read_bytes())
        return Receipt(dict(content["digests"]), content["searched"])
    return Receipt({})


def digests_of(result: Path) -> Mapping[str, str]:
    """Return the digests in a result's receipt."""
    return read_receipt(receipt_path(result)).digests


def digest_of(parts: Iterable[bytes | Path]) -> str:
    """Hash some bytes, or the content of some files."""
    content = hashlib.sha256()
    for part in parts:
        content.update(part if isinstance(part, bytes) else part.read_bytes() if part.is_file() else b"")
    return content.hexdigest()


def stamp_of(searched: Any) -> str:
    """Return the name by which a layer's rows refer to what was searched, wherever the layer is moved."""
    return f"s{digest_of([json.dumps(searched).encode()])[:11]}"


def is_unedited(files: list[Path]) -> bool:
    """Tell whether a result, given as its files with the main one first, is as sartorch wrote it."""
    return digests_of(files[0]).get(WHOLE) == digest_of(files)


def require_unedited(files: list[Path]) -> None:
    """Refuse to replace a file that has content, unless it is a result as sartorch wrote it."""
    if is_stored(files[0]) and files[0].is_file() and files[0].stat().st_size and not is_unedited(files):
        raise edited_error(files[0], "it")


def edited_error(path: Path, what: str) -> InputError:
    """Return the refusal to replace a file, or ``what`` lies in it."""
    return InputError(
        f"Cannot write {path}: {what} has been edited, or is not known as a result of sartorch's. Choose another name, "
        "or delete it if it holds no work of yours."
    )


def write_with_receipt(contents: Mapping[Path, bytes | Path], receipt: Receipt) -> None:
    """Write the files of a result, of which the main one comes first, together with its receipt."""
    path = next(iter(contents))
    own = {receipt_path(path): json.dumps(receipt._asdict()).encode()} if is_stored(path) else {}
    write_files({**contents, **own})


def write_result(path: Path, data: bytes) -> None:
    """Write a result that is one file, in place of an earlier one only if that is unedited."""
    require_unedited([path])
    write_with_receipt({path: data}, Receipt({WHOLE: digest_of([data])}))


def is_stored(path: Path) -> bool:
    """Tell an ordinary file, or the place for one, from a pipe or a device."""
    return (path.is_file() or not path.exists()) and path.parts[:2] != ("/", "dev")
