"""The one record of boxes."""

import math

import torch
from torch import Tensor

from sartorch.detect.clusters import positions


class Instances:
    """``K`` boxes with their scores, classes and oriented boxes: a detector's answers, or a scene's labels.

    It has a length, and a mask or a tensor of positions indexes it. TorchScript compiles it.

    Args:
        boxes: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner.
        scores: ``[K]``: higher is likelier. By default 1, as labels have.
        classes: ``[K]``: positions among the detector's ``classes``. By default 0.
        oriented: ``[K, 3]``: the length, the width and the angle of an oriented box that has the same centre. The
            angle is that of the long side, in radians from the x axis toward the y axis. By default NaN, for unknown.
        label_scores: ``[K]``: how sure a classifier is of each class. By default NaN.

    >>> found = Instances(torch.tensor([[0.0, 0, 4, 2], [5, 5, 6, 6]]), torch.tensor([0.2, 0.9]))
    >>> found[found.scores > 0.5].boxes
    tensor([[5., 5., 6., 6.]])
    """

    def __init__(
        self,
        boxes: Tensor,
        scores: Tensor | None = None,
        classes: Tensor | None = None,
        oriented: Tensor | None = None,
        label_scores: Tensor | None = None,
    ) -> None:
        count = boxes.shape[0]
        self.boxes = boxes
        self.scores = boxes.new_ones(count) if scores is None else scores
        self.classes = boxes.new_zeros(count, dtype=torch.long) if classes is None else classes
        self.oriented = boxes.new_full([count, 3], math.nan) if oriented is None else oriented
        self.label_scores = boxes.new_full([count], math.nan) if label_scores is None else label_scores

    def __len__(self) -> int:
        return self.boxes.shape[0]

    def __getitem__(self, which: Tensor) -> "Instances":
        which = positions(which)
        return Instances(
            self.boxes[which], self.scores[which], self.classes[which], self.oriented[which], self.label_scores[which]
        )

    @torch.jit.unused
    def __repr__(self) -> str:
        return f"Instances({', '.join(f'{name}={values}' for name, values in vars(self).items())})"

    def replace(
        self,
        boxes: Tensor | None = None,
        scores: Tensor | None = None,
        classes: Tensor | None = None,
        oriented: Tensor | None = None,
        label_scores: Tensor | None = None,
    ) -> "Instances":
        """A copy with those fields that are given."""
        return Instances(
            self.boxes if boxes is None else boxes,
            self.scores if scores is None else scores,
            self.classes if classes is None else classes,
            self.oriented if oriented is None else oriented,
            self.label_scores if label_scores is None else label_scores,
        )

    def to(self, device: torch.device) -> "Instances":
        """A copy on that device."""
        return Instances(
            self.boxes.to(device),
            self.scores.to(device),
            self.classes.to(device),
            self.oriented.to(device),
            self.label_scores.to(device),
        )

    def scaled(self, factor: float) -> "Instances":
        """As they lie in an image that is enlarged by ``factor``."""
        oriented = torch.cat([factor * self.oriented[:, :2], self.oriented[:, 2:]], 1)
        return Instances(factor * self.boxes, self.scores, self.classes, oriented, self.label_scores)

    def at_least(self, threshold: float) -> "Instances":
        """Those with this score or a higher one."""
        return self[self.scores >= threshold]

    def ranked(self) -> "Instances":
        """By falling score, and from the top left where scores tie, so that the order does not depend on tiles."""
        return self[self.ranking()]

    def ranking(self) -> Tensor:
        """The positions in the order of ``ranked``."""
        order = self.boxes[:, 0].sort(stable=True).indices
        order = order[self.boxes[order, 1].sort(stable=True).indices]
        return order[self.scores[order].sort(descending=True, stable=True).indices]


def concatenate(parts: list[Instances]) -> Instances:
    """One or more ``parts``, one after the other."""
    return Instances(
        torch.cat([part.boxes for part in parts]),
        torch.cat([part.scores for part in parts]),
        torch.cat([part.classes for part in parts]),
        torch.cat([part.oriented for part in parts]),
        torch.cat([part.label_scores for part in parts]),
    )
