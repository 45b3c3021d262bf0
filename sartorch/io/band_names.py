"""What the name of a band, or of a file that holds one, says of its content."""

import re
from contextlib import suppress
from datetime import date, time

POLARISATIONS = ("VV", "VH", "HH", "HV")
_POLARISATION = re.compile(r"(?<![a-z])([hv]{2})\1?(?![a-z])", re.IGNORECASE)  # covariance terms repeat it: HVHV
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")  # also within incidenceAngle
_AUXILIARY_WORDS = {
    *("angle", "incidence", "inc", "theta", "phase", "coherence", "coh", "noise", "lut", "quality"),
    *("lat", "latitude", "lon", "longitude", "elevation", "height", "dem", "bathymetry", "mask", "owi", "layover"),
    *("ratio", "rvi", "ndpi", "datamask", "shadow", "valid", "flags"),
}
_RATIO = re.compile(r"(?<![a-z])([hv]{2})(?:[\W_]*|_?(?:over|div|minus)_?)(?!\1)[hv]{2}(?![a-z])", re.IGNORECASE)
_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_./]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    r"(?:[T_ ]?(\d\d)[:-]?(\d\d)[:-]?(?P<second>\d\d))?(?!\d)",
    re.IGNORECASE,
)
_SNAP_DATE = re.compile(r"(?<!\d)(\d\d)([A-Z]{3})(\d{4})(?!\d)")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_POWER = re.compile(r"(sigma|gamma|beta)[\W_]?(0|nought|naught)|intensity", re.IGNORECASE)
_REAL_PART = re.compile(r"(?<![a-z])(i|re|real)(?![a-z])", re.IGNORECASE)
_IMAGINARY_WORDS = {"i": ["q"], "re": ["im"], "real": ["imag", "imaginary"]}


def polarisation_in(name: str) -> str:
    """Such as ``VH``, or empty."""
    match = _POLARISATION.search(name)
    return match[1].upper() if match else ""


def without_polarisation(name: str) -> str:
    """The name that the other polarisations of the same image share."""
    return _POLARISATION.sub("", name)


def with_polarisation(name: str, own: str, other: str) -> str:
    """The name with the ``other`` polarisation in the place of its ``own``, in the same case."""

    def swapped(match: re.Match[str]) -> str:
        if match[1].upper() != own:
            return match[0]
        return (other.lower() if match[1].islower() else other) * (len(match[0]) // 2)

    return _POLARISATION.sub(swapped, name)


def is_auxiliary(name: str) -> bool:
    """Whether it names what goes with a radar image, such as angles, heights, a mask or a ratio of polarisations."""
    return bool(auxiliary_words(name)) or bool(_RATIO.search(name))


def auxiliary_words(name: str) -> set[str]:
    """Those of its words that say so."""
    return _AUXILIARY_WORDS.intersection(words_in(name))


def time_in(name: str) -> str:
    """Such as ``2024-01-05T05:50:12Z``, or the date alone, or empty. SNAP writes ``05Jan2024``."""
    for match in _DATE.finditer(name):
        with suppress(ValueError):
            day = date(int(match["year"]), int(match["month"]), int(match["day"]))
            return f"{day}T{time.fromisoformat(':'.join(match.groups()[-3:]))}Z" if match["second"] else str(day)
    for day_of_month, month, year in _SNAP_DATE.findall(name.upper()):
        with suppress(ValueError):
            return str(date(int(year), MONTHS.index(month) + 1, int(day_of_month)))
    return ""


def names_power(name: str) -> bool:
    """Whether it names backscatter as power, as ``Sigma0_VV`` does."""
    return bool(_POWER.search(name)) and {"db", "amplitude"}.isdisjoint(words_in(name.lower()))


def names_decibels(name: str) -> bool:
    """Whether it ends in dB, as ``Sigma0_VV_db`` does."""
    return words_in(name.lower())[-1:] == ["db"]


def imaginary_names(name: str) -> list[str]:
    """What the imaginary part may be called, in lower case, if this names a real one: ``q_vv`` for ``i_VV``."""
    match = _REAL_PART.search(name)
    if match is None:
        return []
    before, after = name[: match.start()], name[match.end() :]
    return [(before + word + after).lower() for word in _IMAGINARY_WORDS[match[1].lower()]]


def complex_name(real_name: str) -> str:
    """What the two parts are called together: ``VV`` for ``i_VV``."""
    return _REAL_PART.sub("", real_name, count=1).strip("_- ")


def words_in(name: str) -> list[str]:
    """In lower case."""
    return [word.lower() for word in _WORD.findall(name)]
