"""The contract that every transform and classifier keeps."""

import threading
from types import FunctionType
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from sartorch.core.batches import LazyList, LazySamples, fit_arguments, given_shape
from sartorch.core.channels import channel_count, channels_as_chips, regrouped, with_single_channel_as
from sartorch.core.checks import (
    as_real,
    as_tensor,
    encode_labels,
    is_plain,
    is_traced,
    require_finite,
    with_precision_of,
)
from sartorch.core.component import Component
from sartorch.core.groups import Grouping, encode_groups
from sartorch.core.runtime.memory import batch_factor, empty_output, halving_until_it_fits
from sartorch.core.runtime.precision import full_precision, without_autocast
from sartorch.core.runtime.threads import is_own, map_on_workers
from sartorch.core.streams import Stream, as_stream, is_stream
from sartorch.errors import InputError, NotFittedError

C = TypeVar("C", bound=Component)

CHUNKS_FOR_WORKERS = 16  # with fewer, torch's own threads would still be spinning on the cores for much of the time
WORKERS_CHUNK_VALUES = 1 << 20  #: the most in a chunk that one thread takes by itself


class Step(Component):
    """A torch module with ``fit(x, y=None)`` and a batched ``forward``.

    This class checks the input, cuts long batches into chunks and records what ``fit`` saw. A subclass writes
    ``_forward`` for one chunk and, if it learns, ``_fit``. It describes itself by overriding the attributes from
    ``needs_fit`` on.

    Attributes:
        chunk_size: Samples that go through at once. The default, 0, derives it from ``chunk_values`` and, on a GPU,
            from the free memory. If that runs out, the chunk is halved.
        needs_fit: ``forward`` needs fitted state.
        fixed_shape: Once fitted, it takes samples of the fitted shape only.
        takes_images: Input must be ``[N, H, W]``; otherwise it is ``[N, ...]``.
        takes_channels: Such a step takes ``[N, C, H, W]`` too. Otherwise it refuses that.
        splits_channels: It does so by transforming each channel as a chip of its own, to ``[N, C, ...]``.
        needs_phase: It takes complex chips as they are, and not their amplitude. So does a step around such a one.
        passes_phase: It only moves whole pixels, so in a pipeline it hands the phase on to a step that needs it.
        supervised: ``fit`` needs labels of two classes or more.
        fit_samples: If positive, ``fit`` needs no labels and no more than this many samples.
        fits_mixed_sizes: As a pipeline's first step, ``fit`` takes those samples as a list of mixed sizes.
        fits_lazily: ``_fit`` may be given ``LazySamples`` for a tensor, and reads them a batch at a time.
        classifies: Output is scores ``[N, classes]``, higher is likelier, classes in sorted order.
        tells_closeness: The mean of a sample's scores says how near it is to the training samples, up to 1.
        differentiable: Gradients reach the input.
        reads_values: A branch or a shape in ``forward`` depends on the data. So it waits for a GPU, and need not pass
            ``torch.export``, ``torch.vmap`` or ``torch.compile(fullgraph=True)``.
        uses_azimuth: ``forward`` needs each chip's aspect angle.
        chunk_values: Input values in a chunk on the CPU. Elementwise work wants fewer, to stay in the cache.
    """

    __constants__ = ["needs_fit", "fixed_shape", "takes_images", "chunk_values"]
    __constants__ += ["takes_channels", "splits_channels", "needs_phase", "_keeps_phase"]

    needs_fit = False
    fixed_shape = True
    takes_images = False
    takes_channels = False
    splits_channels = False
    needs_phase = False
    passes_phase = False
    supervised = False
    fit_samples = 0
    fits_mixed_sizes = False
    fits_lazily = False
    classifies = False
    tells_closeness = False
    differentiable = True
    reads_values = False
    uses_azimuth = False
    chunk_values = 1 << 22  # 16 MB in float32
    _keeps_phase = False  # for a later step of its pipeline

    fitted_input: Tensor  # an empty batch with the shape, type and device of the training data

    def __init__(self) -> None:
        super().__init__()
        self.title = type(self).__name__
        self.chunk_size = 0
        self._declare("fitted_input")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Give each class its own copy of ``forward``, since ``torch.compile`` allows a function only eight graphs."""
        super().__init_subclass__(**kwargs)
        shared = Step.forward
        if cls.forward.__qualname__ == shared.__qualname__:
            code = shared.__code__.replace(co_name=f"{cls.__name__}.forward")
            own = FunctionType(code, shared.__globals__, shared.__name__, shared.__defaults__)
            own.__annotations__, own.__doc__ = shared.__annotations__, None
            cls.forward = own  # type: ignore[method-assign]

    @without_autocast()
    def fit(self, x: Any, y: Any = None, azimuth: Any = None, *, groups: Any = None) -> Self:
        """Learn from samples, and return the step.

        Args:
            x: Samples ``[N, ...]``, as a tensor or anything that NumPy reads. Or a ``Dataset`` of samples and labels.
                Or a ``DataLoader`` or an iterator, with batches of ``x``, ``(x, y)``, ``(x, y, azimuth)`` or dicts.
            y: A label for each, for the steps that use them: all names, or all whole numbers.
            azimuth: An aspect angle for each, in degrees, for the steps that use it.
            groups: A name or a number for each, such as its scene. A step that validates keeps each group whole.
        """
        if is_stream(x):
            self._fit_stream(as_stream(x, y, azimuth, groups))
            return self
        x, y, azimuth, groups = fit_arguments(x, y, azimuth, groups)
        x, labels, azimuth = self._training_data(x, y, azimuth)
        vars(self)["_given_groups"] = encode_groups(groups, labels)
        try:
            self._learn(x, labels, azimuth)
        finally:
            del vars(self)["_given_groups"]
        return self

    @without_autocast()
    def fit_transform(self, x: Any, y: Any = None, azimuth: Any = None) -> Tensor:
        """Fit as ``fit`` does, and return the output for the training samples."""
        if is_stream(x):
            x, y, azimuth, _ = as_stream(x, y, azimuth).gathered()
        given = given_shape(x)
        x, y, azimuth, _ = fit_arguments(x, y, azimuth)
        x, labels, azimuth = self._training_data(x, y, azimuth)
        x = x[:]  # lazy samples are read
        out = self._learn(x, labels, azimuth)
        with torch.no_grad():
            return with_single_channel_as(out if isinstance(out, Tensor) else self(x, azimuth), given)

    def forward(self, x: Tensor, azimuth: Tensor | None = None) -> Tensor:
        """Transform or score a batch. Under ``torch.autocast`` too, it computes in float32 or float64.

        Args:
            x: Samples ``[N, ...]``. Complex values count as their amplitude, unless the step ``needs_phase``.
                Chips ``[N, 1, H, W]`` are the same as ``[N, H, W]``, and images that are made of them keep the axis.
            azimuth: ``[N]`` aspect angles in degrees, for the steps that use them.
        """
        samples = self._checked(x)
        out = self._forward_batch(samples, azimuth)
        if x.dim() == samples.dim() - 1 and out.dim() == 4:  # the axis was added to suit what was fitted
            return out.squeeze(1)
        return with_single_channel_as(out, list(x.shape))

    def is_fitted(self) -> bool:
        """Tell whether ``forward`` may be called: the step has been fitted, or has nothing to learn."""
        return not self.needs_fit or self.fitted_input.dim() > 1

    def trainable(self, mode: bool = True) -> Self:
        """Make the fitted weights parameters, so that an optimiser tunes them, and return the step.

        That holds for the projections (the 2DPCAs, ``PCA``, ``KernelPCA`` and ``BEST``), ``LDA``, and the layers of
        ``MLP`` and the small CNNs, also inside a pipeline. A model file keeps the tuned values, and loads as buffers.

        Args:
            mode: False makes them buffers again.

        Raises:
            InputError: The step has no such weights.
            NotFittedError: It is not fitted.
        """
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, whose weights are where tuning starts.")
        parts = [part for part in self.modules() if isinstance(part, Component) and part._tunable]
        if mode and not parts and not list(self.parameters()):
            raise InputError(f"{self.title} has no weights to tune. The 2DPCAs, PCA, KernelPCA, BEST and LDA have.")
        for part in parts:
            part._set_trainable(mode)
        return self

    def unknown_below(self) -> float | None:
        """Return a classifier's rejection threshold, if any: under this best score, the answer is ``unknown``."""
        return None

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        """Set the buffers. ``y`` holds class positions from 0, and is empty when there are no labels.

        A step that has its output for ``x`` at hand may return it, for ``fit_transform``.
        """
        return None

    def _fit_stream(self, stream: Stream) -> None:
        """Fit on a stream of batches, which are gathered unless the step is ``Incremental``."""
        x, y, azimuth, groups = stream.gathered(self.fits_mixed_sizes)
        if y is not None and None in y:
            y = [""] * len(y)  # which a step that needs labels refuses
        self._fit_within(cast(Tensor, x), y, None if azimuth is None else as_tensor(azimuth), groups)

    def _groups(self) -> Tensor | None:
        """Return the samples' groups during ``_fit``, numbered from 0, if ``fit`` was given any."""
        return vars(self).get("_given_groups")

    def _fit_within(self, x: Tensor, y: Any, azimuth: Tensor | None, groups: Any) -> Self:
        """Fit as part of another step's fit. A user's own ``fit`` need not take groups unless there are some."""
        return self.fit(x, y, azimuth) if groups is None else self.fit(x, y, azimuth, groups=groups)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor | None:
        """Fit and cross-validate in closed form. A classifier that has no such form does nothing, and returns None."""
        return None

    def _forward(self, x: Tensor) -> Tensor:
        """Transform one chunk."""
        raise NotImplementedError

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        """Transform one chunk with its azimuths. Steps that use them, or hand them on, write this one instead."""
        return self._forward(x)

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        """Return features ``[N, D]``: the rows that a classifier of rows is given, and else the step's output."""
        return (self._typed(x) if self.classifies and not self.takes_images else self(x, azimuth)).flatten(1)

    def _forward_batch(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        """Transform checked samples in full precision, however many they are."""
        count = x.shape[0]
        if azimuth is not None and list(azimuth.shape) != [count]:
            raise InputError(f"{self.title} expects one azimuth a chip, [{count}], got {list(azimuth.shape)}.")
        if count == 0:  # one blank sample shows the output's shape
            x = x.new_zeros([1] + list(x.shape[1:]))
            azimuth = as_real(x).new_zeros(1)
        if not torch.jit.is_scripting():
            with full_precision(x.device):
                if (is_traced() and count > 0) or count == 1:  # a loop over chunks would fix a trace's batch size
                    return self._forward_chunk(x, azimuth)
                rows = min(self._chunk_rows(x), x.shape[0])
                if count >= CHUNKS_FOR_WORKERS * rows and self._suits_workers(x):
                    return self._on_workers(rows, x, azimuth)
                return halving_until_it_fits(self._in_chunks, rows, x, azimuth, count)
        return self._in_chunks(self._chunk_rows(x), x, azimuth, count)

    def _in_chunks(self, rows: int, x: Tensor, azimuth: Tensor | None, count: int) -> Tensor:
        """Transform ``rows`` samples at a time, and return the first ``count`` outputs."""
        out = x  # never returned; TorchScript wants a tensor here before the loop
        for start in range(0, x.shape[0], rows):
            stop = start + rows
            # One call only: TorchScript inlines each, so in nested steps their number would multiply.
            part = self._forward_chunk(x[start:stop], None if azimuth is None else azimuth[start:stop])
            if count <= rows:  # the only chunk needs no copy
                out = part[:count]
            else:
                if start == 0:
                    out = empty_output(part, [count] + list(part.shape[1:]))
                out[start:stop] = part
        return out

    def _suits_workers(self, x: Tensor) -> bool:
        """Tell whether the chunks are so small that a thread should have one to itself, and whether it may."""
        is_tuned = torch.is_grad_enabled() and any(True for _ in self.parameters())
        return self.chunk_values <= WORKERS_CHUNK_VALUES and is_plain(x) and not is_tuned and is_own(self)

    def _on_workers(self, rows: int, x: Tensor, azimuth: Tensor | None) -> Tensor:
        """Do as ``_in_chunks`` does, with each chunk on one thread. The first to finish makes the output."""
        out: list[Tensor] = []
        lock = threading.Lock()

        def transform(span: slice) -> None:
            part = self._forward_chunk(x[span], None if azimuth is None else azimuth[span])
            with lock:
                if not out:
                    out.append(empty_output(part, [len(x), *part.shape[1:]]))
            out[0][span] = part

        map_on_workers(transform, (slice(start, start + rows) for start in range(0, len(x), rows)))
        return out[0]

    def _forward_chunk(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        samples = channels_as_chips(x) if self.splits_channels else x
        if self.splits_channels and azimuth is not None:
            azimuth = azimuth[:, None].expand(-1, channel_count(x)).flatten()
        out = self._forward_posed(samples, azimuth)
        return regrouped(out, x) if self.splits_channels else out

    def _keep_phase(self) -> None:
        """Hand complex chips on as they are."""
        self._keeps_phase = True

    def _typed(self, x: Tensor) -> Tensor:
        """Convert to floating-point amplitude, but leave complex values as they are where the phase is needed."""
        return x if x.is_complex() and (self.needs_phase or self._keeps_phase) else as_real(x)

    def _chunk_rows(self, x: Tensor, device: torch.device | None = None) -> int:
        """Return how many samples like those of ``x`` go through at once, on their own device or on ``device``."""
        if self.chunk_size > 0:
            return self.chunk_size
        within_budget = self.chunk_values * x.shape[0] // max(1, x.numel())
        rows = max(1, min(512, within_budget))  # small samples can have large outputs, such as a kernel's values
        return rows * batch_factor(x.device if device is None else device)

    def _with_expected_axes(self, x: Tensor) -> Tensor:
        """Add or drop a single channel's axis to suit the step, and check the axes."""
        fitted = self.fitted_input
        if x.dim() == 4 and x.shape[1] == 1 and (self.takes_images or fitted.dim() == 3):
            x = x[:, 0]
        elif x.dim() == 3 and self.needs_fit and fitted.dim() == 4 and fitted.shape[1] == 1:
            x = x[:, None]
        self._check_dims(x)
        return x

    def _check_dims(self, x: Tensor) -> None:
        if self.takes_images and x.dim() == 4 and x.shape[1] > 1 and not (self.takes_channels or self.splits_channels):
            raise InputError(
                f"{self.title} takes images [N, H, W] of one channel, got shape {list(x.shape)}. Pass one, as x[:, 0], "
                "or train with data.band in place of data.bands."
            )
        if self.takes_images and (x.dim() not in (3, 4) or 0 in list(x.shape[1:])):
            raise InputError(
                f"{self.title} expects images [N, H, W], got shape {list(x.shape)}. For one image, pass image[None]."
            )
        if x.dim() < 2:
            raise InputError(f"{self.title} expects a batch [N, ...], got shape {list(x.shape)}.")

    def _checked(self, x: Tensor) -> Tensor:
        """Check the input of ``forward`` against what ``fit`` saw, and convert it to that type."""
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, or load a fitted model.")
        x = self._typed(self._with_expected_axes(x))
        if self.needs_fit:
            if self.takes_images and channel_count(x) != channel_count(self.fitted_input):
                raise InputError(
                    f"{self.title} was fitted on chips of {channel_count(self.fitted_input)} channels, got shape "
                    f"{list(x.shape)}. Give the bands that it was trained on, as [N, C, H, W]."
                )
            expected = list(self.fitted_input.shape[1:])
            if self.fixed_shape and list(x.shape[1:]) != expected:
                raise InputError(
                    f"{self.title} was fitted on samples of shape {expected}, got shape {list(x.shape[1:])}. "
                    "Prepare them like the training data."
                )
            if x.device != self.fitted_input.device:
                raise InputError(
                    f"{self.title} is on {self.fitted_input.device} and its input on {x.device}. Move one with .to()."
                )
            x = with_precision_of(x, self.fitted_input)
        return x

    def _training_samples(self, x: Any) -> Any:
        """Check the samples of ``fit``, and convert them for ``_fit``."""
        if isinstance(x, LazyList):
            x = LazySamples(x, self.fitted_input.device, None, None, self.needs_phase)
            x = x if self.fits_lazily else x[:]
        if isinstance(x, LazySamples):
            self._check_dims(x[:1])
            return x
        x = self._converted_samples(x)
        require_finite(x, f"The input of {self.title}")
        return x

    def _converted_samples(self, x: Any) -> Tensor:
        """Check the shape of training samples, and bring them to the step's device and type."""
        x = as_tensor(x).detach()
        x = self._with_expected_axes(x) if self.takes_images else x
        self._check_dims(x)
        if x.numel() == 0:
            raise InputError(f"{self.title} cannot fit on an empty batch of shape {list(x.shape)}.")
        if x.is_cpu:  # follow an earlier `.to(device)`
            x = x.to(self.fitted_input.device)
        return self._typed(x)

    def _training_data(self, x: Any, y: Any, azimuth: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """Check the samples, labels and azimuths of ``fit``, and convert them for ``_fit``."""
        x = self._training_samples(x)
        no_labels = torch.empty(0, dtype=torch.long, device=x.device)
        labels, classes = (no_labels, []) if y is None else encode_labels(y, len(x), x.device)
        self._check_classes(classes)
        return x, labels, self._angles(azimuth, len(x), x.device)

    def _check_classes(self, classes: list[Any]) -> None:
        if self.supervised and "" in classes:
            raise InputError(f"{self.title} got samples without a label. Leave them out, or call a Pipeline's fit.")
        if self.supervised and len(classes) < 2:
            got = f"only the class {classes[0]!r}" if classes else "no labels"
            raise InputError(f"{self.title} needs labels of at least two classes, got {got}.")

    def _angles(self, azimuth: Any, count: int, device: torch.device) -> Tensor | None:
        """Return the azimuths as a tensor. NaN stands for unknown, which only steps that do not need them accept."""
        angles = None if azimuth is None else as_real(as_tensor(azimuth)).to(device)
        if angles is not None and angles.shape != (count,):
            raise InputError(f"{self.title} expects one azimuth a chip, [{count}], got {list(angles.shape)}.")
        if self.uses_azimuth and (angles is None or not bool(angles.isfinite().all())):
            missing = count if angles is None else int((~angles.isfinite()).sum())
            raise InputError(
                f"{self.title} needs the azimuth of every chip, and {missing} of {count} have none. Give it in degrees "
                "(the azimuth argument, or an azimuth column in chips.csv), or have it estimated (WithAzimuth)."
            )
        return angles

    def _learn(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Tensor | None:
        """Call ``_fit`` on checked data, and return its result. If it fails, the step is left unfitted."""
        self.fitted_input = torch.empty(0, dtype=x.dtype.to_real(), device=x.device)
        with torch.no_grad(), full_precision(x.device):
            out = self._fit(x, y, azimuth)
        self._mark_fitted(x)
        return out

    def _mark_fitted(self, x: Tensor) -> None:
        self.fitted_input = torch.empty((0, *x.shape[1:]), dtype=x.dtype.to_real(), device=x.device)


class PixelStep(Step):
    """A step that maps images ``[N, H, W]`` with little arithmetic a pixel, and so wants small chunks."""

    takes_images = True
    chunk_values = 1 << 19  # 2 MB in float32


class Classifier(Step):
    """A step that learns from labels and returns scores ``[N, classes]``."""

    needs_fit = True
    supervised = True
    classifies = True


class Wrapper(Classifier):
    """A classifier that is built around another.

    Args:
        classifier: The one inside.
    """

    fixed_shape = False  # the one inside checks this and the next
    takes_channels = True

    def __init__(self, classifier: Step) -> None:
        super().__init__()
        if not (isinstance(classifier, Step) and classifier.classifies):
            raise InputError(f"{self.title} wraps a classifier, got {type(classifier).__name__}.")
        self.classifier = classifier
        self.takes_images = classifier.takes_images
        self.needs_phase = classifier.needs_phase
        self.differentiable = classifier.differentiable
        self.reads_values = classifier.reads_values
        self.uses_azimuth = classifier.uses_azimuth
        self.tells_closeness = classifier.tells_closeness

    def unknown_below(self) -> float | None:
        """Return a classifier's rejection threshold, if any: under this best score, the answer is ``unknown``."""
        return self.classifier.unknown_below()

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier._embedded(x, azimuth)


def check_component(name: str, value: object, kind: type[C]) -> C:
    """Return ``value``, which must be a component of this ``kind``."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__} of sartorch, got {value!r}.")
    return value
