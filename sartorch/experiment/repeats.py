"""Fitting and scoring chip models on many splits of the same chips, with the work that they share done once."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.classify import MLP, WithAzimuth
from sartorch.core import Pipeline, Step
from sartorch.core.chain import Chain, learns
from sartorch.core.component import pack
from sartorch.core.incremental import Incremental
from sartorch.core.origin import bytes_of, fitting
from sartorch.core.runtime import distributed
from sartorch.core.runtime.memory import memory_budget
from sartorch.core.transfer import tensor_on
from sartorch.data.chipset import ChipSet
from sartorch.data.protocols.sampling import Split, related, separated
from sartorch.features import BEST, HOG, PCA, Pretrained, Standardize, TextureStatistics
from sartorch.features.image_pca import AlternativeTwoDPCA, TwoDPCA, TwoStagePCA

# A subclass of one of these may compute something else, so only these very types count.
_PROJECTIONS = (PCA, BEST)
_AFFINE = (*_PROJECTIONS, TwoDPCA, AlternativeTwoDPCA, TwoStagePCA, Standardize)
_EXTRACTORS = (HOG, TextureStatistics, Pretrained)  # dear, and their settings alone decide their output

_MOST_BYTES = 1 << 30  # of the prepared chips, and of the fits that wait for one another; a GPU has to hold both
_MOST_STACKED = 256  # networks, by when the loop's own cost is negligible
_PROJECTED_AT_ONCE = 25  # models, whose matrices side by side make an efficient product


class Repeat(NamedTuple):
    """A model that was fitted on one split. It is for scoring, and lacks what a model file and a report need."""

    model: Pipeline
    split: Split  #: without the chips that cannot be read
    scores: Tensor  #: of the split's test chips
    training_scores: Tensor | None  #: of its labelled training chips, if they were asked for


class _Draw(NamedTuple):
    """A split, and where its labelled training chips and its test chips are among all the chips."""

    split: Split
    train: list[int]
    test: list[int]


class _Fit(NamedTuple):
    """A model whose classifier is yet to be fitted, and the arguments of that fit."""

    model: Pipeline
    draw: _Draw
    x: Tensor
    y: list[str]
    azimuth: Tensor
    groups: Tensor | None


class Repeats:
    """Splits of the same chips, on each of which any number of models are fitted.

    Each model scores as it would after a fit of its own, within rounding. The chips are read and searched for copies
    once, and go once through the leading steps that learn nothing. The MLPs are trained side by side, and the
    projections that lead up to the classifiers become one product with all the chips.
    """

    def __init__(self, splits: Sequence[Split]) -> None:
        splits = separated(list(splits))
        everything = dict.fromkeys(chip for each in splits for chip in (*each.train.labelled, *each.test))
        self.chips = splits[0].train.of(everything).readable()
        row_of = {chip: row for row, chip in enumerate(self.chips)}
        self._draws = []
        for each in splits:
            train, test = ([row_of[chip] for chip in side if chip in row_of] for side in (each.train, each.test))
            if len(test) < len(each.test):
                each = replace(each, test=each.test.readable())
            self._draws.append(_Draw(each, train, test))
        self.splits = [draw.split for draw in self._draws]
        self._labels = self.chips.labels
        self._azimuth = self.chips.azimuth
        self._prepared: dict[str, Tensor] = {}  # by the latest leading steps only
        self._features = _SharedFeatures()

    def run(
        self, models: Sequence[Pipeline], which: slice = slice(None), on_training: bool = False
    ) -> Iterator[Repeat]:
        """Fit a clone of each model on each split, and yield them split by split, in the order of ``models``.

        Args:
            models: Unfitted pipelines, on their device.
            which: The splits to take.
            on_training: Score the training chips too.
        """
        models = [self._without_idle_estimator(model) for model in models]
        prepared = self._prepare(models)
        waiting: list[_Fit] = []
        held = 0
        for draw in self._draws[which]:
            for model, x in zip(models, prepared, strict=True):
                clone = model.clone().to(model.fitted_input.device)
                if x is None or not _stacks(clone[-1]):
                    yield from self._finished(waiting, on_training)
                    waiting, held = [], 0
                if x is None:
                    yield self._unshared(clone, draw, on_training)
                    continue
                waiting.append(self._fit_transforms(clone, draw, x))
                held += waiting[-1].x.nbytes + sum(buffer.nbytes for buffer in clone.buffers())
                if not _stacks(clone[-1]) or len(waiting) == _MOST_STACKED or held > _room():
                    yield from self._finished(waiting, on_training)
                    waiting, held = [], 0
        yield from self._finished(waiting, on_training)

    def _without_idle_estimator(self, model: Pipeline) -> Pipeline:
        """Take the steps out of a ``WithAzimuth`` that has nothing to estimate, so that they can be shared."""
        *first, last = model
        if type(model) is not Pipeline or type(last) is not WithAzimuth or type(last.classifier) is not Pipeline:
            return model
        further = (side for each in self.splits for side in (each.copies, each.confusers, each.other_serials) if side)
        if any(chip.azimuth is None for chips in (self.chips, *further) for chip in chips):
            return model
        return Pipeline(*first, *last.classifier).to(model.fitted_input.device)

    def _prepare(self, models: Sequence[Pipeline]) -> list[Tensor | None]:
        """Return all the chips after each model's leading steps, or None where those cannot be shared."""
        keys = [_key(model) for model in models]
        self._prepared = {key: x for key, x in self._prepared.items() if key in keys}
        for key, model in zip(keys, models, strict=True):
            if key in self._prepared or not _can_share(model):
                continue
            leading = Pipeline(*leading_steps(model)).to(model.fitted_input.device)
            images = self.chips.images
            if leading.scores(images[:1], self._azimuth[:1]).nbytes * len(images) <= _room():
                self._prepared[key] = leading.scores(images, self._azimuth)
        return [self._prepared.get(key) if _can_share(each) else None for key, each in zip(keys, models, strict=True)]

    @cached_property
    def _groups(self) -> Tensor | None:
        """A number for each chip, which training chips share with their copies and their group; None if no two do."""
        rows = sorted({row for draw in self._draws for row in draw.train})
        known = self.splits[0].originals
        numbers = related(self._at(rows), known if all(each.originals is known for each in self.splits) else None)
        if numbers is None:
            return None
        return numbers.new_zeros(len(self.chips)).index_copy(0, numbers.new_tensor(rows), numbers)

    def _at(self, rows: list[int]) -> ChipSet:
        return self.chips.of(self.chips.chips[row] for row in rows)

    def _unshared(self, model: Pipeline, draw: _Draw, on_training: bool) -> Repeat:
        """Fit a model on the chips themselves. It still shares the features that its extractors give."""
        labelled = self._at(draw.train)
        train = labelled if type(model) is Pipeline else draw.split.train.readable()
        model.fit(train.images, train.labels, train.azimuth, groups=train.groups, bands=train.bands)
        with self._features.used_by(model):
            scores = model.scores(draw.split.test.images, draw.split.test.azimuth)
        training_scores = model.scores(labelled.images, labelled.azimuth) if on_training else None
        return Repeat(model, draw.split, scores, training_scores)

    def _fit_transforms(self, model: Pipeline, draw: _Draw, prepared: Tensor) -> _Fit:
        """Fit the steps between the leading ones and the classifier, as ``Pipeline.fit`` would."""
        device = prepared.device
        rows = tensor_on(torch.device("cpu"), draw.train)
        x, azimuth = prepared.index_select(0, rows.to(device)), self._azimuth[rows].to(device)
        y = [self._labels[row] for row in draw.train]
        model.class_table = pack(sorted(set(y)), device)
        model._restore()
        for step in model:
            if isinstance(step, Incremental):
                step._is_disposable = True
        rest = Chain(*_transforms(model), model[-1]).to(device)
        x = rest._fit_on_samples(x, y, azimuth, lambda classifier, features, angles: features)
        groups = None if self._groups is None else self._groups[rows]
        return _Fit(model, draw, x, y, azimuth, None if groups is None or len(groups.unique()) == len(y) else groups)

    def _finished(self, fits: list[_Fit], on_training: bool) -> Iterator[Repeat]:
        """Fit the classifiers, which are stackable if they are several, and score the chips."""
        if len(fits) > 1:
            mlps: list[Any] = [fit.model[-1] for fit in fits]
            MLP._fit_together([(mlp, fit.x, fit.y, fit.groups) for mlp, fit in zip(mlps, fits, strict=True)])
            for mlp in mlps:  # so narrow a network can score many more chips at once than a step may presume
                widest = max([mlp.fitted_input.shape[1:].numel(), *mlp.hidden_layer_sizes])
                mlp.chunk_size = mlp.standardize.chunk_size = 1 + mlp.chunk_values // widest
        elif fits:
            [fit] = fits
            with fitting(fit.model, chain(self._at(fit.draw.train).images, [fit.azimuth])):
                fit.model[-1]._fit_within(fit.x, fit.y, fit.azimuth, fit.groups)
        for start in range(0, len(fits), _PROJECTED_AT_ONCE):
            some = fits[start : start + _PROJECTED_AT_ONCE]
            projected = self._projected([fit.model for fit in some])
            for fit in some:
                model = fit.model
                x = projected[model] if model in projected else self._prepared[_key(model)]
                rows = tensor_on(x.device, fit.draw.test)
                steps = [model[-1]] if model in projected else [*_transforms(model), model[-1]]
                scores = _through(steps, x.index_select(0, rows), self._azimuth.to(x.device)[rows])
                training_scores = _through([model[-1]], fit.x, fit.azimuth) if on_training else None
                yield Repeat(model, fit.draw.split, scores, training_scores)

    def _projected(self, models: list[Pipeline]) -> dict[Pipeline, Tensor]:
        """Return the classifier's input for all the chips, of each model whose transforms are one dense matrix."""
        by_key: dict[str, list[Pipeline]] = {}
        for model in models:
            kinds = [type(step) for step in _transforms(model)]
            if kinds and kinds[-1] in _PROJECTIONS and all(kind in _AFFINE for kind in kinds):
                by_key.setdefault(_key(model), []).append(model)
        projected: dict[Pipeline, Tensor] = {}
        for key, alike in by_key.items():
            x = self._prepared[key]
            origin = x[:64].mean(0)  # near the chips, so that their common level costs no digits
            matrices, offsets = zip(*(_affine_map(_transforms(model), origin) for model in alike), strict=True)
            matrix, offset = torch.cat(matrices).T, torch.cat(offsets)
            out = torch.cat([torch.addmm(offset, (part - origin).flatten(1), matrix) for part in x.split(512)])
            projected |= dict(zip(alike, out.split([len(each) for each in offsets], 1), strict=True))
        return projected


def _affine_map(steps: Sequence[Step], origin: Tensor) -> tuple[Tensor, Tensor]:
    """Return the matrix ``[k, D]`` of fitted steps that are a projection, and their ``k`` outputs at ``origin``."""
    outputs = steps[-1].get_buffer("components").shape[1]
    with torch.enable_grad():
        out = start = origin.expand(outputs, *origin.shape).clone().requires_grad_()
        for step in steps:
            out = step(out)
        [jacobian] = torch.autograd.grad(out.trace(), start)
    return jacobian.flatten(1), out[0].detach()


class _SharedFeatures:
    """The features that extractors gave for each chip, which the next repeat's extractors need not compute."""

    def __init__(self) -> None:
        self.outputs: dict[tuple[Any, ...], dict[bytes, Tensor]] = {}
        self.room = min(memory_budget(), 1 << 29)

    @contextmanager
    def used_by(self, model: Step) -> Iterator[None]:
        """Have each extractor within the model look here first, and leave its features here, during this block."""
        extractors: list[Any] = [step for step in model.modules() if type(step) in _EXTRACTORS]
        for step in extractors:
            vars(step)["forward"] = partial(self._forward, step)
        try:
            yield
        finally:
            for step in extractors:
                del vars(step)["forward"]

    def _forward(self, step: Step, x: Tensor, azimuth: Tensor | None = None) -> Tensor:
        forward = partial(type(step).forward, step)
        if not x.is_cpu or not len(x):  # a GPU computes features sooner than it hands chips to the host
            return forward(x, azimuth)
        known = self.outputs.setdefault((type(step), repr(step.settings()), x.shape[1:], x.dtype), {})
        digests = [hashlib.sha256(bytes_of(chip)).digest() for chip in x]
        missing = {digest: row for row, digest in enumerate(digests) if digest not in known}
        computed = forward(x[list(missing.values())])
        fresh = dict(zip(missing, computed, strict=True))
        if computed.nbytes <= self.room:
            self.room -= computed.nbytes
            known |= fresh
        return torch.stack([fresh[digest] if digest in fresh else known[digest] for digest in digests])


def _room() -> int:
    return min(memory_budget(), _MOST_BYTES)


def leading_steps(model: Pipeline) -> list[Step]:
    """Return the first steps, which learn nothing and so give every repeat the same."""
    return list(takewhile(lambda step: not learns(step), list(model)[:-1]))


def _transforms(model: Pipeline) -> list[Step]:
    """Return the steps between the leading ones and the classifier."""
    return list(model)[len(leading_steps(model)) : -1]


def _key(model: Pipeline) -> str:
    """Describe the leading steps and their device."""
    return repr([model.fitted_input.device, *((type(step), step.settings()) for step in leading_steps(model))])


def _can_share(model: Pipeline) -> bool:
    """Tell whether the model is a plain chain whose leading steps bring the chips to one tensor, in one process."""
    is_plain = type(model) is Pipeline and distributed.place().processes == 1
    return (
        is_plain and bool(leading_steps(model)) and not any(step.fits_mixed_sizes or step.needs_phase for step in model)
    )


def _stacks(classifier: Any) -> bool:
    return type(classifier) is MLP and classifier.trainer._can_stack()


@torch.no_grad()
def _through(steps: list[Step], x: Tensor, azimuth: Tensor) -> Tensor:
    for step in steps:
        x = step(x, azimuth)
    return x
