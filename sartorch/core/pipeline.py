"""The pipeline: steps in a row, with the classes and all else that it knows of its training data."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self, cast, overload

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from sartorch.core import batches, copies
from sartorch.core.batches import READING_NOTES, Samples, as_samples, fit_arguments, given_shape
from sartorch.core.chain import CHIPS_AT_ONCE, Chain, FitLast, learns, needs_few_samples
from sartorch.core.channels import channel_count, with_single_channel_as
from sartorch.core.checks import as_real, classes_of, encode_labels, labels_or_none, one_for_each, require_finite
from sartorch.core.component import pack, unpack
from sartorch.core.copies import Survey, joined
from sartorch.core.groups import Grouping
from sartorch.core.incremental import Incremental
from sartorch.core.runtime.memory import batch_factor, halving_until_it_fits
from sartorch.core.runtime.precision import without_autocast
from sartorch.core.scale import scale_of, warn_if_unlike
from sartorch.core.step import Step
from sartorch.core.streams import NO_LABEL, Batch, Stream, as_stream, is_stream
from sartorch.core.transfer import send
from sartorch.core.validation import validate_within
from sartorch.errors import InputError

log = logging.getLogger(__name__)

_CPU = torch.device("cpu")
_MOST_RECORDED = 128  # chips of a stream, from which its scale is measured


class Pipeline(Chain):
    """Steps in a row, and a step itself. It knows the class names, and hands azimuth to the steps that want it.

    ``fit``, ``scores`` and ``predict`` also take a list of chips of mixed sizes, if the pipeline starts with
    ``CenterCrop``, ``Resize`` or ``WorkingSize``.

    Args:
        *steps: One step or more, in the order in which they run. Index or iterate over the pipeline to get them. A
            slice is a pipeline that shares its steps with this one.

    Attributes:
        classes: The name of each score column, in sorted order.
        bands: The name of each of the chips' channels, if ``fit`` was told them.
        fingerprints: A row of bytes for each training chip of a classifier, by which ``evaluate`` leaves it out.
        notes: Free JSON values that a model file keeps, such as the experiment's name.

    >>> from sartorch.classify import LDA
    >>> from sartorch.preprocess import CenterCrop
    >>> chips = torch.tensor([0.0, 0.1, 1.0, 1.1]).view(4, 1, 1).expand(4, 8, 8)
    >>> Pipeline(CenterCrop(2), LDA()).fit(chips, ["dark", "dark", "bright", "bright"]).predict(chips)
    ['dark', 'dark', 'bright', 'bright']
    """

    classes: list[str]
    bands: list[str]
    band_table: Tensor  # packed
    class_table: Tensor  # the labels as they were given, packed
    training_scale: Tensor  # `scale_of` the training chips

    def __init__(self, *steps: Step) -> None:
        super().__init__(*steps)
        self.notes: dict[str, Any] = {}
        self.fingerprints = joined()
        self._declare("class_table", "training_scale", "band_table")
        self._restore()

    @overload
    def __getitem__(self, index: int) -> Step: ...

    @overload
    def __getitem__(self, index: slice) -> "Pipeline": ...

    def __getitem__(self, index: int | slice) -> Step:
        return self._part(range(len(self))[index]) if isinstance(index, slice) else cast(Step, self.steps[index])

    @without_autocast()
    def fit(
        self,
        x: Any,
        y: Any = None,
        azimuth: Any = None,
        *,
        groups: Any = None,
        bands: Sequence[str] | None = None,
        surveyed: Survey | None = None,
    ) -> Self:
        """Fit each step on the output of those before it, and return the pipeline.

        Args:
            x: Samples ``[N, ...]`` as a tensor or an array, or a list of ``N`` of them. Or a ``Dataset`` of samples
                and labels, which a network at the end reads a batch at a time. Or a ``DataLoader``, whose batches
                stream through the steps up to the first that needs all its input at once.
            y: A label for each: all names, or all whole numbers. An empty name, None or NaN marks a sample without one,
                which ``Recognizer`` learns from too, and other classifiers leave out.
            azimuth: An aspect angle for each, in degrees, for the steps that use it.
            groups: A name or a number for each, such as its scene. The last step's validation keeps each whole,
                and keeps copies of one chip together in any case.
            bands: A name for each channel, such as ``["VV", "VH"]``, by which ``sartorch predict`` finds it in a file.
            surveyed: The chips' fingerprints and copies, if a split has sought them already.
        """
        self._note_reading(x)
        source = x.dataset if isinstance(x, DataLoader) else x
        if is_stream(x):
            self._fit_stream(as_stream(x, y, azimuth, groups))
        else:
            x, y, azimuth, groups = fit_arguments(x, y, azimuth, groups)
            chips = as_samples(x, self.takes_images)
            self._fit_chips(chips, None if y is None else labels_or_none(y, len(chips)), azimuth, groups, surveyed)
        own_bands = getattr(source, "bands", None)  # a transform may have left fewer channels than these
        if bands is None and isinstance(own_bands, list | tuple) and len(own_bands) == channel_count(self.fitted_input):
            bands = own_bands
        if bands:
            count = channel_count(self.fitted_input)
            if isinstance(bands, str) or len(bands) != count:
                raise InputError(f"The chips have {count} channels, and bands is {bands!r}. Give a name for each.")
            self.band_table = pack([str(band) for band in bands], self.fitted_input.device)
            self._restore()
        return self

    @without_autocast()
    def fit_transform(self, x: Any, y: Any = None, azimuth: Any = None) -> Tensor:
        """Fit as ``fit`` does, and return the last step's output for the training samples."""
        self._note_reading(x)
        if is_stream(x):
            x, y, azimuth, _ = as_stream(x, y, azimuth).gathered(mixed_sizes=True)
        x, y, azimuth, _ = fit_arguments(x, y, azimuth)
        chips = as_samples(x, self.takes_images)
        fingerprints, _ = self._survey(chips, y, None)
        out = self._fit_steps(chips, y, azimuth, lambda step, out, angles: step.fit_transform(out, y, angles))
        self.fingerprints = fingerprints
        return with_single_channel_as(out, given_shape(x))

    @without_autocast()
    def scores(self, x: Any, azimuth: Any = None) -> Tensor:
        """Score data as users hold it: arrays or lists, of any size, on any device. No gradients are kept.

        Args:
            x: Samples ``[N, ...]`` as a tensor or an array, a list or a ``Dataset`` of them, or a ``DataLoader``.
            azimuth: An aspect angle for each, in degrees, for the steps that use it.
        """
        if is_stream(x):
            stream = enumerate(as_stream(x, azimuth=azimuth, model=self))
            return batches.joined_batches([self._scores_of(each.x, each.azimuth, at == 0) for at, each in stream])
        x = batches.read_for(self, x)
        return self._scores_of(
            x, batches.column(x, "azimuth") if azimuth is None and batches.is_dataset(x) else azimuth
        )

    def predict(self, x: Any, azimuth: Any = None) -> Any:
        """Return the likeliest class of each chip: a list of names, or a tensor if the labels were numbers.

        With a rejection rate (see ``Calibrated``), an uncertain chip is ``unknown``, or -1. ``x`` and ``azimuth`` are
        as for ``scores``.
        """
        return self.decide(self.scores(x, azimuth))

    def embed(self, x: Any, azimuth: Any = None) -> Tensor:
        """Return the features ``[N, D]`` by which the model tells chips apart, for search, clustering or a map.

        They are the input of its last classifier or, in a network, of the last linear layer. An ensemble gives those
        of the member with the most weight. ``x`` and ``azimuth`` are as for ``scores``.
        """
        *transforms, last = self
        features = Pipeline(*transforms, _Features(last)).to(self.fitted_input.device)
        features.notes, features.bands = self.notes, self.bands  # by which a chip set is read
        return features.scores(x, azimuth)

    def decide(self, scores: Tensor) -> Any:
        """Return the labels that ``predict`` gives for these ``scores``, ``[N, classes]``."""
        if not self.classifies or not self.classes:
            raise InputError("This pipeline has no classes. End it with a classifier, and fit it with labels.")
        labels = unpack(self.class_table, [])
        best = scores.argmax(1)
        least_score = self.unknown_below()
        if least_score is not None:
            uncertain = scores.amax(1) < least_score
            best = best.masked_fill(uncertain, len(labels))  # the answer for a rejected chip follows the classes
        if isinstance(labels[0], int):
            return torch.tensor([*labels, -1], device=best.device)[best]
        names = [*labels, "unknown"]
        return [names[index] for index in best.tolist()]

    def unknown_below(self) -> float | None:
        """Return the last step's rejection threshold, if any: under this best score, the answer is ``unknown``."""
        return self[-1].unknown_below()

    def _part(self, positions: range) -> "Pipeline":
        """Return a pipeline of some of the steps, which knows as much of the training data as holds for them."""
        if not positions:
            raise InputError(f"This slice holds none of the pipeline's {len(self)} steps. Take one or more.")
        steps = [self[position] for position in positions]
        part = Pipeline(*steps)
        part.training, part.chunk_size = self.training, self.chunk_size
        if all(step._keeps_phase for step in steps):
            part._keep_phase()
        known = ["class_table"] if part.classifies else []
        known += ["training_scale", "band_table"] if positions[0] == 0 else []
        for name, values in self.named_buffers(recurse=False):
            setattr(part, name, values.clone() if name in known else values.new_empty(0))
        part._restore()
        if positions[0] == 0:
            part.notes = {name: note for name, note in self.notes.items() if name in READING_NOTES}
            part.fingerprints = self.fingerprints if part.classifies else joined()
        if self.fitted_input.dim() > 1 and self.is_fitted():
            x = self.fitted_input  # an empty batch, which the earlier steps bring to the shape of the part's input
            x = torch.complex(x, x) if self.needs_phase else x
            for step in list(self)[: positions[0]]:
                x = step(x)
            part._mark_fitted(x)
        return part

    def _scores_of(self, x: Any, azimuth: Any, checks_scale: bool = True) -> Tensor:
        chips = as_samples(x, self.takes_images or self.fitted_input.dim() == 3)
        if checks_scale and self.takes_images and len(chips):
            warn_if_unlike(self.training_scale, chips)
        angles = self._angles(azimuth, len(chips), self.fitted_input.device)
        if self[0].fits_mixed_sizes and len(self) > 1 and len(chips):
            # The first step runs apart, so that the others get full batches of one size even if no two chips are alike.
            first, *others = self
            at_once = CHIPS_AT_ONCE * batch_factor(self.fitted_input.device)
            out = halving_until_it_fits(self._run_in_parts, at_once, [first, Chain(*others)], chips, angles)
        else:
            out = self._run_in_batches(self, chips, angles)
        return with_single_channel_as(out, given_shape(x))

    def _restore(self) -> None:
        self.classes = [str(label) for label in unpack(self.class_table, [])]
        self.bands = unpack(self.band_table, [])

    def _note_reading(self, x: Any) -> None:
        """Remember the band and the scale in which a chip set is read, and forget those of an earlier fit."""
        others = {name: note for name, note in self.notes.items() if name not in READING_NOTES}
        self.notes = others | batches.reading_notes(x)

    def _fit_stream(self, stream: Stream) -> None:
        """Fit each step in passes of its own, up to the first that needs all its input. Only that input is gathered."""
        steps = list(self)
        gathering = _first_to_gather(steps, stream.repeats)
        if gathering < len(steps) and (gathering == 0 or steps[gathering].fits_mixed_sizes):
            self._fit_gathered(stream)
            return
        learnt = (stream.labelled() if self.supervised else stream).through(self._as_input)
        record = _Record(self, learnt)
        for index, step in enumerate(steps[:gathering]):
            if step.fit_samples > 0:
                few = learnt.every(1 + learnt.count() // step.fit_samples).gathered(mixed_sizes=True)
                self._fit_on_few(index, few.x, self._angles(few.azimuth, len(few.x), self.fitted_input.device))
            elif learns(step):
                source = learnt if any(map(learns, steps[index + 1 :])) else record.stream
                step._fit_stream(source.through(partial(self._transformed, self._before(index))))
        if gathering < len(steps):
            x, y, azimuth, groups = record.stream.through(
                partial(self._transformed, self._before(gathering))
            ).gathered()
            y = None if y is None or None in y else y
            if record.fingerprints and y is not None:  # the chips are gone, so their fingerprints tell of their copies
                groups = _with_copies_joined(groups, copies.originals_by(torch.cat(record.fingerprints), y))
            rest = Chain(*steps[gathering:]).to(self.fitted_input.device)
            rest._fit_on_samples(x, y, azimuth, lambda step, out, angles: step._fit_within(out, y, angles, groups))
        elif not record.chips:
            record.stream.count()  # no step has made the pass
        self._record_training(record.chips, record.classes)
        self.fingerprints = joined(*record.fingerprints)
        _warn_of_unlabelled(stream.count() - learnt.count())

    def _as_input(self, batch: Batch) -> Batch:
        """Return the batch as the steps take it. Like a tensor, one on a GPU brings them there."""
        if not batch.x[0].is_cpu and batch.x[0].device != self.fitted_input.device:
            self.to(batch.x[0].device)
        return batch._replace(x=as_samples(batch.x, self.takes_images))

    def _transformed(self, steps: Chain | None, batch: Batch) -> Batch:
        angles = self._angles(batch.azimuth, len(batch.x), self.fitted_input.device)
        return batch._replace(x=self._run_in_batches(steps, batch.x, angles))

    def _fit_gathered(self, stream: Stream) -> None:
        """Fit on all of a stream's chips at once."""
        chips, labels, azimuth, groups = stream.gathered(mixed_sizes=True)
        self._fit_chips(as_samples(chips, self.takes_images), labels, azimuth, groups)

    def _fit_chips(
        self, chips: Samples, labels: list[Any] | None, azimuth: Any, groups: Any, surveyed: Survey | None = None
    ) -> None:
        """Fit on the chips of ``fit``, whose label is None where they have none."""
        if labels is not None and None in labels and not self.supervised:
            labels = None
        self._fit_labelled(chips, labels, azimuth, groups, surveyed)
        _warn_of_unlabelled(labels.count(None) if labels else 0)

    def _fit_labelled(
        self, chips: Samples, labels: list[Any] | None, azimuth: Any, groups: Any, surveyed: Survey | None = None
    ) -> None:
        """Fit on the chips that have a label, or on all if ``labels`` is None, and keep their fingerprints."""
        if labels is not None and None in labels:
            given = {"label": labels, "azimuth": azimuth, "group": groups}
            columns = (None if each is None else one_for_each(each, len(chips), name) for name, each in given.items())
            (chips, labels, azimuth, groups), surveyed = Batch(chips, *columns).labelled(), None
            if not labels:
                raise InputError(NO_LABEL)
        fingerprints, groups = self._survey(chips, labels, groups, surveyed)
        self._fit_within(chips, labels, azimuth, groups)
        self.fingerprints = fingerprints

    def _survey(self, chips: Samples, y: Any, groups: Any, surveyed: Survey | None = None) -> tuple[Any, Any]:
        """Return the fingerprints of a classifier's training chips, and ``groups`` that keep copies together."""
        if not self.classifies or y is None or len(chips) == 0 or chips[0].dim() < 2:
            return joined(), groups
        found = surveyed or copies.survey(chips, encode_labels(y, len(chips), _CPU)[0].tolist())
        return joined(found.fingerprints), _with_copies_joined(groups, found.originals)

    def _fit_within(self, x: Any, y: Any, azimuth: Any, groups: Any) -> Self:
        self._fit_steps(
            x, y, azimuth, lambda step, out, angles: step._fit_within(out, y, angles, groups), self[-1].fits_lazily
        )
        return self

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor | None:
        if any(step.supervised for step in list(self)[:-1]):  # it would learn the labels of the held-out samples
            return None

        def validate_last(step: Step, features: Tensor, angles: Tensor | None) -> Tensor:
            if len(self) > 1:
                require_finite(features, f"The input of {step.title}")
            return validate_within(step, features, y, angles, grouping)

        return self._fit_steps(x, y, azimuth, validate_last)

    def _fit_steps(self, x: Any, y: Any, azimuth: Any, fit_last: FitLast, may_be_lazy: bool = False) -> Any:
        """Fit every step as ``_fit_on_samples`` does, and return the output."""
        chips = as_samples(x, self.takes_images)
        if len(chips) == 0:
            raise InputError("Pipeline cannot fit on an empty batch.")
        if not chips[0].is_cpu:
            self.to(chips[0].device)
        classes = [] if y is None else classes_of(one_for_each(y, len(chips), "label"))
        out = self._fit_on_samples(chips, y, azimuth, fit_last, may_be_lazy)
        self._record_training(chips, classes)
        return out

    def _record_training(self, chips: Samples, classes: list[Any]) -> None:
        """Keep what the pipeline itself knows of its training data: the classes, the scale and the shape."""
        device = self.fitted_input.device
        self.class_table = pack(classes, _CPU)
        self.band_table = self.band_table.new_empty(0)
        self._restore()  # before the table goes to a GPU, which reading it would wait for
        self.class_table = send(self.class_table, device)
        if self.takes_images:
            self.training_scale = send(scale_of(chips), device)
        self._mark_fitted(send(as_real(chips[0][None]), device))


class _Features(Step):
    """A step that gives a fitted step's features in place of its scores."""

    takes_channels = True

    def __init__(self, step: Step) -> None:
        super().__init__()
        self.step = step
        self.takes_images, self.needs_phase, self.uses_azimuth = step.takes_images, step.needs_phase, step.uses_azimuth

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.step._embedded(self.step._checked(x), azimuth)


class _Record:
    """What a pipeline notes of its training data, in the last pass that is made through ``stream``."""

    def __init__(self, pipeline: Pipeline, stream: Stream) -> None:
        self.stream = Stream(partial(self._noting, pipeline, stream), stream.repeats)
        self.chips: list[Tensor] = []  # a few, evenly spread
        self.classes: list[Any] = []
        self.fingerprints: list[Tensor] = []  # of each batch

    def _noting(self, pipeline: Pipeline, stream: Stream) -> Iterator[Batch]:
        self.chips, self.classes, self.fingerprints = [], [], []
        count, stride = 0, 1
        for batch in stream:
            self.chips += [chip.clone() for chip in batch.x[-count % stride :: stride]]
            count += len(batch.x)
            while len(self.chips) > _MOST_RECORDED:
                self.chips, stride = self.chips[::2], 2 * stride
            if pipeline.supervised and batch.y is not None:
                self.classes = classes_of(self.classes + batch.y)
            if pipeline.classifies and batch.y is not None and batch.x[0].dim() >= 2:
                self.fingerprints.append(copies.fingerprints(batch.x))
            yield batch


def _first_to_gather(steps: list[Step], repeats: bool) -> int:
    """Return the position of the first step that needs all of a stream at once, or else the number of steps."""
    learners = [index for index, step in enumerate(steps) if learns(step)]
    for index in learners:
        if repeats and steps[index].fit_samples > 0:
            continue
        if not (_learns_in_batches(steps[index]) and (repeats or len(learners) == 1)):
            return index
    return len(steps)


def _learns_in_batches(step: Step) -> bool:
    if isinstance(step, Chain):
        return all(_learns_in_batches(each) or needs_few_samples(each) for each in step)
    return isinstance(step, Incremental)


def _with_copies_joined(groups: Any, originals: Tensor) -> Any:
    """Return ``groups`` that also keep each chip with its copies, which share one of the ``originals``."""
    if len(originals.unique()) == len(originals):
        return groups
    return copies.merged(originals, *([] if groups is None else [encode_labels(groups, len(originals), _CPU)[0]]))


def _warn_of_unlabelled(count: int) -> None:
    if count:
        log.warning("%d chips have no label, and are left out. Only the recogniser learns from such.", count)


def names_of(model: Pipeline, scores: Tensor) -> list[str]:
    """Return the model's decisions as text, also where its labels are numbers."""
    decisions = model.decide(scores)
    labels = decisions.tolist() if isinstance(decisions, Tensor) else decisions
    return [str(label) for label in labels]
