"""The band and the scale that a model was trained with, by which it reads a file unless the user says otherwise.

Both are subclasses of ``str``, so they can be passed wherever a user's choice can. Unlike that choice, they give way
to what a file says of itself.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.io.bands import POLARISATIONS, polarisation_in
from sartorch.io.source import BandChoice, Source


class LearntBand(str):
    """A model's band. A file's only band stands for it, unless that is known to be another polarisation."""

    def may_be(self, source: Source, path: Path) -> bool:
        """Return whether a file that has no band of this name has a single one that may be it."""
        own = polarisation_in(source.band_name) or polarisation_in(path.stem)
        is_single = source.bands == 1 or len(source.radar_bands()) == 1
        return is_single and (own in ("", self) or self not in POLARISATIONS)


class LearntScale(str):
    """A model's scale, which holds for files that are stored as its training files were.

    Attributes:
        stored_as: ``storage_of`` those files, or None if that is not known.
    """

    stored_as: str | None = None

    def holds_for(self, source: Source, sample: np.ndarray) -> bool:
        """Return whether a file with these values is on this scale. One that is mostly negative is plainly dB."""
        if self != "db" and sample.dtype.kind in "if" and np.mean(sample < 0) > 0.75:
            return False
        return storage_of(source, sample) == self.stored_as if self.stored_as else source.scale is None


def storage_of(source: Source, sample: np.ndarray) -> str:
    """Describe how a file stores its values: their type, and the scale that it states for them."""
    kind = "bytes" if sample.itemsize == 1 else {"f": "floats", "c": "complex"}.get(sample.dtype.kind, "integers")
    stated = source.scale or ("power" if source.named_power else None)
    return f"{kind} of {stated}" if stated else kind


def as_learnt(notes: Mapping[str, Any], band: BandChoice, scale: str) -> tuple[BandChoice, str]:
    """Return the user's band and scale or, where they gave none, those in a model's notes. ``all`` is no one band."""
    notes = {**notes.get("source", {}).get("data", {}), **notes}  # where the first models have them
    if band is None and notes.get("band") is not None:
        name = str(notes["band"])
        band = LearntBand(name.upper() if name.upper() in POLARISATIONS else name)
    if scale == "auto" and notes.get("scale") not in (None, "auto"):
        scale = learnt = LearntScale(notes["scale"])
        learnt.stored_as = notes.get("stored_as")
    return None if band == "all" else band, scale
