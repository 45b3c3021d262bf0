"""A member of a stacking ensemble."""

from functools import partial

from torch import Tensor

from sartorch.core.checks import as_real
from sartorch.core.groups import Grouping
from sartorch.core.pipeline import Pipeline
from sartorch.core.step import Step, Wrapper
from sartorch.core.transfer import send
from sartorch.core.validation import validate_within


class Member(Wrapper):
    """Ensemble member: a named classifier as a part of a ``StackingEnsemble``.

    Args:
        classifier: Any classifier; usually a pipeline from chips to scores.
        name: What a report calls it.
        whole_chip: It sees the background too, so the ensemble uses it only if that clearly helps.
        faint_only: It is for faint targets, so only the gate of an ensemble gives it weight.

    Attributes:
        image: The first training chip, after the last step that left it an image.
        features: What the steps then made of it.
    """

    image: Tensor
    features: Tensor

    def __init__(self, classifier: Step, name: str = "", whole_chip: bool = False, faint_only: bool = False) -> None:
        super().__init__(classifier)
        self.name = str(name)
        self.whole_chip = bool(whole_chip)
        self.faint_only = bool(faint_only)
        self._declare("image", "features")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier._fit_within(x, y, azimuth, self._groups())
        self._keep_example(x, azimuth)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        scores = validate_within(self.classifier, x, y, azimuth, grouping)
        self._keep_example(x, azimuth)
        return scores

    def _keep_example(self, x: Tensor, azimuth: Tensor | None) -> None:
        sample = x[:1]
        image = sample
        for step in _transforms(self.classifier):
            sample = step(sample, None if azimuth is None else azimuth[:1])
            if sample.dim() == image.dim():
                image = sample
        self.image = as_real(image[0]).clone()
        self.features = sample[0].clone()

    def _forget(self) -> None:
        """Drop all that was learnt but the example, so that a member without weight takes no room."""
        self.classifier = self.classifier.clone()._apply(partial(send, device=self.fitted_input.device))

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


def _transforms(step: Step) -> list[Step]:
    """The steps that a sample passes before the innermost classifier, in order."""
    if isinstance(step, Pipeline):
        return [inner for part in step for inner in _transforms(part)]
    if isinstance(step, Wrapper) and step.classifier.uses_azimuth == step.uses_azimuth:  # else it estimates one
        return _transforms(step.classifier)
    return [] if step.classifies else [step]
