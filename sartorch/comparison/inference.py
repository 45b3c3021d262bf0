"""Confidence intervals and paired tests of figures that are ratios of counts, such as accuracy and F1.

Independent chips get Wilson's interval and McNemar's test. Otherwise the variance has two parts: a bootstrap over
clusters, in which a sample's outcomes in all repeats stay together, and the spread over the repeats. Student's t with
Satterthwaite's degrees of freedom allows for there being few of either, as a bootstrap's percentiles would not.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
RESAMPLES = 2000
_DRAWS_AT_ONCE = 1 << 21


class Tally(NamedTuple):
    """One method's counts for one figure."""

    hits: np.ndarray  #: in each cluster, as a mean over the repeats
    trials: np.ndarray  #: likewise
    size: float  #: the trials of all the distinct samples
    values: np.ndarray  #: the figure in each repeat
    draws: Sequence[Hashable]  #: each repeat's split


class Estimate(NamedTuple):
    """A figure or a difference, with its interval. That is NaN if there is only one cluster."""

    value: float
    low: float = math.nan
    high: float = math.nan
    p: float = math.nan  #: of a difference: two-sided
    test: str = ""


class _Variance(NamedTuple):
    value: float
    freedom: float  #: its degrees of freedom


class Inference:
    """The estimates of one figure for several methods, which all meet the same resamples of the clusters."""

    def __init__(self, tallies: Sequence[Tally]) -> None:
        counted = np.any([each.trials > 0 for each in tallies], axis=0)
        self.tallies = [each._replace(hits=each.hits[counted], trials=each.trials[counted]) for each in tallies]
        self.n_clusters = int(counted.sum())
        needs_bootstrap = self.n_clusters > 1 and not all(map(_is_binomial, self.tallies))
        self.resampled = _resampled(self.tallies) if needs_bootstrap else np.empty((len(tallies), 0))

    def figure(self, index: int) -> Estimate:
        """Return a method's figure with Wilson's interval, for as many independent trials as would vary so much."""
        tally = self.tallies[index]
        value = float(tally.values.mean())
        if _is_binomial(tally):
            result = stats.binomtest(round(tally.hits.sum()), round(tally.size))
            return Estimate(value, *result.proportion_ci(CONFIDENCE, "wilson"))
        if self.n_clusters < 2 or not tally.size:
            return Estimate(value)
        variance = _added(_over_clusters(self.resampled[index], tally.trials), _over_repeats(_by_draw(tally)))
        spread = value * (1 - value)
        trials = min(tally.size, spread / variance.value) if spread and variance.value else tally.size
        weight = _quantile(variance) ** 2 / trials
        middle, reach = value + weight / 2, math.sqrt(weight * spread + weight**2 / 4)
        return Estimate(value, max(0, (middle - reach) / (1 + weight)), min(1, (middle + reach) / (1 + weight)))

    def difference(self, first: int, second: int) -> Estimate:
        """Return the first method's figure less the second's, with its interval and its p-value."""
        a, b = self.tallies[first], self.tallies[second]
        if _is_binomial(a) and _is_binomial(b):
            return mcnemar(int((a.hits > b.hits).sum()), int((a.hits < b.hits).sum()), len(a.hits))
        value = float(a.values.mean() - b.values.mean())
        if self.n_clusters < 2:
            return Estimate(value)
        sampling = _over_clusters(self.resampled[first] - self.resampled[second], a.trials + b.trials)
        sampling = sampling._replace(value=max(sampling.value, _least_variance(a, b)))
        ours, theirs = _by_draw(a), _by_draw(b)
        if len(set(a.draws)) > 1 and ours.keys() == theirs.keys():
            variance = _added(sampling, _over_repeats({draw: ours[draw] - theirs[draw] for draw in ours}))
        else:
            variance = _added(sampling, _over_repeats(ours), _over_repeats(theirs))
        error = math.sqrt(variance.value)
        reach = _quantile(variance) * error
        p = 2 * stats.t.sf(abs(value) / error, variance.freedom)
        return Estimate(value, max(-1, value - reach), min(1, value + reach), float(p), "bootstrap")


def mcnemar(only_first: int, only_second: int, total: int) -> Estimate:
    """Return the difference of two paired shares, with Agresti and Min's interval and McNemar's exact p-value."""
    lead, discordant = only_first - only_second, only_first + only_second
    p = stats.binomtest(only_first, discordant).pvalue if discordant else 1.0
    padded = total + 2  # half a sample joins each cell of the table
    reach = stats.norm.ppf((1 + CONFIDENCE) / 2) * math.sqrt(discordant + 1 - lead**2 / padded)
    return Estimate(lead / total, max(-1, (lead - reach) / padded), min(1, (lead + reach) / padded), p, "McNemar")


def holm(p: np.ndarray) -> np.ndarray:
    """Return Holm's adjusted p-values. A NaN is no test, and stays."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def _is_binomial(tally: Tally) -> bool:
    return len(tally.values) == 1 and tally.size > 0 and bool((tally.trials == 1).all())


def _resampled(tallies: Sequence[Tally]) -> np.ndarray:
    """Return ``[methods, RESAMPLES]``: each figure on clusters that are drawn with replacement."""
    counts = np.array([[each.hits for each in tallies], [each.trials for each in tallies]])
    n = counts.shape[-1]
    rng = np.random.default_rng(0)
    sums = []
    for resamples in np.array_split(np.arange(RESAMPLES), math.ceil(n * RESAMPLES / _DRAWS_AT_ONCE)):
        drawn = rng.integers(n, size=(len(resamples), n)) + n * np.arange(len(resamples))[:, None]
        times_drawn = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        sums.append(counts @ times_drawn.T.astype(float))
    hits, trials = np.concatenate(sums, axis=-1)
    return np.divide(hits, trials, out=np.zeros_like(hits), where=trials > 0)


def _over_clusters(resampled: np.ndarray, sizes: np.ndarray) -> _Variance:
    """Return a bootstrap's variance, less its bias. Clusters of unequal ``sizes`` count as fewer, by Kish's rule."""
    clusters = max(2, sizes.sum() ** 2 / max((sizes**2).sum(), 1e-12))
    return _Variance(float(resampled.var()) * clusters / (clusters - 1), clusters - 1)


def _least_variance(a: Tally, b: Tally) -> float:
    """Return a difference's variance if its errors were independent. A few clusters may agree by mere chance."""
    gaps = np.abs((a.trials - a.hits) - (b.trials - b.hits))
    trials, size = max(1, (a.trials.sum() + b.trials.sum()) / 2), max(1, a.size, b.size)
    return float(np.minimum(gaps, gaps**2).sum() / trials**2 + 1 / size**2)


def _by_draw(tally: Tally) -> dict[Hashable, float]:
    """Return the figure of each distinct split, since two seeds may draw the same one; of one split, each seed's."""
    values = defaultdict(list)
    draws = tally.draws if len(set(tally.draws)) > 1 else range(len(tally.values))
    for draw, value in zip(draws, tally.values, strict=True):
        values[draw].append(value)
    return {draw: float(np.mean(each)) for draw, each in values.items()}


def _over_repeats(values: dict[Hashable, float]) -> _Variance:
    n = len(values)
    return _Variance(float(np.var(list(values.values()), ddof=1)) / n, n - 1) if n > 1 else _Variance(0, 1)


def _added(*parts: _Variance) -> _Variance:
    """Add independent variances, with Satterthwaite's degrees of freedom."""
    total = sum(part.value for part in parts)
    if total < 1e-20:
        return _Variance(0, parts[0].freedom)
    return _Variance(total, total**2 / sum(part.value**2 / part.freedom for part in parts))


def _quantile(variance: _Variance) -> float:
    return float(stats.t.ppf((1 + CONFIDENCE) / 2, variance.freedom))
