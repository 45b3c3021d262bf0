"""A member of an ensemble, and the steps that a sample passes inside it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from sartorch.classify.ensemble.augmentation import Augmented, AugmentingWrapper, TestTimeAugmentation
from sartorch.classify.kernel_ridge import KernelRidge
from sartorch.core.checks import as_real
from sartorch.core.groups import Grouping
from sartorch.core.pipeline import Pipeline
from sartorch.core.step import Step, Wrapper
from sartorch.core.transfer import send
from sartorch.core.validation import first_of_each, validate_within
from sartorch.features import Pretrained, Standardize
from sartorch.preprocess import CenterOnTarget, FrameTarget

_LEARN_LITTLE = (FrameTarget, CenterOnTarget, Standardize, Pretrained)  # they give like features after any fit


class Projected(NamedTuple):
    """Training samples as a member's regression keeps them."""

    coordinates: Tensor
    squared_lengths: Tensor
    sources: Tensor  #: the training chip that each shows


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
        self._keep_records(x, azimuth)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        scores = validate_within(self.classifier, x, y, azimuth, grouping)
        self._keep_records(x, azimuth)
        return scores

    def _scored_and_projected(self, chips: Augmented, y: Tensor, first: int) -> tuple[Tensor, Projected]:
        """Return the scores of a block of chips, and what ``_solve_again`` needs of them and of their copies.

        ``y`` are the classes of the whole training set, which has ``first`` chips before this block.
        """
        classifier, count = ridge_of(self), len(chips.images)
        features, sources, _ = samples_of(self, chips, partial(AugmentingWrapper._augmented, y=y, first=first))
        coordinates, lengths = classifier.ridge.projected(classifier._rows(features))
        scores = classifier._scores_of_kernel(classifier.ridge.kernel_of(coordinates[:count], lengths[:count]))
        return scores, Projected(coordinates, lengths, sources)

    def _solve_again(self, blocks: list[Projected], y: Tensor) -> None:
        """Fit the regression to these blocks of a larger training set. The list is emptied, which frees its memory.

        It is for a member that ``learns_little``. Its steps, its settings and its compression stay as they were fitted.
        """
        classifier = ridge_of(self)
        coordinates, lengths, sources = map(torch.cat, zip(*blocks, strict=True))
        blocks.clear()
        if classifier.alpha is None:  # a penalty that was chosen follows the number of copies of a chip
            classifier.chosen[0] *= (len(sources) / len(y)) / (len(self.sources) / len(self.sources.unique()))
        order = (sources + len(y) * ~first_of_each(sources)).argsort(stable=True)  # the chips in turn, then the copies
        classifier.ridge.keep_projected(coordinates[order], lengths[order])
        self.sources = sources[order].int()
        classifier._solve_kept(y[sources[order]])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in ("image", "features"):
            destination[prefix + name] = destination[prefix + name].new_empty(0)

    def _keep_records(self, x: Tensor, azimuth: Tensor | None) -> None:
        """Set ``sources``, ``image`` and ``features`` after a fit on ``x``."""
        self.sources = torch.arange(len(x), dtype=torch.int32, device=x.device)
        for step in path_through(self):
            if isinstance(step, AugmentingWrapper):
                self.sources = self.sources[step.sources]
        image = sample = x[:1]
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
