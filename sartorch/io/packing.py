"""From stored values to physical ones, as a file's own attributes say: CF's, GDAL's or SNAP's."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError


class Packing(NamedTuple):
    """A physical value is ``stored × gain + offset``, or ten to that power."""

    gain: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()  #: the stored values that mark no data
    valid: tuple[float, float] = (-math.inf, math.inf)  #: as do those outside this range
    is_log10: bool = False

    def is_scaled(self) -> bool:
        return self.gain != 1 or self.offset != 0

    def unpack(self, stored: np.ndarray, has_data: np.ndarray | None = None) -> np.ndarray:
        """NaN where there is no data. Values that need no change keep their type."""
        marks = [] if has_data is None else [has_data]
        values = stored
        with np.errstate(over="ignore"):
            marks += [stored != fill for fill in self.fills]
            if any(map(math.isfinite, self.valid)) and stored.dtype.kind != "c":
                marks += [stored >= self.valid[0], stored <= self.valid[1]]
            if self.is_scaled():
                values = values * np.float32(self.gain) + np.float32(self.offset)
            if self.is_log10:
                values = np.power(np.float32(10), values)
        return with_gaps(values, np.logical_and.reduce(marks) if marks else None)


def with_gaps(values: np.ndarray, has_data: np.ndarray | None) -> np.ndarray:
    """NaN where there is no data. Values without gaps keep their type."""
    return values if has_data is None or has_data.all() else np.where(has_data, values, np.float32("nan"))


def cf_packing(attributes: Mapping[str, Any], dtype: np.dtype) -> Packing:
    """By the CF conventions, sections 2.5.1 and 8.1, for values that are stored as ``dtype``."""

    def numbers(name: str, *default: float) -> list[float]:
        return _numbers(name, attributes[name]) if name in attributes else list(default)

    gain, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
    limits = numbers("valid_range") or numbers("valid_min", -math.inf) + numbers("valid_max", math.inf)
    stated = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    if dtype.kind in "iu" and gain != 0 and any(map(_is_floating, stated)):  # of the type of the physical values
        limits = sorted((limit - offset) / gain for limit in limits)
    fills = numbers("_FillValue") + numbers("missing_value")
    if dtype.kind == "u":  # with `_Unsigned`, the attributes are of the signed type
        limits[-1], *fills = (value % 256**dtype.itemsize if value < 0 else value for value in (limits[-1], *fills))
    return Packing(gain, offset, tuple(fills), (limits[0], limits[-1]))


def _numbers(name: str, attribute: Any) -> list[float]:
    """From a number, an array, or text as GDAL gives either."""
    text = attribute.decode(errors="replace") if isinstance(attribute, bytes) else attribute
    try:
        words = re.split(r"[\s,]+", text.strip("{}[] ")) if isinstance(text, str) else np.ravel(text).real
        return [float(word) for word in words]
    except (TypeError, ValueError):
        raise InputError(f"its {name} is {attribute!r}, which is not a number. Correct that attribute.") from None


def _is_floating(attribute: Any) -> bool:
    return "." in attribute if isinstance(attribute, str) else np.asarray(attribute).dtype.kind == "f"
