"""``Instances`` as ``detect``, ``find`` and ``trace`` return them: named tuples, with headings in degrees."""

from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.detect.boxes.instances import Instances

#: The score of a candidate that a classifier never saw. It is far below any that one gives, so that those come last.
UNSCORED = -1e6


class Detections(NamedTuple):
    """Targets in order of falling score.

    Attributes:
        boxes: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner.
        scores: ``[K]``: higher is likelier.
    """

    boxes: Tensor
    scores: Tensor


class Found(NamedTuple):
    """Targets in order of falling score, with all that the detector says of them.

    Attributes:
        boxes: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner.
        scores: ``[K]``: higher is likelier.
        classes: ``[K]``: positions among the detector's ``classes``; zeros if it has none.
        lengths: ``[K]``: in pixels, of the oriented box.
        widths: ``[K]``: likewise.
        headings: ``[K]``: of its long side, in degrees clockwise from up, modulo 180. NaN for a target that is too
            round to have one.
    """

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    lengths: Tensor
    widths: Tensor
    headings: Tensor


class Named(NamedTuple):
    """What a ``Cascade`` finds: the fields of ``Found``, and how sure its classifier is of each class."""

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    lengths: Tensor
    widths: Tensor
    headings: Tensor
    label_scores: Tensor


class Trace(NamedTuple):
    """What one search of a scene tells of a detector."""

    stages: dict[str, Detections]  #: as ``Detector.stages`` gives them
    found: Found  #: at the detector's own threshold
    ranked: Found  #: with no threshold, for a precision-recall curve


def as_found(found: Instances) -> Found:
    """The released form."""
    lengths, widths, _ = found.oriented.unbind(1)
    return Found(found.boxes, found.scores, found.classes, lengths, widths, headings(found.oriented))


def as_named(found: Instances) -> Named:
    """The same with the classes' scores."""
    boxes, scores, classes, lengths, widths, degrees = as_found(found)
    return Named(boxes, scores, classes, lengths, widths, degrees, found.label_scores)


def headings(oriented: Tensor) -> Tensor:
    """The angles of oriented boxes in degrees clockwise from up, modulo 180. A box that is too round has NaN."""
    lengths, widths, angles = oriented.unbind(1)
    is_round = (lengths < 1.25 * widths) | (lengths < widths + 1.5)  # speckle alone makes a blob so much longer
    from_up = torch.rad2deg(angles).masked_fill(is_round, torch.nan) + 90
    return from_up % 180 % 180  # twice, as a hair under 0 rounds to 180
