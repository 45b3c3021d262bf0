"""NumPy's .npy and MATLAB's .mat, the latter as SAMPLE writes it too."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.source import Source, band_index, require_room, to_grey

_SAMPLE_FIELDS = {"target_name": "label", "azimuth": "azimuth", "elevation": "depression"}


def open_npy(path: Path, band: int | None) -> Source:
    """Map the file, which checks its header against its length and never unpickles."""
    return _from_array("NumPy", np.load(path, mmap_mode="r", allow_pickle=False), band)


def open_mat(path: Path, band: int | None) -> Source:
    """Read ``complex_img``, or else the file's only image."""
    from scipy.io import loadmat, whosmat

    try:
        variables = whosmat(path)
    except NotImplementedError as error:
        raise InputError("it is a MATLAB 7.3 file. Save it again with save(..., '-v7').") from error
    images = {
        name: shape
        for name, shape, kind in variables
        if sum(side > 1 for side in shape) >= 2 and kind not in ("char", "cell", "struct", "object", "sparse")
    }
    names = ["complex_img"] if "complex_img" in images else list(images)
    if len(names) != 1:
        found = f"several images ({', '.join(names)})" if names else "no image"
        raise InputError(f"it holds {found}. Save one image in it, or name the right one complex_img.")
    require_room(math.prod(images[names[0]]))
    source = _from_array("MATLAB", loadmat(path, variable_names=names)[names[0]], band)
    source.metadata = describe_mat(path)
    return source


def describe_mat(path: Path) -> dict[str, Any]:
    """The label and angles that a SAMPLE file keeps beside its image."""
    from scipy.io import loadmat

    values = loadmat(path, variable_names=list(_SAMPLE_FIELDS), squeeze_me=True)
    return {
        field: str(values[name]).strip() if field == "label" else float(values[name])
        for name, field in _SAMPLE_FIELDS.items()
        if name in values and np.size(values[name]) == 1
    }


def _from_array(kind: str, array: np.ndarray, band: int | None) -> Source:
    if array.dtype.kind not in "biufc":
        raise InputError(f"it holds values of type {array.dtype}. Save the image as numbers.")
    array = array.squeeze() if array.ndim > 2 else array
    notes: list[str] = []
    if array.ndim == 2:
        band_index(band, 1, notes)
        return Source(kind, array.shape, lambda r, c: array[r, c])
    if array.ndim != 3 or min(array.shape[0], array.shape[2]) > 4:
        raise InputError(f"it holds an array of shape {list(array.shape)}. Save one image [H, W] in each file.")
    layers = array if array.shape[2] <= 4 else np.moveaxis(array, 0, 2)
    shape, count = layers.shape[:2], layers.shape[2]
    glimpse = layers[:: 1 + shape[0] // 256, :: 1 + shape[1] // 256]
    if (
        band is None
        and count == 2
        and array.dtype.kind in "if"
        and _centred(glimpse[..., 0])
        and _centred(glimpse[..., 1])
    ):
        return Source(kind, shape, lambda r, c: layers[r, c, 0] + 1j * layers[r, c, 1].astype(np.float32))
    if band is None and count >= 3 and (array.dtype == np.uint8 or (glimpse[..., :3] == glimpse[..., :1]).all()):
        return Source(kind, shape, lambda r, c: to_grey(layers[r, c, :3], notes), notes=notes)
    index = band_index(band, count, notes)
    return Source(kind, shape, lambda r, c: layers[r, c, index], count, notes=notes)


def _centred(values: np.ndarray) -> bool:
    """Whether values fall evenly on both sides of zero, as real and imaginary parts do and decibels do not."""
    return 0.35 < (values < 0).sum() / max(1, (values < 0).sum() + (values > 0).sum()) < 0.65
