"""Steps in a row: fitting each on the output of those before it, and running them on samples of any number and size."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, takewhile
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from sartorch.core.batches import (
    LazyList,
    LazySamples,
    Samples,
    joined_batches,
    plan_batches,
    require_one_size,
    take_batch,
)
from sartorch.core.origin import fitting
from sartorch.core.runtime.memory import empty_output, halving_until_it_fits, memory_budget
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import is_own, map_on_workers, worker_count
from sartorch.core.step import Step, Wrapper
from sartorch.core.transfer import feed, tensor_on
from sartorch.errors import InputError

CHIPS_AT_ONCE = 256  #: that are read, or brought to one size, before they go on
_LEAST_SHARED = 32  # chips, of which each thread takes its own part

#: Fits the last step, from that step, its input and the azimuths.
FitLast = Callable[[Step, Any, Tensor | None], Any]


class Chain(Step):
    """Steps in a row, which know nothing of their training data. ``Pipeline`` adds that."""

    takes_channels = True  # the steps check

    def __init__(self, *steps: Step) -> None:
        super().__init__()
        not_steps = [type(step).__name__ for step in steps if not isinstance(step, Step)]
        if not_steps or not steps:
            raise InputError(f"Pipeline takes one step or more as its arguments, got {not_steps or 'none'}.")
        self.steps = nn.ModuleList(steps)
        self.chunk_values = max(step.chunk_values for step in steps)  # each step cuts finer where it gains
        self.takes_images = steps[0].takes_images
        self.supervised = any(step.supervised for step in steps)
        self.classifies = steps[-1].classifies
        self.tells_closeness = steps[-1].tells_closeness
        self.differentiable = all(step.differentiable for step in steps)
        self.reads_values = any(step.reads_values for step in steps)
        self.uses_azimuth = any(step.uses_azimuth for step in steps)
        self.needs_phase = any(step.needs_phase for step in steps)
        self.passes_phase = all(step.passes_phase for step in steps)
        for step in takewhile(lambda step: self.needs_phase and step.passes_phase, steps):
            step._keep_phase()

    def __iter__(self) -> Iterator[Step]:
        return cast(Iterator[Step], iter(self.steps))

    def __len__(self) -> int:
        return len(self.steps)

    def settings(self) -> dict[str, Any]:
        """Return the steps, as a list under ``steps``, and ``keeps_phase`` if the phase is for a step beyond them."""
        return {"steps": list(self)} | ({"keeps_phase": True} if self._keeps_phase else {})

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Make a pipeline of the steps that ``settings`` lists."""
        made = cls(*settings["steps"])
        if settings.get("keeps_phase"):
            made._keep_phase()
        return made

    def is_fitted(self) -> bool:
        """Tell whether every step is fitted."""
        fitted = True
        for step in self.steps:  # TorchScript unrolls a loop over modules, and allows no early return from it
            fitted = fitted and step.is_fitted()  # type: ignore[operator]
        return fitted

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        for step in self.steps:
            x = step(x, azimuth)
        return x

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        *transforms, last = self
        for step in transforms:
            x = step(x, azimuth)
        return last._embedded(x, azimuth)

    def _checked(self, x: Tensor) -> Tensor:
        return self._with_expected_axes(x)  # the steps do the rest, chunk by chunk, and their messages are more exact

    def _keep_phase(self) -> None:
        self._keeps_phase = self.needs_phase = True
        for step in self:
            step._keep_phase()

    def _before(self, index: int) -> "Chain | None":
        return Chain(*list(self)[:index]) if index else None

    def _fit_on_samples(
        self, chips: Samples, y: Any, azimuth: Any, fit_last: FitLast, may_be_lazy: bool = False
    ) -> Any:
        """Fit every step, and return the output. The last goes to ``fit_last``, unless it needs few samples."""
        angles = self._angles(azimuth, len(chips), self.fitted_input.device)
        steps = list(self)
        first = list(takewhile(needs_few_samples, steps))
        with fitting(self, chain([chips] if isinstance(chips, Tensor) else chips, [] if angles is None else [angles])):
            for index, step in enumerate(first):
                if step.needs_fit:
                    stride = 1 + len(chips) // step.fit_samples
                    self._fit_on_few(index, chips[::stride], None if angles is None else angles[::stride])
            out = self._input_of(len(first), chips, angles, may_be_lazy and len(first) == len(steps) - 1)
            for step in track(steps[len(first) :], "Fitting"):
                out = fit_last(step, out, angles) if step is steps[-1] else step.fit_transform(out, y, angles)
        return out

    def _fit_on_few(self, index: int, chips: Samples, angles: Tensor | None) -> None:
        """Fit the step at ``index`` on what the steps before it make of a few evenly spread chips."""
        step, before = list(self)[index], self._before(index)
        if step.fits_mixed_sizes and before is None:
            step.fit(chips)
        elif step.fits_mixed_sizes and before is not None and not before.uses_azimuth:
            step.fit([before(chip[None].to(self.fitted_input.device))[0] for chip in chips])
        else:
            step.fit(self._run_in_batches(before, chips, angles))

    def _input_of(self, index: int, chips: Samples, angles: Tensor | None, may_be_lazy: bool) -> Tensor | LazySamples:
        """Run the steps before ``index`` batch by batch, so that the full-size chips are never all floats at once."""
        device, before = self.fitted_input.device, self._before(index)
        if may_be_lazy:
            lazy = LazySamples(chips, device, before, angles, phase=before is not None and before.needs_phase)
            if isinstance(chips, LazyList) or math.prod(lazy.shape) * lazy.dtype.itemsize > memory_budget():
                return lazy
        first, *others = self
        # A wrapper hands its input on and keeps none of it, so after a fixed crop it gets a view, and not a copy.
        takes_view = first.passes_phase and not learns(first) and len(others) == 1 and isinstance(others[0], Wrapper)
        if takes_view and isinstance(chips, Tensor) and chips.device == device:
            return first._forward_chunk(first._checked(chips), angles)
        return self._run_in_batches(before, chips, angles)

    def _run_in_parts(self, at_once: int, stages: list[Step | None], chips: Samples, angles: Tensor | None) -> Tensor:
        """Put at most ``at_once`` chips at a time through the stages. On the CPU, each thread takes its own part."""
        is_shared = self.fitted_input.is_cpu and len(chips) >= _LEAST_SHARED and is_own(self)
        if is_shared:
            at_once = min(at_once, math.ceil(len(chips) / worker_count()))

        def run(part: tuple[Any, Tensor | None]) -> Tensor:
            x, own_angles = part
            for stage in stages:
                x = self._run_in_batches(stage, x, own_angles)
            return x

        spans = (slice(start, start + at_once) for start in track(range(0, len(chips), at_once), "Chips"))
        parts = ((chips[span], None if angles is None else angles[span]) for span in spans)
        return joined_batches(map_on_workers(run, parts) if is_shared else list(map(run, parts)))

    def _run_in_batches(self, step: Step | None, chips: Samples, angles: Tensor | None) -> Tensor:
        """Return the outputs of ``step`` in the order of ``chips`` or, without a step, the chips as one tensor."""
        device = self.fitted_input.device
        if isinstance(chips, Tensor):
            self._check_dims(chips)
            if step is None:
                return chips.to(device)
            if len(chips) == 0:
                return step(chips.to(device), angles)
        elif len(chips) == 0:
            raise InputError("Got an empty list of chips.")
        elif isinstance(chips, LazyList):
            return self._run_in_parts(CHIPS_AT_ONCE, [step], chips, angles)

        plan = plan_batches(chips, lambda example: self._chunk_rows(example, device))
        return halving_until_it_fits(self._run_planned, max(map(len, plan)), plan, step, chips, angles)

    def _run_planned(
        self, most: int, plan: list[list[int]], step: Step | None, chips: Samples, angles: Tensor | None
    ) -> Tensor:
        """Run the batches of ``plan``, each cut into pieces of at ``most`` so many chips."""
        device = self.fitted_input.device
        plan = [indices[start : start + most] for indices in plan for start in range(0, len(indices), most)]
        batches = feed((take_batch(chips, indices) for indices in plan), device)
        out = None
        for indices, batch in zip(track(plan, "Transforming"), batches, strict=True):
            is_run = indices[-1] - indices[0] + 1 == len(indices)
            rows = slice(indices[0], indices[-1] + 1) if is_run else tensor_on(device, indices)  # a list would wait
            with torch.no_grad():
                result = self._typed(batch) if step is None else step(batch, None if angles is None else angles[rows])
            if out is None:
                out = empty_output(result, [len(chips), *result.shape[1:]])
            require_one_size(out.shape, result.shape)
            out[rows] = result.to(out.dtype)
        return cast(Tensor, out)


def learns(step: Step) -> bool:
    """Tell whether a step has to be fitted. A pipeline's flag does not speak for its steps."""
    return step.needs_fit or isinstance(step, Chain)


def needs_few_samples(step: Step) -> bool:
    """Tell whether a step can be fitted without all its input, as it learns from a sample or learns nothing."""
    return step.fit_samples > 0 or not learns(step)
