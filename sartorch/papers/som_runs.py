"""The runs behind Ohno's tables. All classifiers of one kind of chip share its preprocessing."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.classify import SVM, NearestNeighbors
from sartorch.core import Step
from sartorch.core.scale import unchecked_scale
from sartorch.data.protocols.sampling import Split
from sartorch.errors import InputError
from sartorch.experiment.config import plain
from sartorch.papers.paired import Difference, difference
from sartorch.papers.study import Study

LOW_SNR = 18  #: dB, as in the paper's table II
MANY_ASPECTS = 8  #: from this many on, the aspects and not the chips are the samples of a paired test

_HULL_STEPS = 10  # mixtures of a class's chips are tried in tenths
# Chosen on the same chips as the improved preset. The width is gamma times the samples' total variance.
_SVM_PENALTY = 10.0
_SVM_WIDTH = 0.5


class Sector(NamedTuple):
    """The chips around one aspect, as a classifier gets them, with each class as its position in ``classes``."""

    classes: list[str]
    train: Tensor
    labels: Tensor
    azimuth: Tensor
    test: Tensor
    noisy: Tensor  #: the test chips at the low SNR
    truth: Tensor


class Result(NamedTuple):
    """A classifier fitted at each aspect, and which test chips it gets right there, as they are and with noise."""

    models: list[Any]
    clean: list[Tensor]
    noisy: list[Tensor]


def outcomes(right: list[Tensor]) -> Tensor:
    """Return the samples of a paired test: the chips of all aspects or, with many aspects, the accuracy at each."""
    return torch.cat(right) if len(right) < MANY_ASPECTS else torch.stack([each.double().mean() for each in right])


def compared(first: list[Tensor], second: list[Tensor]) -> Difference:
    """Compare the accuracies of two classifiers."""
    return difference(outcomes(first), outcomes(second))


def searched_svm(sector: Sector) -> Step:
    """Fit the SVM of ``binary_svm``, which chooses its settings by cross-validation on the training chips."""
    return SVM().fit(sector.train, sector.labels)


def tuned_svm(sector: Sector) -> Step:
    """Fit an SVM whose settings were chosen with as many chips as those of the improved map."""
    variance = float(sector.train.var(0, correction=0).sum()) or 1.0
    return SVM(_SVM_PENALTY, _SVM_WIDTH / variance).fit(sector.train, sector.labels)


def nearest_mixture(sector: Sector) -> Step:
    """Fit an ideal map: one whose nodes are every mixture of one class's chips, and no mixture of two classes."""
    mixtures, labels = [], []
    for label in range(len(sector.classes)):
        chips = sector.train[sector.labels == label]
        draws = torch.tensor(list(itertools.combinations_with_replacement(range(len(chips)), _HULL_STEPS)))
        weights = torch.nn.functional.one_hot(draws).to(chips).mean(1)
        mixtures.append(torch.tensordot(weights, chips, 1))
        labels += [label] * len(weights)
    return NearestNeighbors(1).fit(torch.cat(mixtures), labels)


class Runs:
    """Fits and tests the presets, changed by words of ``sartorch train``, at each aspect, and keeps the results."""

    def __init__(self, study: Study) -> None:
        self.study = study
        if study.config().protocol.name != "few_aspects":
            raise InputError("Ohno's experiments train on three aspects of each class. Keep protocol=few_aspects.")
        self.splits = self._splits()
        self.noisy_splits = self._splits(f"protocol.snr={LOW_SNR}")
        if any(len(split.train.classes) < 2 or not split.test for split in self.splits):
            raise InputError(
                "Ohno's experiments need two classes within 30° of each aspect, and more than three chips of one of "
                "them. Name aspects that have those, as in --set protocol.aspects=[0,90]."
            )
        self._sectors: dict[str, list[Sector]] = {}
        self._results: dict[str, Result] = {}

    def sectors(self, preset: str, *words: str) -> list[Sector]:
        """Return each aspect's chips after a preset's preprocessing."""
        return self._preprocessed(self._config(preset, *words))

    def map(self, preset: str, *words: str) -> Result:
        """Return the results of a preset's map."""
        config = self._config(preset, *words)
        key = str(plain(config.steps))
        if key not in self._results:
            self._results[key] = _tested(self._preprocessed(config), lambda sector: self._fitted(config, sector))
        return self._results[key]

    def first_map(self, preset: str, *words: str) -> Any:
        """Return a preset's map, fitted at the first aspect alone."""
        config = self._config(preset, *words)
        return self._fitted(config, self._preprocessed(config)[0])

    def rival(self, fit: Callable[[Sector], Step], preset: str, *words: str) -> Result:
        """Return the results of another classifier on a preset's chips."""
        return _tested(self.sectors(preset, *words), fit)

    def _config(self, preset: str, *words: str) -> Any:
        return self.study.config(preset, "pfa=null", "reject_rate=null", *words)

    def _splits(self, *words: str) -> list[Split]:
        splits = self.study.splits(self.study.config("published", *words))
        return [Split(split.train.labelled.readable(), split.test.readable()) for split in splits]

    def _fitted(self, config: Any, sector: Sector) -> Step:
        return self.study.pipeline(config)[-1].fit(sector.train, sector.labels, sector.azimuth)

    def _preprocessed(self, config: Any) -> list[Sector]:
        key = str(plain(config.steps) | {"classifier": None})
        if key not in self._sectors:
            pairs = zip(self.splits, self.noisy_splits, strict=True)
            self._sectors[key] = [self._sector(config, split, noisy) for split, noisy in pairs]
        return self._sectors[key]

    def _sector(self, config: Any, split: Split, noisy: Split) -> Sector:
        device, classes = self.study.device, split.train.classes
        steps = self.study.pipeline(config)[:-1].fit(split.train.images)
        train, test = (steps.scores(each.images).to(device) for each in (split.train, split.test))
        with unchecked_scale():  # the noise is meant to change it
            with_noise = steps.scores(noisy.test.images).to(device)
        labels, truth = (
            torch.tensor([classes.index(label) for label in each.labels], device=device)
            for each in (split.train, split.test)
        )
        return Sector(classes, train, labels, split.train.azimuth.to(device), test, with_noise, truth)


def _tested(sectors: list[Sector], fit: Callable[[Sector], Step]) -> Result:
    result = Result([], [], [])
    for sector in sectors:
        model = fit(sector)
        result.models.append(model)
        result.clean.append((model(sector.test).argmax(1) == sector.truth).cpu())
        result.noisy.append((model(sector.noisy).argmax(1) == sector.truth).cpu())
    return result
