"""The errors that a user can mend."""

from collections.abc import Iterator
from contextlib import contextmanager

#: Only some files need these, so an install may be without them. pip knows each by the name of its module.
_FILE_LIBRARIES = ("rasterio", "affine", "shapely", "pyproj", "pyogrio", "sarkit", "jbpy", "h5py", "pyarrow", "zlib_ng")


class InputError(ValueError):
    """A fault in the user's data or settings. The message names the cause and the remedy."""


class NotFittedError(InputError):
    """A step was used before ``fit``."""


def first_line(error: BaseException) -> str:
    """Return the first line of another library's message, to go inside one of ours."""
    return str(error).strip().partition("\n")[0]


@contextmanager
def naming_missing_libraries() -> Iterator[None]:
    """Turn the lack of a library that only some files need into an ``InputError`` that says how to install it.

    It belongs around a whole command or job. Further in, an ``InputError`` would have a sound file left out.
    """
    try:
        yield
    except ModuleNotFoundError as error:
        library = (error.name or "").partition(".")[0]
        if library not in _FILE_LIBRARIES:
            raise
        circumstance = getattr(error, "__notes__", [])[:1]
        remedy = f"This needs the package {library}, which is missing. Install it with `pip install {library}`."
        raise InputError(" ".join([*circumstance, remedy])) from error
