"""Average precision (AP), as COCO defines it: over the ten IoU thresholds from 0.5 to 0.95."""

import contextlib
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.iou import intersecting_pairs

_MOST_DETECTIONS = 100  # of an image and a class, that COCO counts
# As pycocotools has them. Those of torchmetrics are rounded to float32, which moves the third digit of the result.
_IOU_THRESHOLDS = np.linspace(0.5, 0.95, 10).tolist()
_RECALLS = np.linspace(0, 1, 101).tolist()


class AveragePrecision(NamedTuple):
    """Means over the classes that have labels."""

    ap50: float  #: at an IoU threshold of 0.5
    ap: float  #: over all ten
    curves: dict[float, Tensor]  #: for the thresholds 0.5 and 0.75: the precision at 101 recalls from 0 to 1


def average_precision(scenes: Sequence[tuple[Instances, Instances, Instances]]) -> AveragePrecision | None:
    """From each scene's detections down to a low score, its targets, and its crowds. None if there is no label.

    COCO counts an image's best 100 detections. Where a scene has more targets than that, all are counted.
    """
    from torchmetrics.detection import MeanAveragePrecision

    most_targets = max((len(targets) + len(crowds) for _, targets, crowds in scenes), default=0)
    if most_targets == 0:
        return None
    most = _MOST_DETECTIONS
    if most_targets > most:
        most = max(most, *(len(found) for found, _, _ in scenes))
    metric = MeanAveragePrecision(
        iou_thresholds=_IOU_THRESHOLDS,
        rec_thresholds=_RECALLS,
        max_detection_thresholds=[1, 10, most],
        extended_summary=True,
        backend="faster_coco_eval",
        sync_on_compute=False,  # under torchrun, each process has tested on all the scenes
    )
    metric.warn_on_many_detections = False
    on_cpu = ([each.to(torch.device("cpu")) for each in scene] for scene in scenes)
    for found, targets, crowds in (part for scene in on_cpu for part in _independent_parts(scene)):
        labels = concatenate([targets, crowds])
        is_crowd = torch.cat([torch.zeros_like(targets.classes), torch.ones_like(crowds.classes)])
        metric.update(
            [{"boxes": found.boxes.float(), "scores": found.scores.float(), "labels": found.classes}],
            [{"boxes": labels.boxes.float(), "labels": labels.classes, "iscrowd": is_crowd}],
        )
    with contextlib.redirect_stdout(io.StringIO()), torch.device("cpu"):
        table = metric.compute()["precision"]  # [thresholds, recalls, classes, ranges of area, most detections]
    by_class = table[:, :, :, 0, -1]  # the first range takes any area
    has_labels = by_class[0, 0] >= 0
    if not bool(has_labels.any()):
        return None
    by_threshold = by_class[:, :, has_labels].double().mean(2)
    return AveragePrecision(
        float(by_threshold[0].mean()), float(by_threshold.mean()), {0.5: by_threshold[0], 0.75: by_threshold[5]}
    )


def _independent_parts(scene: list[Instances], size: int = 500) -> list[list[Instances]]:
    """A crowded scene as several of about ``size`` boxes, none of which meets a box of another. They have its AP.

    COCO's evaluation holds the IoU of each of a scene's detections with each of its labels.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    _, targets, crowds = scene
    if len(targets) + len(crowds) <= size:
        return [scene]
    boxes = concatenate(scene).boxes
    first, second = (each.numpy() for each in intersecting_pairs(boxes))
    _, components = connected_components(coo_array((np.ones(len(first)), (first, second)), (len(boxes),) * 2), False)
    parts = torch.from_numpy(np.bincount(components).cumsum()[components] // size)
    own_parts = parts.split([len(each) for each in scene])
    return [[each[own == part] for each, own in zip(scene, own_parts, strict=True)] for part in parts.unique()]
