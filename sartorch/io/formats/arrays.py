"""Arrays as images: in memory, and in NumPy's and MATLAB's files."""

import math
import struct
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import Band, source_of
from sartorch.io.source import (
    BandChoice,
    Format,
    Source,
    band_index,
    colour_bands,
    first_bytes,
    is_complex_part,
    require_room,
    starts_with,
    to_complex,
    to_grey,
)

MOST_CHANNELS = 4  # as in RGBA; a longer axis is a side of the image
_SAMPLE_SIDE = 256  # what the channels hold is judged from at most this many rows and columns

_MAX_VALUES = 1 << 31  # of one array
_MATLAB_TEXT = ("char", "cell")
_MATLAB_OTHER = ("struct", "object", "sparse", "function", "opaque", "function_handle", "string", "unknown")
_VERSION_4_HEADER = struct.Struct("5i")  # type, rows, columns, whether complex, and the length of the name

SAMPLE_IMAGE = "complex_img"
_SAMPLE_FIELDS = {"target_name": "label", "azimuth": "azimuth", "elevation": "depression"}


def from_array(format_name: str, array: np.ndarray, band: BandChoice) -> Source:
    """Return an array as a ``Source``. It is real or complex ``[H, W]``, perhaps with a few channels first or last."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"it holds values of type {array.dtype}. Save the image as numbers.")
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim == 2:
        band_index(band, 1, [])  # refuses any other band
        return Source(format_name, array.shape, lambda rows, columns: array[rows, columns])
    if array.ndim != 3 or min(array.shape[0], array.shape[-1]) > MOST_CHANNELS:
        raise InputError(
            f"it holds an array of shape {list(array.shape)}. For a stack of labelled chips, give its folder. "
            "Otherwise save one image [H, W] in each file."
        )
    return _from_channels(format_name, array if array.shape[-1] <= MOST_CHANNELS else np.moveaxis(array, 0, -1), band)


def _from_channels(name: str, array: np.ndarray, band: BandChoice) -> Source:
    """Read ``[H, W, C]`` as real and imaginary parts, as colours, or else as bands to choose from."""
    height, width, channels = array.shape
    shape = (height, width)
    sample = array[:: 1 + height // _SAMPLE_SIDE, :: 1 + width // _SAMPLE_SIDE]
    if band is None and channels == 2 and is_complex_part(sample[..., 0]) and is_complex_part(sample[..., 1]):
        return Source(name, shape, lambda rows, columns: to_complex(array[rows, columns, 0], array[rows, columns, 1]))
    if band is None and channels >= 3 and (array.dtype == np.uint8 or (sample[..., :3] == sample[..., :1]).all()):
        notes: list[str] = []
        grey = Source(name, shape, lambda rows, columns: to_grey(array[rows, columns, :3], notes), notes=notes)
        grey.radar_bands = lambda: colour_bands(array[..., :3])
        return grey

    def read(channel: int, rows: slice, columns: slice) -> np.ndarray:
        return array[rows, columns, channel]

    return source_of(name, [Band("", shape, partial(read, each)) for each in range(channels)], band)


class Variable(NamedTuple):
    """An array in a ``.npy``, ``.npz`` or ``.mat`` file, described before it is loaded."""

    name: str
    shape: tuple[int, ...]
    is_numeric: bool  #: else it holds text
    reader: Callable[[], np.ndarray]

    def load(self) -> np.ndarray:
        """Load the array's values. MATLAB's text comes as an array of strings."""
        if math.prod(self.shape) > _MAX_VALUES:
            raise InputError(f"its array {self.name} has over {_MAX_VALUES:,} values. Save it in several files.")
        return self.reader()


def variables_in(path: Path) -> list[Variable]:
    """List a file's arrays of numbers or text without loading them. Nothing is ever unpickled."""
    start = first_bytes(path, len(b"MATLAB 7.3"))
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            return [_numpy_variable(path.stem, file, path.stat().st_size, partial(np.load, path, mmap_mode="r"))]
    if start.startswith(b"PK"):
        return _in_npz(path)
    return _in_hdf5(path) if start == b"MATLAB 7.3" or start.startswith(b"\x89HDF") else _in_older_mat(path)


def _numpy_variable(name: str, file: Any, size: int, reader: Callable[[], np.ndarray]) -> Variable:
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    shape, _, dtype = (formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"its array {name} holds Python objects, which could run code. Save numbers or strings.")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"it is truncated: its array {name} has the shape {shape}, in {size:,} bytes. Copy it again.")
    return Variable(name, shape, dtype.kind in "biufc", reader)


def _in_npz(path: Path) -> list[Variable]:
    def read(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                name = member.filename.removesuffix(".npy")
                variables.append(_numpy_variable(name, file, member.file_size, partial(read, member.filename)))
    return variables


def _in_older_mat(path: Path) -> list[Variable]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> np.ndarray:
        values = loadmat(path, variable_names=[name])[name]
        if values.dtype.hasobject:  # cells
            return np.array(["".join(map(str, np.ravel(cell))) for cell in values.flat]).reshape(values.shape)
        return values

    may_be_compressed = first_bytes(path, len(b"MATLAB")) == b"MATLAB"  # version 4 is not, and has no signature
    most = math.inf if may_be_compressed else path.stat().st_size
    listed = [(name, shape, kind) for name, shape, kind in whosmat(path) if kind not in _MATLAB_OTHER]
    if any(math.prod(shape) > most for _, shape, _ in listed):
        raise InputError("it is truncated. Copy it again.")
    return [Variable(name, shape, kind not in _MATLAB_TEXT, partial(read, name)) for name, shape, kind in listed]


def _in_hdf5(path: Path) -> list[Variable]:
    """List the arrays of a MATLAB 7.3 file, which stores each with its axes reversed, and text as numbers."""
    import h5py

    def kind_of(array: Any) -> str:
        return bytes(array.attrs.get("MATLAB_class", b"")).decode()

    def rows_of_text(codes: np.ndarray) -> list[str]:
        return ["".join(map(chr, row)) for row in np.atleast_2d(codes.T)]

    def read(name: str) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            values = file[name][()]
            if kind_of(file[name]) == "char":
                return np.array(rows_of_text(values))
            if kind_of(file[name]) == "cell":
                return np.array(["".join(rows_of_text(file[cell][()])) for cell in values.T.flat])
        return (values["real"] + 1j * values["imag"] if values.dtype.names else values).T

    variables = []
    with h5py.File(path, "r", locking=False) as file:
        for name, array in file.items():
            if isinstance(array, h5py.Dataset) and kind_of(array) not in _MATLAB_OTHER:
                shape = array.shape[:0:-1] if kind_of(array) == "char" else array.shape[::-1]
                variables.append(Variable(name, shape, kind_of(array) not in _MATLAB_TEXT, partial(read, name)))
    return variables


def open_npy(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a ``.npy`` by mapping it, which checks its header against its length and never unpickles."""
    return from_array("NumPy", np.load(path, mmap_mode="r", allow_pickle=False), band)


def open_mat(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Open a ``.mat`` file's ``complex_img``, or else its only image."""
    images = {each.name: each for each in variables_in(path) if _is_image(each)}
    if len(images) != 1 and SAMPLE_IMAGE not in images:
        found = f"several images ({', '.join(images)})" if images else "no image"
        raise InputError(f"it holds {found}. Save one image in it, or name the right one {SAMPLE_IMAGE}.")
    variable = images.get(SAMPLE_IMAGE) or next(iter(images.values()))
    require_room(math.prod(variable.shape))
    source = from_array("MATLAB", variable.load(), band)
    source.metadata = describe_mat(path)
    return source


def describe_mat(path: Path) -> dict[str, Any]:
    """Return the label and angles that a ``.mat`` file keeps beside its image, as SAMPLE's do."""
    variables = {each.name: each for each in variables_in(path)}
    found: dict[str, Any] = {}
    for name, field in _SAMPLE_FIELDS.items():
        if name in variables and not _is_image(variables[name]) and (values := variables[name].load()).size == 1:
            found[field] = str(values.item()).strip() if field == "label" else float(values.item())
    if "azimuth" in found and SAMPLE_IMAGE in variables:
        found["azimuth"] = from_sample_azimuth(found["azimuth"])
    return found


def from_sample_azimuth(degrees: float) -> float:
    """Convert SAMPLE's azimuth to degrees clockwise from up.

    SAMPLE's chips are MSTAR's with rows and columns swapped, and keep MSTAR's angles.
    """
    return round((90 - degrees) % 360, 6)


def _is_image(variable: Variable) -> bool:
    """Return whether an array has numbers in rows and columns. MATLAB gives scalars and vectors two axes too."""
    return variable.is_numeric and sum(side > 1 for side in variable.shape) >= 2


def _is_mat(path: Path, start: bytes) -> bool:
    """Return whether a file is MATLAB's. Version 4 has no signature, and is known by its suffix and a sound header."""
    if path.suffix.lower() == ".mat" and len(start) >= _VERSION_4_HEADER.size:
        for order, machine in (("<", 0), (">", 1000)):
            kind, rows, columns, is_complex, name_length = struct.unpack_from(order + _VERSION_4_HEADER.format, start)
            if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and is_complex in (0, 1) and 0 < name_length < 256:
                return True
    return start.startswith(b"MATLAB")


def _describe_chip(path: Path) -> dict[str, Any]:
    return describe_mat(path) | {"synthetic": "synth" in path.parts}


NPY = Format(".npy", starts_with(b"\x93NUMPY"), open_npy, (".npy",))
MATLAB = Format(".mat", _is_mat, open_mat, (".mat",), describe=_describe_chip)
