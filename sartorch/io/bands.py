"""A file's bands: which of them are radar images, and which one is read."""

from collections.abc import Sequence

import numpy as np

from sartorch.errors import InputError
from sartorch.io import band_names
from sartorch.io.acquisitions import MOST_POLARISATIONS, acquisitions_of
from sartorch.io.band import Band, Choice, glimpse
from sartorch.io.source import BandChoice, Source, band_index, default_band_note, is_complex_part, to_complex

_SCALE_OF_UNIT = {
    **dict.fromkeys(["db", "decibel", "decibels", "intensity_db", "amplitude_db"], "db"),
    **dict.fromkeys(["intensity", "power", "m2/m2", "m^2/m^2", "m2 m-2"], "power"),
    "amplitude": "amplitude",
}
_MOST_BANDS = 4096


def source_of(format_name: str, bands: Sequence[Band], band: BandChoice) -> Source:
    """The band that is asked for. Without one, the first radar image among them."""
    if len(bands) > _MOST_BANDS:
        raise InputError(f"it has {len(bands):,} bands, and the limit is {_MOST_BANDS:,}. Save it in several files.")
    notes: list[str] = []
    images = [] if isinstance(band, int) else _images(bands)
    if isinstance(band, int):
        chosen = bands[band_index(band, len(bands), notes)]
    elif band is not None:
        chosen = _named(band, images, bands)
    else:
        chosen = images[0].band
        if len(images) > 1:
            notes.append(default_band_note(images[0].choice, len(bands)))
    named_scale = "db" if band_names.names_decibels(chosen.name) else None
    return Source(
        format=format_name,
        shape=chosen.shape,
        pixels=chosen.read,
        bands=len(bands),
        scale=_SCALE_OF_UNIT.get(chosen.unit.strip().lower(), named_scale),
        notes=notes,
        band_names=[each.name for each in bands] if any(each.name for each in bands) else [],
        band_name=chosen.name,
        named_power=band_names.names_power(chosen.name),
        metadata={"time": chosen.acquired()} if chosen.acquired() else {},
        acquisitions=lambda: acquisitions_of(_of_polarisation(images, band)),
        radar_bands=lambda: _labels([image for image in images if image.band.shape == chosen.shape]),
    )


def _labels(images: list[Choice]) -> list[str]:
    """The shortest that tell them apart: their polarisations, else their names, else their numbers."""
    names = [image.band.name for image in images]
    for labels in (list(map(band_names.polarisation_in, names)), names):
        if all(labels) and len(set(labels)) == len(labels):
            return labels
    return [str(image.choice) for image in images]


def _images(bands: Sequence[Band]) -> list[Choice]:
    """With complex parts joined, and without angles and the like unless there is nothing else."""
    images = _unnamed_pairs(bands) or _with_named_pairs(bands)
    radar = [image for image in images if not band_names.is_auxiliary(image.band.name)]
    return sorted(radar, key=lambda image: not band_names.polarisation_in(image.band.name)) or images


def _with_named_pairs(bands: Sequence[Band]) -> list[Choice]:
    by_name = {band.name.lower(): band for band in bands}
    images = []
    imaginary_parts = []
    for number, band in enumerate(bands, 1):
        partners = [by_name[name] for name in band_names.imaginary_names(band.name) if name in by_name]
        if partners and partners[0].shape == band.shape:
            name = band_names.complex_name(band.name) or f"{band.name}+{partners[0].name}"
            images.append(Choice(name, _joined(name, band, partners[0])))
            imaginary_parts.append(partners[0])
        else:
            images.append(Choice(number, band))
    return [image for image in images if image.band not in imaginary_parts]


def _unnamed_pairs(bands: Sequence[Band]) -> list[Choice]:
    """The bands two by two, if their names tell nothing and their values are those of complex parts."""
    if len(bands) % 2 or len(bands) > 2 * MOST_POLARISATIONS or len({band.shape for band in bands}) > 1:
        return []
    if any(band_names.polarisation_in(band.name) or band_names.imaginary_names(band.name) for band in bands):
        return []
    if not all(is_complex_part(glimpse(band)) for band in bands):
        return []
    names = {first: f"{first + 1}+{first + 2}" for first in range(0, len(bands), 2)}
    return [Choice(name, _joined(name, bands[first], bands[first + 1])) for first, name in names.items()]


def _joined(name: str, real: Band, imaginary: Band) -> Band:
    """A pixel has no data only if both its parts have none. Where 0 marks that, one part alone is often 0."""

    def read(rows: slice, columns: slice) -> np.ndarray:
        parts = [part.read(rows, columns) for part in (real, imaginary)]
        missing = [np.isnan(part) for part in parts]
        values = to_complex(*(np.where(gaps, 0, part) for gaps, part in zip(missing, parts, strict=True)))
        values[np.logical_and(*missing)] = np.nan
        return values

    return Band(name, real.shape, read, "amplitude", real.time)


def _named(wanted: str, images: list[Choice], bands: Sequence[Band]) -> Band:
    """The image of this name or, failing that, the first of this polarisation."""
    candidates = [image.band for image in images]
    matches = [band for band in candidates if wanted.lower() in _spellings(band.name)]
    matches += [band for band in candidates if band_names.polarisation_in(band.name) == wanted.upper()]
    if matches:
        return matches[0]
    if not any(band.name for band in bands):
        band_index(wanted, len(bands), [])  # refuses a name
    is_there = any(wanted.lower() in _spellings(band.name) for band in bands)
    fault = "is not a radar image" if is_there else "is not in it"
    offered = ", ".join(image.band.name or str(image.choice) for image in images)
    raise InputError(f"band {wanted} {fault}. Give one of {offered}.")


def _spellings(name: str) -> tuple[str, str]:
    """A name in lower case, with and without the groups that HDF5 puts before it."""
    return name.lower(), name.lower().rpartition("/")[2]


def _of_polarisation(images: list[Choice], band: BandChoice) -> list[Choice]:
    """All without a ``band``, and none if it names one alone."""
    wanted = str(band).upper()
    return [image for image in images if band is None or band_names.polarisation_in(image.band.name) == wanted]
