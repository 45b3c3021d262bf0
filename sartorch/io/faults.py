"""Telling the user what reading a file met with: its fault, or the choices that were made."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sartorch.errors import InputError

log = logging.getLogger(__name__)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises into one message that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    except ImportError as error:  # no fault of the file's, which must not be left out for it
        error.add_note(f"Cannot read {path}.")
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # decoders fail on damaged bytes in more ways than they document
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"Cannot read {path}: it is truncated or damaged ({cause}). Copy it again.") from error


def log_notes(notes: Iterable[tuple[Path, list[str]]]) -> None:
    """Log each distinct note once, with the first file that it concerns."""
    concerned = defaultdict(list)
    for file, said in notes:
        for note in said:
            concerned[note].append(file)
    for note, (first, *others) in concerned.items():
        more = f" and {len(others)} more" if others else ""
        log.warning("%s%s: %s", first, more, note)
