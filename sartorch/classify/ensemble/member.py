"""A member of an ensemble, and the steps that a sample passes inside it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from sartorch.classify.ensemble.augmentation import Augmented, AugmentingWrapper, TestTimeAugmentation
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.core.checks import as_real
from sartorch.core.groups import Grouping
from sartorch.core.pipeline import Pipeline
from sartorch.core.runtime.memory import batch_factor, empty_output
from sartorch.core.step import Step, Wrapper
from sartorch.core.transfer import send
from sartorch.core.validation import first_of_each, validate_within
from sartorch.features import Pretrained, Standardize
from sartorch.preprocess import CenterOnTarget, FrameTarget

_BLOCK = 1024  # chips whose features are in memory at once, on the CPU
_LEARN_LITTLE = (FrameTarget, CenterOnTarget, Standardize, Pretrained)  # they give like features after any fit


class Member(Wrapper):
    """Ensemble member: a named classifier as a part of a ``StackingEnsemble``.

    Args:
        classifier: Any classifier; usually a pipeline from chips to scores.
        name: What a report calls it.
        whole_chip: It sees the background too, so the ensemble uses it only if that clearly helps.
        faint_only: It is for faint targets, so only a ``gated`` ensemble gives it weight.

    Attributes:
        image: The first training chip, after the last step that left it an image.
        features: What the steps then made of it. These two are for the run's report, and are saved empty.
        sources: For each sample that its innermost classifier was trained on, the chip of which that is a copy.
    """

    image: Tensor
    features: Tensor
    sources: Tensor

    def __init__(self, classifier: Step, name: str = "", whole_chip: bool = False, faint_only: bool = False) -> None:
        super().__init__(classifier)
        self.name = str(name)
        self.whole_chip = bool(whole_chip)
        self.faint_only = bool(faint_only)
        self._declare("image", "features", "sources")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier._fit_within(x, y, azimuth, self._groups())
        self._keep_example(x, azimuth)
        self._keep_sources(x)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        scores = validate_within(self.classifier, x, y, azimuth, grouping)
        self._keep_example(x, azimuth)
        self._keep_sources(x)
        return scores

    def _learn_more(self, x: Tensor, y: Tensor, azimuth: Tensor | None, seen: Tensor, unseen: Tensor) -> Tensor:
        """Add the chips at ``unseen`` to the fit on those at ``seen``, and return the scores that this fit gave them.

        It is for a member that ``learns_little``. Its steps, its settings and its compression stay as they were fitted,
        so each chip's features are computed once, and only one block of them is ever uncompressed.
        """
        classifier = ridge_of(self)
        ridge = classifier.ridge
        scores = as_real(x[:0]).new_empty(len(x), ridge.weights.shape[1])
        kept = [(ridge.samples, -ridge.offsets, seen[self.sources.long()])]
        blocks = math.ceil(len(unseen) / (_BLOCK * batch_factor(x.device)))
        for number in range(blocks):
            block = unseen[number::blocks]  # a fair sample, from which the copies take the range axis
            chips = torch.index_select(x, 0, block, out=empty_output(x, [len(block), *x.shape[1:]]))
            copy = partial(AugmentingWrapper._augmented, y=y, first=len(seen) + number * _BLOCK)
            angles = None if azimuth is None else azimuth[block]
            features, sources, _ = samples_of(self, Augmented(chips, block, angles), copy)
            coordinates, lengths = ridge.projected(classifier._rows(features))
            kernel_values = ridge.kernel_of(coordinates[: len(block)], lengths[: len(block)])
            scores[block] = classifier._scores_of_kernel(kernel_values)
            kept.append((coordinates, lengths, sources))
        coordinates, lengths, sources = (torch.cat(parts) for parts in zip(*kept, strict=True))
        del kept
        order = (sources + len(x) * ~first_of_each(sources)).argsort(stable=True)  # the chips in turn, then the copies
        ridge.keep_projected(coordinates[order], lengths[order])
        self.sources = sources[order].int()
        classifier._solve_kept(y[sources[order]])
        return scores[unseen]

    def _keep_sources(self, x: Tensor) -> None:
        self.sources = torch.arange(len(x), dtype=torch.int32, device=x.device)
        for step in path_through(self):
            if isinstance(step, AugmentingWrapper):
                self.sources = self.sources[step.sources]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in ("image", "features"):
            destination[prefix + name] = destination[prefix + name].new_empty(0)

    def _keep_example(self, x: Tensor, azimuth: Tensor | None) -> None:
        sample = x[:1]
        image = sample
        for step in transforms_of(self.classifier):
            sample = step(sample, None if azimuth is None else azimuth[:1])
            if sample.dim() == image.dim():
                image = sample
        self.image = as_real(image[0]).clone()
        self.features = sample[0].clone()

    def _forget(self) -> None:
        """Drop all that was learnt but the example, so that a member without weight takes no room."""
        self.classifier = self.classifier.clone()._apply(partial(send, device=self.fitted_input.device))
        self.sources = self.sources.new_empty(0)

    def _leave_out(self, x: Tensor) -> None:
        """Count as fitted on ``x``, with nothing learnt and no example."""
        self._mark_fitted(x)
        self._forget()
        self.image = self.features = self.fitted_input.new_empty(0)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


def path_through(step: Step) -> list[Step]:
    """Return the transforms and wrappers that a sample passes, in order, and last the innermost classifier."""
    if isinstance(step, Pipeline):
        return [inner for part in step for inner in path_through(part)]
    return [step, *path_through(step.classifier)] if isinstance(step, Wrapper) else [step]


def is_plain_ridge(member: Member) -> bool:
    """Tell whether a member is a ``KernelRidge`` of features, with no wrapper but those that augment."""
    *steps, last = path_through(member)
    known = Member | AugmentingWrapper | TestTimeAugmentation
    return isinstance(last, KernelRidge) and all(isinstance(step, known) for step in steps if isinstance(step, Wrapper))


def ridge_of(member: Member) -> KernelRidge:
    """Return the regression of a member that ``is_plain_ridge``."""
    return cast(KernelRidge, path_through(member)[-1])


def learns_little(member: Member) -> bool:
    """Tell whether a member is a plain ridge whose features would be much the same after a fit on other chips."""
    steps = transforms_of(member)
    return is_plain_ridge(member) and all(isinstance(step, _LEARN_LITTLE) or not step.needs_fit for step in steps)


def samples_of(
    member: Member, chips: Augmented, copy: Callable[[AugmentingWrapper, Augmented], Augmented]
) -> Augmented:
    """Return the features of chips and of their copies, which ``copy`` adds at each wrapper that augments."""
    for step in path_through(member)[:-1]:
        if isinstance(step, AugmentingWrapper):
            chips = copy(step, chips._replace(images=step._typed(chips.images)))
        elif not isinstance(step, Wrapper):
            chips = chips._replace(images=step(chips.images, chips.azimuth))
    return chips


def transforms_of(step: Step) -> list[Step]:
    """Return the steps that a sample passes before the innermost classifier, in order."""
    if isinstance(step, Pipeline):
        return [inner for part in step for inner in transforms_of(part)]
    if isinstance(step, Wrapper) and step.classifier.uses_azimuth == step.uses_azimuth:  # else it estimates one
        return transforms_of(step.classifier)
    return [] if step.classifies else [step]
