"""A file's bands: what their names say, which of them are radar images, and which were acquired together."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io import source
from sartorch.io.source import Acquisition, BandChoice, Source
from sartorch.io.times import time_in

_SAMPLE_SIDE = 256
_MAX_BANDS = 4096
_MAX_POLARISATIONS = 4  # more bands without names are something else, such as dates
_MIN_ROUGHNESS = 0.05  # of neighbours' difference over the spread; speckle has about 0.7, and a ramp under 0.01
_SCALE_OF_UNIT = {
    **dict.fromkeys(["db", "decibel", "decibels", "intensity_db", "amplitude_db"], "db"),
    **dict.fromkeys(["intensity", "power", "m2/m2", "m^2/m^2", "m2 m-2"], "power"),
    "amplitude": "amplitude",
}

POLARISATIONS = ("VV", "VH", "HH", "HV")
_POLARISATION = re.compile(r"(?<![a-z])([hv]{2})\1?(?![a-z])", re.IGNORECASE)  # covariance terms repeat it: HVHV
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")  # also within incidenceAngle
_AUXILIARY_WORDS = {
    *("angle", "incidence", "inc", "theta", "phase", "coherence", "coh", "noise", "lut", "quality"),
    *("lat", "latitude", "lon", "longitude", "elevation", "height", "dem", "bathymetry", "mask", "owi", "layover"),
    *("ratio", "rvi", "ndpi", "datamask", "shadow", "valid", "flags"),
}
_RATIO = re.compile(r"(?<![a-z])([hv]{2})(?:[\W_]*|_?(?:over|div|minus)_?)(?!\1)[hv]{2}(?![a-z])", re.IGNORECASE)
_POWER = re.compile(r"(sigma|gamma|beta)[\W_]?(0|nought|naught)|intensity", re.IGNORECASE)
_REAL_PART = re.compile(r"(?<![a-z])(i|re|real)(?![a-z])", re.IGNORECASE)
_IMAGINARY_WORDS = {"i": ["q"], "re": ["im"], "real": ["imag", "imaginary"]}


class Band(NamedTuple):
    """One band of a file, as its format's reader describes it."""

    name: str  #: empty if it has none
    shape: tuple[int, int]
    read: Callable[[slice, slice], np.ndarray]  #: a window's physical values, NaN where the file marks no data
    unit: str = ""
    time: str = ""  #: in UTC, where the format gives each band its own
    choice: int | str = 0  #: what the user would give to get it, which ``source_of`` fills in

    def acquired(self) -> str:
        """Return the band's time, or else the time or the date in its name; empty if there is neither."""
        return self.time or time_in(self.name)

    def sample(self) -> np.ndarray:
        """Read a square in the middle, from which to judge what the band holds."""
        halves = [slice(max(0, side - _SAMPLE_SIDE) // 2, min(side, (side + _SAMPLE_SIDE) // 2)) for side in self.shape]
        return self.read(*halves)


def source_of(format_name: str, bands: Sequence[Band], band: BandChoice) -> Source:
    """Return the band that is asked for as a ``Source``; by default, the first radar image among the bands."""
    if len(bands) > _MAX_BANDS:
        raise InputError(f"it has {len(bands):,} bands, and the limit is {_MAX_BANDS:,}. Save it in several files.")
    images = [] if isinstance(band, int) else _images(bands)
    if isinstance(band, int):
        chosen = bands[source.band_index(band, len(bands), [])]
    else:
        chosen = images[0] if band is None else _named(band, images, bands)
    named_scale = "db" if words_in(chosen.name.lower())[-1:] == ["db"] else None  # as Sigma0_VV_db
    of_polarisation = [each for each in images if band is None or polarisation_in(each.name) == str(band).upper()]
    return Source(
        format=format_name,
        shape=chosen.shape,
        pixels=chosen.read,
        bands=len(bands),
        scale=_SCALE_OF_UNIT.get(chosen.unit.strip().lower(), named_scale),
        notes=[source.default_band_note(chosen.choice, len(bands))] if band is None and len(images) > 1 else [],
        band_names=[each.name for each in bands] if any(each.name for each in bands) else [],
        band_name=chosen.name,
        named_power=_names_power(chosen.name),
        metadata={"time": chosen.acquired()} if chosen.acquired() else {},
        acquisitions=lambda: _acquisitions(of_polarisation),
        radar_bands=lambda: _labels([image for image in images if image.shape == chosen.shape]),
    )


def _labels(images: list[Band]) -> list[str]:
    """Return the shortest labels that tell images apart: their polarisations, else their names, else their numbers."""
    names = [image.name for image in images]
    for labels in (list(map(polarisation_in, names)), names):
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return [str(image.choice) for image in images]


def _images(bands: Sequence[Band]) -> list[Band]:
    """Return the radar images among bands, with complex parts joined. Auxiliary bands count only if all are such."""
    images = _unnamed_pairs(bands) or _with_named_pairs(bands)
    radar = [image for image in images if not is_auxiliary(image.name)]
    return sorted(radar, key=lambda image: not polarisation_in(image.name)) or images


def _with_named_pairs(bands: Sequence[Band]) -> list[Band]:
    """Number the bands, and join those that are named as parts of one image: ``i_VV`` and ``q_VV`` become ``VV``."""
    numbered = [band._replace(choice=number) for number, band in enumerate(bands, 1)]
    by_name = {band.name.lower(): band for band in numbered}
    images, imaginary_parts = [], []
    for band in numbered:
        partners = [by_name[name] for name in _imaginary_names(band.name) if name in by_name]
        if partners and partners[0].shape == band.shape:
            name = _REAL_PART.sub("", band.name, count=1).strip("_- ") or f"{band.name}+{partners[0].name}"
            images.append(_joined(name, band, partners[0]))
            imaginary_parts.append(partners[0])
        else:
            images.append(band)
    return [image for image in images if image not in imaginary_parts]


def _unnamed_pairs(bands: Sequence[Band]) -> list[Band]:
    """Join the bands in pairs, if their names tell nothing and their values are those of complex parts."""
    if len(bands) % 2 or len(bands) > 2 * _MAX_POLARISATIONS or len({band.shape for band in bands}) > 1:
        return []
    have_names = any(polarisation_in(band.name) or _imaginary_names(band.name) for band in bands)
    if have_names or not all(source.is_complex_part(band.sample()) for band in bands):
        return []
    return [_joined(f"{first + 1}+{first + 2}", bands[first], bands[first + 1]) for first in range(0, len(bands), 2)]


def _joined(name: str, real: Band, imaginary: Band) -> Band:
    """Join a real and an imaginary part into one complex band.

    A pixel has no data only if both its parts have none: where 0 marks that, one part alone is often 0.
    """

    def read(rows: slice, columns: slice) -> np.ndarray:
        parts = [part.read(rows, columns) for part in (real, imaginary)]
        missing = [np.isnan(part) for part in parts]
        values = source.to_complex(*(np.where(gaps, 0, part) for gaps, part in zip(missing, parts, strict=True)))
        values[np.logical_and(*missing)] = np.nan
        return values

    return Band(name, real.shape, read, "amplitude", real.time, name)


def _named(wanted: str, images: list[Band], bands: Sequence[Band]) -> Band:
    """Return the image of this name or, failing that, the first of this polarisation."""

    def has_name(band: Band) -> bool:  # with or without the groups that HDF5 puts before it
        return wanted.lower() in (band.name.lower(), band.name.lower().rpartition("/")[2])

    of_polarisation = [image for image in images if polarisation_in(image.name) == wanted.upper()]
    if matches := [*filter(has_name, images), *of_polarisation]:
        return matches[0]
    if not any(band.name for band in bands):
        source.band_index(wanted, len(bands), [])  # refuses a name
    fault = "is not a radar image" if any(map(has_name, bands)) else "is not in it"
    offered = ", ".join(image.name or str(image.choice) for image in images)
    raise InputError(f"band {wanted} {fault}. Give one of {offered}.")


def _acquisitions(images: list[Band]) -> list[Acquisition]:
    """Group images by date, in the file's order. Those of another size than the first are left out."""
    by_time = defaultdict(list)
    for image in images:
        if image.shape == images[0].shape:
            by_time[image.acquired()].append(image)
    return [
        Acquisition(time, [image.choice for image in together])
        for time, group in by_time.items()
        for together in _by_polarisation(group) or _by_content(group)
    ]


def _by_polarisation(images: list[Band]) -> list[list[Band]]:
    """Group images so that each group has one of each polarisation.

    An image whose name differs from an earlier one's by a number at most, as ``2_VV`` and ``1_VV``, is a new date's.
    """
    kinds: dict[str, str] = {}
    dates: Counter[str] = Counter()
    groups = defaultdict(list)
    for image in images:
        polarisation = polarisation_in(image.name)
        kind = re.sub(r"\d+|mst|slv", "", image.name)  # SNAP marks a stack's first date, and its others
        if polarisation and kinds.setdefault(polarisation, kind) == kind:
            groups[dates[polarisation]].append(image)
            dates[polarisation] += 1
    return list(groups.values())


def _by_content(images: list[Band]) -> list[list[Band]]:
    """Group images that name no polarisation: a few with speckle are taken for polarisations, and more for dates."""
    if len(images) == 1:
        return [images]
    radar = list(filter(_has_speckle, images))
    if len(radar) > _MAX_POLARISATIONS:
        return [[image] for image in radar]
    kept: list[Band] = []
    for image in radar:
        if not any(_is_ratio(image, *pair) for pair in permutations(kept, 2)):
            kept.append(image)
    return [kept] if kept else []


def is_smooth(band: Band) -> bool:
    """Return whether a band is a smooth table of values, and so no radar image. A blank one may be either."""
    return bool(np.nan_to_num(_real_sample(band)).any()) and not _has_speckle(band)


def _has_speckle(band: Band) -> bool:
    values = _real_sample(band)
    steps = np.abs(np.diff(values))
    steps = steps[np.isfinite(steps) & (values[:, 1:] != 0)]
    if steps.size == 0:
        return not np.isfinite(values).any()  # nothing is known of it, or it is blank
    low, high = np.nanpercentile(values, [25, 75])
    return bool(np.median(steps) > _MIN_ROUGHNESS * (high - low))


def _is_ratio(band: Band, numerator: Band, denominator: Band) -> bool:
    """Return whether a band rises with the ratio of two others, as RVI does too. In dB that is their difference."""
    from scipy.stats import spearmanr

    values = np.stack([_real_sample(each).ravel() for each in (band, numerator, denominator)])
    own, above, below = values[:, (np.isfinite(values) & (values != 0)).all(0)]
    ratios = [ratio for ratio in (above / below, above - below) if len(own) >= 100 and np.ptp(ratio) * np.ptp(own) > 0]
    return any(spearmanr(own, ratio).statistic > 0.98 > spearmanr(above, ratio).statistic for ratio in ratios)


def _real_sample(band: Band) -> np.ndarray:
    values = band.sample()
    return np.abs(values) if values.dtype.kind == "c" else values.astype(np.float64)


def polarisation_in(name: str) -> str:
    """Return the polarisation in a name, such as ``VH``; empty if it has none."""
    match = _POLARISATION.search(name)
    return match[1].upper() if match else ""


def without_polarisation(name: str) -> str:
    """Return a name without its polarisation, which is what the other polarisations of the image share."""
    return _POLARISATION.sub("", name)


def with_polarisation(name: str, own: str, other: str) -> str:
    """Return a name with the ``other`` polarisation in place of its ``own``, in the same case."""

    def swapped(match: re.Match[str]) -> str:
        if match[1].upper() != own:
            return match[0]
        return (other.lower() if match[1].islower() else other) * (len(match[0]) // 2)

    return _POLARISATION.sub(swapped, name)


def is_auxiliary(name: str) -> bool:
    """Return whether a name is that of auxiliary data, such as angles, heights, a mask or a ratio of polarisations."""
    return bool(auxiliary_words(name)) or bool(_RATIO.search(name))


def auxiliary_words(name: str) -> set[str]:
    """Return the words of a name that mark auxiliary data."""
    return _AUXILIARY_WORDS.intersection(words_in(name))


def scale_in(name: str) -> str | None:
    """Return the scale that the name of a band or a file suggests, or None."""
    words = set(words_in(name.lower()))
    if "db" in words:
        return "db"
    if words & {"amplitude", "amp", "magnitude"}:
        return "amplitude"
    return "power" if words & {"power", "pwr", "hhhh", "hvhv", "vhvh", "vvvv"} or _names_power(name) else None


def _names_power(name: str) -> bool:
    """Return whether a name is that of backscatter as power, as ``Sigma0_VV`` is."""
    return bool(_POWER.search(name)) and {"db", "amplitude"}.isdisjoint(words_in(name.lower()))


def _imaginary_names(name: str) -> list[str]:
    """Return the names, in lower case, that a real part's imaginary part may have: ``q_vv`` for ``i_VV``."""
    match = _REAL_PART.search(name)
    return [_REAL_PART.sub(word, name, count=1).lower() for word in _IMAGINARY_WORDS[match[1].lower()]] if match else []


def words_in(name: str) -> list[str]:
    """Split a name into its words, in lower case."""
    return [word.lower() for word in _WORD.findall(name)]
