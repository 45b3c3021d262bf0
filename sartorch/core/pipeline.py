"""Steps in a row."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from sartorch.core.checks import as_real, as_tensor, encode_labels, require_finite
from sartorch.core.component import pack, unpack
from sartorch.core.devices import allocate, feed
from sartorch.core.progress import track
from sartorch.core.scale import scale_of, warn_if_unlike
from sartorch.core.step import Step
from sartorch.errors import InputError


class Pipeline(Step):
    """Steps in a row, and a step itself. It knows the class names, and hands azimuth to the steps that want it.

    ``fit``, ``scores`` and ``predict`` also take a list of chips of mixed sizes, if the pipeline starts with a crop.

    Attributes:
        classes: The name of each score column, in sorted order.
        notes: Free JSON values that a model file keeps, such as the experiment's name.

    >>> from sartorch.classify import LDA
    >>> from sartorch.preprocess import CenterCrop
    >>> chips = torch.tensor([0.0, 0.1, 1.0, 1.1]).view(4, 1, 1).expand(4, 8, 8)
    >>> Pipeline(CenterCrop(2), LDA()).fit(chips, ["dark", "dark", "bright", "bright"]).predict(chips)
    ['dark', 'dark', 'bright', 'bright']
    """

    classes: list[str]
    class_table: Tensor
    training_scale: Tensor

    def __init__(self, *steps: Step) -> None:
        super().__init__()
        strangers = [type(step).__name__ for step in steps if not isinstance(step, Step)]
        if strangers or not steps:
            raise InputError(f"Pipeline takes one step or more as its arguments, got {strangers or 'none'}.")
        self.steps = nn.ModuleList(steps)
        self.chunk_values = max(step.chunk_values for step in steps)  # each step cuts finer where it gains
        self.takes_images = steps[0].takes_images
        self.supervised = any(step.supervised for step in steps)
        self.classifies = steps[-1].classifies
        self.differentiable = all(step.differentiable for step in steps)
        self.reads_values = any(step.reads_values for step in steps)
        self.uses_azimuth = any(step.uses_azimuth for step in steps)
        self.notes: dict[str, Any] = {}
        self._declare("class_table", "training_scale")
        self._restore()

    def __iter__(self) -> Iterator[Step]:
        return cast(Iterator[Step], iter(self.steps))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> Step:
        return cast(Step, self.steps[index])

    def settings(self) -> dict[str, Any]:
        return {"steps": list(self)}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        return cls(*settings["steps"])

    def is_fitted(self) -> bool:
        fitted = True
        for step in self.steps:
            fitted = fitted and step.is_fitted()  # type: ignore[operator]
        return fitted

    def fit(self, x: Any, y: Any = None, azimuth: Any = None) -> Self:
        """Fit each step on the output of those before it. Labels are names or whole numbers."""
        self._fit_steps(x, y, azimuth, want_output=False)
        return self

    def fit_transform(self, x: Any, y: Any = None, azimuth: Any = None) -> Tensor:
        return self._fit_steps(x, y, azimuth, want_output=True)

    def scores(self, x: Any, azimuth: Any = None) -> Tensor:
        """``forward`` for data as users hold it: arrays or lists, of any size, on any device. It keeps no gradients."""
        chips = _samples(x)
        if self.takes_images and len(chips):
            warn_if_unlike(self.training_scale, chips)
        return self._through(self, chips, self._angles(azimuth, len(chips), self.fitted_input.device))

    def predict(self, x: Any, azimuth: Any = None) -> Any:
        """The likeliest class of each chip: a list of names, or a tensor if the labels were numbers.

        With a rejection rate (see ``Calibrated``), a doubtful chip is ``unknown``, or -1.
        """
        return self.decide(self.scores(x, azimuth))

    def decide(self, scores: Tensor) -> Any:
        """The labels that ``predict`` gives for these scores."""
        if not self.classifies or not self.classes:
            raise InputError("This pipeline has no classes. End it with a classifier, and fit it with labels.")
        labels, best = unpack(self.class_table, []), scores.argmax(1)
        if (least := self.unknown_below()) is not None:
            best = best.masked_fill(scores.amax(1) < least, len(labels))
        if isinstance(labels[0], int):
            return torch.tensor([*labels, -1], device=best.device)[best]
        labels.append("unknown")
        return [labels[index] for index in best.tolist()]

    def unknown_below(self) -> float | None:
        return self[-1].unknown_below()

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        for step in self.steps:
            x = step(x, azimuth)
        return x

    def _checked(self, x: Tensor) -> Tensor:
        self._check_dims(x)  # the steps do the rest, chunk by chunk, and their messages are more exact
        return x

    def _restore(self) -> None:
        self.classes = [str(label) for label in unpack(self.class_table, [])]

    def _fit_steps(self, x: Any, y: Any, azimuth: Any, want_output: bool) -> Tensor:
        chips, steps = _samples(x), list(self)
        if len(chips) == 0:
            raise InputError("Pipeline cannot fit on an empty batch.")
        if not chips[0].is_cpu:
            self.to(chips[0].device)
        device = self.fitted_input.device
        classes = [] if y is None else encode_labels(y, len(chips), device)[1]
        angles = self._angles(azimuth, len(chips), device)
        # The steps that learn nothing, or only from a sample, run chunk by chunk: full-size chips are never all floats.
        streamed = [step.fit_samples > 0 or not (step.needs_fit or isinstance(step, Pipeline)) for step in steps]
        lead = [*streamed, False].index(False)
        for index, step in enumerate(steps[:lead]):
            if step.needs_fit:
                some = slice(None, None, 1 + len(chips) // step.fit_samples)
                before = Pipeline(*steps[:index]).to(device) if index else None
                step.fit(self._through(before, chips[some], None if angles is None else angles[some]))
        out = self._through(Pipeline(*steps[:lead]) if lead else None, chips, angles)
        for step in track(steps[lead:], "Fitting"):
            if step is steps[-1] and not want_output:
                step.fit(out, y, angles)
            else:
                out = step.fit_transform(out, y, angles)
        self.class_table = pack(classes, device)
        if self.takes_images:
            self.training_scale = scale_of(chips).to(device)
        self._restore()
        self._mark_fitted(as_real(chips[0][None]).to(device))
        return out

    def _through(self, step: Step | None, chips: Tensor | Sequence[Tensor], angles: Tensor | None) -> Tensor:
        """Run ``step`` on batches of one shape each, and return the outputs in the order of ``chips``."""
        device = self.fitted_input.device
        if isinstance(chips, Tensor):
            self._check_dims(chips)
            if step is None or len(chips) == 0:
                return chips.to(device) if step is None else step(chips.to(device), angles)
        groups = defaultdict(list)
        for index, chip in enumerate(chips):
            groups[chip.shape].append(index)
        batches = []
        for members in groups.values():
            rows = self._chunk_rows(chips[members[0]][None])
            batches += [members[start : start + rows] for start in range(0, len(members), rows)]
        if not batches:
            raise InputError("Got an empty list of chips.")
        out = None
        stacks = feed((_stack(chips, members) for members in batches), device)
        for members, batch in zip(track(batches, "Transforming"), stacks, strict=True):
            with torch.no_grad():
                result = as_real(batch) if step is None else step(batch, None if angles is None else angles[members])
            out = allocate(result, [len(chips), *result.shape[1:]]) if out is None else out
            if result.shape[1:] != out.shape[1:]:
                raise InputError(
                    f"The chips differ in size ({list(out.shape[1:])} and {list(result.shape[1:])}). "
                    "Start the pipeline with CenterCrop."
                )
            out[members] = result.to(out.dtype)
        return cast(Tensor, out)


def _stack(chips: Tensor | Sequence[Tensor], members: list[int]) -> Tensor:
    if isinstance(chips, Tensor):
        return chips[members[0] : members[-1] + 1]
    batch = [chips[index] for index in members]
    return torch.stack(batch if len({chip.dtype for chip in batch}) == 1 else [as_real(chip) for chip in batch])


def _samples(x: Any) -> Tensor | list[Tensor]:
    """A batch as one tensor, or as a list of tensors where it came as a list."""
    if not isinstance(x, list | tuple):
        batch = as_tensor(x).detach()
        if batch.dim() == 0:
            raise InputError("Pipeline expects a batch [N, ...], got a single number.")
        require_finite(batch, "The input")
        return batch
    chips = [as_tensor(chip).detach() for chip in x]
    for index, chip in enumerate(chips):
        if chip.is_floating_point() and not bool(chip.isfinite().all()):
            raise InputError(f"The chip at index {index} holds NaN or infinite values. Leave it out, or fill them.")
    return chips
