import contextlib
import io

import pytest
import torch

from sartorch.detect import Instances
from sartorch.detect.boxes.instances import concatenate
from sartorch.detect.evaluation import average_precision
from tests.helpers import rand, some_boxes


def noisy_scene(targets, false_alarms, classes, seed):
    """Most targets are found, some twice, with boxes of varying quality and at times the wrong class."""
    truth = some_boxes(targets, seed)
    true_classes = (classes * rand(targets, seed=seed + 2)).long()
    copied = (targets * rand(targets, seed=seed + 3)).long()
    near = truth[copied] + 4 * (rand(targets, 4, seed=seed + 4).float() - 0.5)
    boxes = torch.cat([near, some_boxes(false_alarms, seed + 5)])
    named = torch.cat([true_classes[copied], torch.zeros(false_alarms, dtype=torch.long)])
    named[::7] = classes - 1
    scores = rand(len(boxes), seed=seed + 7).float() + 0.4 * (torch.arange(len(boxes)) < targets)
    labels, is_crowd = Instances(truth, classes=true_classes), torch.arange(targets) % 5 == 4
    return Instances(boxes, scores, named), labels[~is_crowd], labels[is_crowd]


def by_pycocotools(scenes):
    coco = pytest.importorskip("pycocotools.coco")
    cocoeval = pytest.importorskip("pycocotools.cocoeval")

    def records(image, given):
        for (left, top, right, bottom), kind in zip(given.boxes.tolist(), given.classes.tolist(), strict=True):
            size = [right - left, bottom - top]
            yield {"image_id": image, "category_id": kind, "bbox": [left, top, *size], "area": size[0] * size[1]}

    labels = [each for image, scene in enumerate(scenes) for each in records(image, concatenate(scene[1:]))]
    crowds = [flag for _, plain, crowded in scenes for flag in [0] * len(plain) + [1] * len(crowded)]
    found = [
        each | {"score": score}
        for image, (answers, _, _) in enumerate(scenes)
        for each, score in zip(records(image, answers), answers.scores.tolist(), strict=True)
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        truth = coco.COCO()
        truth.dataset = {
            "info": {},
            "images": [{"id": image} for image in range(len(scenes))],
            "categories": [{"id": kind} for kind in range(4)],
            "annotations": [
                each | {"id": number, "iscrowd": int(crowds[number - 1])} for number, each in enumerate(labels, 1)
            ],
        }
        truth.createIndex()
        evaluation = cocoeval.COCOeval(truth, truth.loadRes(found), "bbox")
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return evaluation.stats[1], evaluation.stats[0]


@pytest.mark.parametrize("classes", [1, 3])
def test_average_precision_equals_pycocotools(classes):
    counts = [(12, 5), (0, 4), (1, 0), (0, 0), (30, 150), (7, 2)]  # one scene has more than COCO's 100 detections
    scenes = [noisy_scene(*each, classes, seed=10 * seed) for seed, each in enumerate(counts)]
    ours = average_precision(scenes)
    assert 0.05 < ours.ap < ours.ap50 < 0.9
    assert (ours.ap50, ours.ap) == pytest.approx(by_pycocotools(scenes), abs=1e-6)


def test_a_scene_of_more_than_100_targets_can_score_in_full():
    corners = 10.0 * torch.arange(150)[:, None].repeat(1, 2)
    boxes = torch.cat([corners, corners + 8], 1)
    assert average_precision(
        [(Instances(boxes, rand(150)), Instances(boxes), Instances(boxes[:0]))]
    ).ap == pytest.approx(1)


def test_no_detections_score_0_and_no_labels_have_no_score():
    found, *labels = noisy_scene(3, 2, 1, seed=0)
    assert average_precision([(found.at_least(9), *labels)])[:2] == (0, 0)
    assert average_precision([noisy_scene(0, 2, 1, seed=0)]) is None


def test_a_crowded_scene_has_the_ap_of_its_parts_together():
    parts = [noisy_scene(40, 10, 2, seed=10 * index) for index in range(15)]
    apart = [[each.replace(each.boxes + 300 * index) for each in part] for index, part in enumerate(parts)]
    whole = tuple(concatenate(list(each)) for each in zip(*apart, strict=True))
    assert average_precision([whole])[:2] == pytest.approx(by_pycocotools(parts), abs=1e-3)
