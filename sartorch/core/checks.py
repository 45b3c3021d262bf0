"""Checks of settings and data, each with a message that names what was expected and what came."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.core.transfer import tensor_on
from sartorch.errors import InputError

# Far above any size in use: they turn a slip of the keyboard into a message, where it would exhaust the memory.
MAX_WINDOW = 1023  #: the side of a filter's window
MAX_SIDE = 4096  #: the side of a chip or a grid
MAX_CHANNELS = 2048  #: of a convolution
MAX_COUNT = 1000  #: of repeats, folds, bins, directions, scales and processes
RESOLUTIONS = (1e-3, 1e5)  #: the least and the most metres a pixel
MAX_METRES = 1e6  #: a distance within a scene


def check_int(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return ``value``, which must be an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, got {value!r}.")
    return int(value)


def check_odd(name: str, value: Any) -> int:
    """Return ``value``, which must be the side of a window that has a centre pixel."""
    if check_int(name, value, most=MAX_WINDOW) % 2 == 0:
        raise InputError(f"{name} must be odd, so that the window has a centre, got {value}.")
    return int(value)


def check_float(name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()") -> float:
    """Return ``value``, which must lie between ``low`` and ``high``. A square bracket in ``ends`` admits that end."""
    opening, closing = ends[0], ends[1]
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        above_low = x >= low if opening == "[" else x > low
        below_high = x <= high if closing == "]" else x < high
        if above_low and below_high:
            return x
    raise InputError(f"{name} must be a number in {opening}{low:g}, {high:g}{closing}, got {value!r}.")


def check_resolution(value: Any) -> float:
    """Return ``value``, which must be a plausible side of a pixel in metres."""
    return check_float("resolution", value, *RESOLUTIONS, "[]")


def check_choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value``, which must be among ``options``."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; got {value!r}.")
    return value


def check_size(name: str, value: Any) -> tuple[int, int]:
    """Return ``(height, width)`` from one side, or from a height and a width."""
    several = isinstance(value, Collection) and not isinstance(value, str)
    sides = list(value) if several else [value, value]
    if len(sides) != 2:
        raise InputError(f"{name} must be one number or [height, width], got {value!r}.")
    height, width = (check_int(name, side, most=MAX_SIDE) for side in sides)
    return height, width


def check_pair(name: str, values: Any, most: float = math.inf) -> tuple[float, float]:
    """Return ``values``, which must be two positive numbers of at most ``most``."""
    if not isinstance(values, Sequence) or len(values) != 2:
        raise InputError(f"{name} must be a list of two numbers, got {values!r}.")
    first, second = (check_float(name, value, 0, most, "(]") for value in values)
    return first, second


def as_tensor(values: Any) -> Tensor:
    """Return a tensor as it is, and anything that NumPy reads as a tensor on the CPU."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":  # boolean, integer, unsigned, float, complex
        raise InputError(f"Expected numbers, got values of type {array.dtype}. Read files with sartorch.io.read_image.")
    native_order = array.dtype.newbyteorder("=")
    shareable = np.require(array, native_order, ["C_CONTIGUOUS", "WRITEABLE"])  # a copy only if torch needs one
    return torch.from_numpy(shareable)


def exporting() -> bool:
    """Tell whether ``torch.export`` is tracing this call, so that no branch may depend on a size or a value."""
    if not torch.jit.is_scripting():
        return torch.compiler.is_exporting()
    return False


def is_traced() -> bool:
    """Tell whether this call runs under ``torch.compile``, an export, or a transform such as ``torch.vmap``.

    A shortcut that depends on a value or on the batch's size must not be taken then.
    """
    if not torch.jit.is_scripting():
        # Torch has no public way to ask for the transforms.
        return torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    return False


def is_plain(x: Tensor) -> bool:
    """Tell whether ``x`` is an ordinary tensor on the CPU that nothing records or traces, so that NumPy may take it."""
    is_learnt = x.requires_grad and torch.is_grad_enabled()
    return is_eager(x) and x.is_cpu and not is_learnt


def is_eager(x: Tensor) -> bool:
    """Tell whether ``x`` is an ordinary tensor on any device, outside compilation, tracing, autocast and vmap."""
    return not is_traced() and type(x) is Tensor and not torch.is_autocast_enabled("cpu")


def as_real(x: Tensor) -> Tensor:
    """Convert to float32, unless the values are float64. Complex samples become their amplitude."""
    if x.is_complex():
        x = x.abs()
    return x if x.dtype == torch.float64 else x.float()


def with_precision_of(x: Tensor, like: Tensor) -> Tensor:
    """Convert real or complex values to the precision of the real ``like``."""
    if x.is_complex():
        return x.to(torch.complex128 if like.dtype == torch.float64 else torch.complex64)
    return x.to(like.dtype)


def is_finite(x: Tensor) -> bool:
    """Tell whether ``x`` holds no NaN and no infinity."""
    return not (x.is_floating_point() or x.is_complex()) or sum_is_finite(x) or bool(x.isfinite().all())


def sum_is_finite(x: Tensor) -> bool:
    """Tell whether ``x`` is finite and far from overflowing. Unlike ``isfinite``, the sum needs no copy."""
    return bool(x.sum().isfinite())


def require_finite(x: Tensor, what: str) -> None:
    """Refuse a batch that holds NaN or infinity, naming the first such sample."""
    if is_finite(x):
        return
    bad = (~x.isfinite()).reshape(len(x), -1).any(1).nonzero()
    raise InputError(
        f"{what} holds NaN or infinite values in {len(bad)} of {len(x)} samples, first at index {int(bad[0])}. "
        "Leave those samples out, or fill the values."
    )


def require_no_overflow(products: Tensor) -> None:
    """Refuse a matrix of the data's products that went past the range of its type."""
    if not sum_is_finite(products):
        raise InputError("The data's products overflow. Scale the samples first, for instance with UnitNorm.")


def one_for_each(values: Any, count: int, name: str) -> list[Any]:
    """Return a tensor, an array or a sequence as a list, which must have a value for each of ``count`` samples."""
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    if len(listed) != count:
        raise InputError(f"Got {count} samples and {len(listed)} {name}s. Give one {name} for each sample.")
    return listed


def labels_or_none(y: Any, count: int) -> list[Any]:
    """Return the labels as a list, with None for each that is missing: an empty name, NaN, or pandas' NA."""
    return [
        None if str(value) in ("", "<NA>") or (isinstance(value, Real) and math.isnan(value)) else value
        for value in one_for_each(y, count, "label")
    ]


def classes_of(labels: list[Any]) -> list[Any]:
    """Return the distinct labels, sorted. They must be all names or all whole numbers."""
    if all(isinstance(label, Real) and float(label).is_integer() for label in labels):
        return sorted(set(map(int, labels)))
    if not all(isinstance(label, str) for label in labels):
        raise InputError(f"Labels must be all names or all whole numbers, got values such as {labels[0]!r}.")
    return sorted(set(labels))


def encode_labels(y: Any, count: int, device: torch.device) -> tuple[Tensor, list[Any]]:
    """Return each label's position among the sorted distinct labels, and those labels."""
    labels = one_for_each(y, count, "label")
    classes = classes_of(labels)
    position = {label: index for index, label in enumerate(classes)}
    return tensor_on(device, [position[label] for label in labels]), classes
