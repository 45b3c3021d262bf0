"""Which of a file's radar images were taken together, as polarisations, and which on other dates."""

import re
from collections import Counter, defaultdict
from itertools import permutations

import numpy as np

from sartorch.io.band import Band, Choice, glimpse
from sartorch.io.band_names import polarisation_in
from sartorch.io.source import Acquisition

MOST_POLARISATIONS = 4  #: more bands without names are something else, such as dates
_LEAST_ROUGHNESS = 0.05  # of neighbours' difference over the spread; speckle has about 0.7, and a ramp under 0.01


def acquisitions_of(images: list[Choice]) -> list[Acquisition]:
    """In the file's order. Those of another size than the first image's are left out."""
    by_time = defaultdict(list)
    for image in images:
        if image.band.shape == images[0].band.shape:
            by_time[image.band.acquired()].append(image)
    return [
        Acquisition(time, [image.choice for image in together])
        for time, group in by_time.items()
        for together in _by_polarisation(group) or _by_content(group)
    ]


def _by_polarisation(images: list[Choice]) -> list[list[Choice]]:
    """One image of each. One whose name differs by a number at most, as ``2_VV`` and ``1_VV``, is a new date's."""
    kinds: dict[str, str] = {}
    dates: Counter[str] = Counter()
    groups = defaultdict(list)
    for image in images:
        polarisation = polarisation_in(image.band.name)
        kind = re.sub(r"\d+|mst|slv", "", image.band.name)  # SNAP marks a stack's first date, and its others
        if polarisation and kinds.setdefault(polarisation, kind) == kind:
            groups[dates[polarisation]].append(image)
            dates[polarisation] += 1
    return list(groups.values())


def _by_content(images: list[Choice]) -> list[list[Choice]]:
    """Where no polarisation is named, a few bands with speckle are taken for such, and more for dates."""
    if len(images) == 1:
        return [images]
    radar = [image for image in images if _has_speckle(image.band)]
    if len(radar) > MOST_POLARISATIONS:
        return [[image] for image in radar]
    kept: list[Choice] = []
    for image in radar:
        if not any(_is_ratio(image.band, first.band, second.band) for first, second in permutations(kept, 2)):
            kept.append(image)
    return [kept] if kept else []


def _has_speckle(band: Band) -> bool:
    values = _real_glimpse(band)
    steps = np.abs(np.diff(values))
    steps = steps[np.isfinite(steps) & (values[:, 1:] != 0)]
    if steps.size == 0:
        return not np.isfinite(values).any()  # nothing is known of it, or it is blank
    low, high = np.nanpercentile(values, [25, 75])
    return bool(np.median(steps) > _LEAST_ROUGHNESS * (high - low))


def _is_ratio(band: Band, numerator: Band, denominator: Band) -> bool:
    """Whether it rises with their ratio, as indices such as RVI do too. In dB the ratio is their difference."""
    from scipy.stats import spearmanr

    values = np.stack([_real_glimpse(each).ravel() for each in (band, numerator, denominator)])
    own, above, below = values[:, (np.isfinite(values) & (values != 0)).all(0)]
    ratios = [ratio for ratio in (above / below, above - below) if len(own) >= 100 and np.ptp(ratio) * np.ptp(own) > 0]
    return any(spearmanr(own, ratio).statistic > 0.98 > spearmanr(above, ratio).statistic for ratio in ratios)


def _real_glimpse(band: Band) -> np.ndarray:
    values = glimpse(band)
    return np.abs(values) if values.dtype.kind == "c" else values.astype(np.float64)
