"""The named arrays of a ``.npy``, ``.npz`` or ``.mat`` file, each described before it is loaded."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError

_MOST_VALUES = 1 << 31  # of one array
_MATLAB_TEXT = ("char", "cell")
_MATLAB_OTHER = ("struct", "object", "sparse", "function", "opaque", "function_handle", "string", "unknown")
_VERSION_4_HEADER = struct.Struct("5i")  # type, rows, columns, whether complex, and the length of the name


class Variable(NamedTuple):
    """An array in a file."""

    name: str
    shape: tuple[int, ...]
    is_numeric: bool  #: else it holds text
    reader: Callable[[], np.ndarray]

    def load(self) -> np.ndarray:
        """Its values. MATLAB's text comes as an array of strings."""
        if math.prod(self.shape) > _MOST_VALUES:
            raise InputError(f"its array {self.name} has over {_MOST_VALUES:,} values. Save it in several files.")
        return self.reader()


def variables_in(path: Path) -> list[Variable]:
    """Those that hold numbers or text. Nothing is ever unpickled."""
    with path.open("rb") as file:
        start = file.read(len(b"MATLAB 7.3"))
    if start.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            return [_numpy_variable(path.stem, file, path.stat().st_size, partial(np.load, path, mmap_mode="r"))]
    if start.startswith(b"PK"):
        return _in_npz(path)
    return _in_hdf5(path) if start == b"MATLAB 7.3" or start.startswith(b"\x89HDF") else _in_older_mat(path)


def is_version_4_mat(start: bytes) -> bool:
    """Whether a file's first bytes can be such a file's. It has no signature."""
    if len(start) < _VERSION_4_HEADER.size:
        return False
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, is_complex, name_length = struct.unpack_from(order + _VERSION_4_HEADER.format, start)
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and is_complex in (0, 1) and 0 < name_length < 256:
            return True
    return False


def _numpy_variable(name: str, file: Any, size: int, reader: Callable[[], np.ndarray]) -> Variable:
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    shape, _, dtype = (formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"its array {name} holds Python objects, which could run code. Save numbers or strings.")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > size:
        raise InputError(
            f"it is truncated: its array {name} has the shape {list(shape)}, in {size:,} bytes. Copy it again."
        )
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

    with path.open("rb") as file:
        most = (
            math.inf if file.read(len(b"MATLAB")) == b"MATLAB" else path.stat().st_size
        )  # version 4 is not compressed
    listed = [(name, shape, kind) for name, shape, kind in whosmat(path) if kind not in _MATLAB_OTHER]
    if any(math.prod(shape) > most for _, shape, _ in listed):
        raise InputError("it is truncated. Copy it again.")
    return [Variable(name, shape, kind not in _MATLAB_TEXT, partial(read, name)) for name, shape, kind in listed]


def _in_hdf5(path: Path) -> list[Variable]:
    """MATLAB 7.3 stores each array with its axes reversed, and text as numbers."""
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
