"""Writing files so that a kill or a full disk leaves the old ones whole."""

import os
import secrets
import stat
from collections.abc import Mapping
from pathlib import Path

from sartorch.errors import InputError

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Refuse an output path before the work that would fill it is done."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not folder.is_dir() or not (target.exists() or os.access(folder, os.W_OK)):
        raise InputError(f"Cannot write {target}: {folder} is not a folder that you may write in. Choose another.")


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write each file beside its place, and move them in only when all are on the disk."""
    staged: dict[Path, Path] = {}
    path = None
    try:
        for path, data in contents.items():
            require_writable(path)
            if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
                path.write_bytes(data)
                continue
            target = path.resolve()
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
            with staged[target].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                staged[target].chmod(stat.S_IMODE(target.stat().st_mode))
        for path, part in staged.items():
            part.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another place; "
            "what was there is unchanged."
        ) from error
    finally:
        for part in staged.values():
            part.unlink(missing_ok=True)


def write_file(path: PathLike, data: bytes) -> None:
    """``write_files`` for one file."""
    write_files({Path(path): data})
