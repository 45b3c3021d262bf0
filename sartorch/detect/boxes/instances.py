"""``Instances``, the record of boxes in pixels, and the named tuple that an exported model returns for it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.clusters import positions

#: The score of a candidate that a classifier never saw. It is far below any that one gives, so that those come last.
#: TorchScript reads it only as an attribute of this module.
UNSCORED = -1e6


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

    @property
    def lengths(self) -> Tensor:
        """``[K]``: the long side of each oriented box, in pixels."""
        return self.oriented[:, 0]

    @property
    def widths(self) -> Tensor:
        """``[K]``: the short side of each oriented box, in pixels."""
        return self.oriented[:, 1]

    @property
    def headings(self) -> Tensor:
        """``[K]``: each long side's direction in degrees clockwise from up, modulo 180. NaN for a round target."""
        lengths, widths, angles = self.oriented.unbind(1)
        is_round = (lengths < 1.25 * widths) | (lengths < widths + 1.5)  # speckle alone makes a blob so much longer
        from_up = torch.rad2deg(angles).masked_fill(is_round, torch.nan) + 90
        return from_up % 180 % 180  # twice, as a hair under 0 rounds to 180

    def replace(
        self,
        boxes: Tensor | None = None,
        scores: Tensor | None = None,
        classes: Tensor | None = None,
        oriented: Tensor | None = None,
        label_scores: Tensor | None = None,
    ) -> "Instances":
        """Return a copy in which the given fields are replaced."""
        return Instances(
            self.boxes if boxes is None else boxes,
            self.scores if scores is None else scores,
            self.classes if classes is None else classes,
            self.oriented if oriented is None else oriented,
            self.label_scores if label_scores is None else label_scores,
        )

    def to(self, device: torch.device) -> "Instances":
        """Return a copy on that device."""
        return Instances(
            self.boxes.to(device),
            self.scores.to(device),
            self.classes.to(device),
            self.oriented.to(device),
            self.label_scores.to(device),
        )

    def scaled(self, factor: float) -> "Instances":
        """Return the instances as they lie in an image that is enlarged by ``factor``."""
        oriented = torch.cat([factor * self.oriented[:, :2], self.oriented[:, 2:]], 1)
        return Instances(factor * self.boxes, self.scores, self.classes, oriented, self.label_scores)

    def at_least(self, threshold: float) -> "Instances":
        """Return the instances that have this score or a higher one."""
        return self[self.scores >= threshold]

    def ranked(self) -> "Instances":
        """Sort by falling score, and ties from the top left, so that the order does not depend on tiles."""
        return self[self.ranking()]

    def ranking(self) -> Tensor:
        """Return the positions in the order of ``ranked``."""
        order = self.boxes[:, 0].sort(stable=True).indices
        order = order[self.boxes[order, 1].sort(stable=True).indices]
        return order[self.scores[order].sort(descending=True, stable=True).indices]


def concatenate(parts: list[Instances]) -> Instances:
    """Join one or more sets of instances, in order."""
    return Instances(
        torch.cat([part.boxes for part in parts]),
        torch.cat([part.scores for part in parts]),
        torch.cat([part.classes for part in parts]),
        torch.cat([part.oriented for part in parts]),
        torch.cat([part.label_scores for part in parts]),
    )


class Found(NamedTuple):
    """What ``measure`` returns: attributes of ``Instances`` as a tuple, which needs no sartorch to be read."""

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    lengths: Tensor
    widths: Tensor
    headings: Tensor


def as_found(found: Instances) -> Found:
    """Convert instances to the tuple that an exported model returns."""
    return Found(found.boxes, found.scores, found.classes, found.lengths, found.widths, found.headings)
