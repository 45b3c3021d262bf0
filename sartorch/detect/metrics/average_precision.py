"""Average precision, as COCO defines it: a hit must overlap its label, by each of ten shares from 0.5 to 0.95."""

import contextlib
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MOST_DETECTIONS = 100  # of an image and a class, that COCO counts
# As pycocotools has them. Those of torchmetrics are rounded to float32, which moves the third digit of the result.
_OVERLAPS = np.linspace(0.5, 0.95, 10).tolist()
_RECALLS = np.linspace(0, 1, 101).tolist()


class Ranked(NamedTuple):
    """One scene's detections, down to a low score, and its labels. Classes are numbered alike in both."""

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    true_boxes: Tensor
    true_classes: Tensor
    crowds: Tensor | None = None  #: which of the labels are ignored, as COCO's crowds are


class AveragePrecision(NamedTuple):
    """Means over the classes that have labels."""

    ap50: float  #: at an overlap of 0.5
    ap: float  #: over all ten limits
    curves: dict[float, Tensor]  #: for the overlaps 0.5 and 0.75: the precision at 101 recalls from 0 to 1


def average_precision(scenes: Sequence[Ranked]) -> AveragePrecision | None:
    """None if no scene has a label.

    COCO counts an image's best 100 detections. Where a scene has more targets than that, all are counted.
    """
    from torchmetrics.detection import MeanAveragePrecision

    most_targets = max((len(scene.true_boxes) for scene in scenes), default=0)
    if most_targets == 0:
        return None
    most = _MOST_DETECTIONS
    if most_targets > most:
        most = max(most, *(len(scene.boxes) for scene in scenes))
    metric = MeanAveragePrecision(
        iou_thresholds=_OVERLAPS,
        rec_thresholds=_RECALLS,
        max_detection_thresholds=[1, 10, most],
        extended_summary=True,
        backend="faster_coco_eval",
        sync_on_compute=False,  # under torchrun, each process has tested on all the scenes
    )
    metric.warn_on_many_detections = False
    for scene in scenes:
        boxes, scores, classes, true_boxes, true_classes = (values.cpu() for values in scene[:-1] if values is not None)
        crowds = torch.zeros_like(true_classes) if scene.crowds is None else scene.crowds.long().cpu()
        metric.update(
            [{"boxes": boxes.float(), "scores": scores.float(), "labels": classes}],
            [{"boxes": true_boxes.float(), "labels": true_classes, "iscrowd": crowds}],
        )
    with contextlib.redirect_stdout(io.StringIO()), torch.device("cpu"):
        table = metric.compute()["precision"]  # [overlaps, recalls, classes, ranges of area, most detections]
    any_area = 0
    by_class = table[:, :, :, any_area, -1]
    has_labels = by_class[0, 0] >= 0
    if not bool(has_labels.any()):
        return None
    by_overlap = by_class[:, :, has_labels].double().mean(2)
    return AveragePrecision(
        float(by_overlap[0].mean()), float(by_overlap.mean()), {0.5: by_overlap[0], 0.75: by_overlap[5]}
    )
