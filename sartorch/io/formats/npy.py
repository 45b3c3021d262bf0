"""NumPy's .npy."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sartorch.io.formats.arrays import from_array
from sartorch.io.formats.format import Format, starts_with
from sartorch.io.source import BandChoice, Source


def open_npy(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Map the file, which checks its header against its length and never unpickles."""
    return from_array("NumPy", np.load(path, mmap_mode="r", allow_pickle=False), band)


NPY = Format(".npy", starts_with(b"\x93NUMPY"), open_npy, (".npy",))
