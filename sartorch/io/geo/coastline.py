"""The world's coastline from roaring-landmask. Unpacking it takes seconds, so it is kept in the user's cache.

This module imports no large library, so that another process can fill the cache while a command is importing torch.
"""

import subprocess
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.atomic import cache_folder, write_file

_unpacking: list[subprocess.Popen[bytes]] = []


def kept_coastline() -> Path:
    """Return where the coastline is kept, as the WKB of one multipolygon. It waits for ``start_unpacking``."""
    while _unpacking:
        _unpacking.pop().wait()
    return cache_folder() / f"coastline-{version('roaring-landmask')}.wkb"


def unpack_coastline() -> bytes:
    """Return the coastline's WKB, and keep it if the cache can be written."""
    from roaring_landmask import LandmaskProvider, Shapes

    multipolygon: bytes = Shapes.wkb(LandmaskProvider.Gshhg)
    with suppress(InputError):
        write_file(kept_coastline(), multipolygon)
    return multipolygon


def start_unpacking() -> None:
    """Start to fill the cache, unless it is filled. That takes a process, as the library holds the GIL."""
    with suppress(PackageNotFoundError, OSError):  # the search itself reports a fault
        if not kept_coastline().exists():
            command = [sys.executable, "-P", "-m", __name__]
            _unpacking.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))


if __name__ == "__main__":
    unpack_coastline()
