import math

import pytest
import torch
import torchvision.ops
from torch.testing import assert_close

from sartorch.detect import Instances, nms
from sartorch.detect.boxes import geometry
from sartorch.detect.boxes.geometry import centres, intersecting_pairs, intersection, iou
from sartorch.detect.boxes.instances import concatenate
from sartorch.detect.boxes.nms import oriented_nms, polarisation_nms, voting_nms
from sartorch.io.labels.shapes import rotated_corners
from tests.helpers import rand, some_boxes


def scored(boxes, scores):
    return Instances(torch.tensor(boxes).float(), torch.tensor(scores).float())


def picked(boxes: torch.Tensor, scores: torch.Tensor, classes: torch.Tensor, shapes: torch.Tensor):
    found = Instances(boxes, scores, classes, shapes)
    joined = concatenate([found[torch.tensor([4, 0])], found[torch.arange(5) == 2]])
    return joined.boxes, joined.scores, joined.classes, joined.oriented


@pytest.mark.parametrize("compiled", [lambda function: function, torch.jit.script], ids=["eager", "scripted"])
def test_every_field_is_selected_and_joined(compiled):
    columns = rand(5, 4), rand(5), torch.arange(5), rand(5, 3)
    assert_close(compiled(picked)(*columns), [column[[4, 0, 2]] for column in columns])


def test_ties_are_ranked_from_the_top_left():
    found = scored([[9, 5, 10, 6], [1, 5, 2, 6], [20, 0, 21, 1], [30, 30, 31, 31]], [1, 1, 1, 2])
    assert found.ranked().boxes[:, 0].tolist() == [30, 20, 1, 9]


def test_a_box_stands_for_an_unknown_oriented_box():
    found = scored([[0, 0, 10, 4], [0, 0, 4, 10]], [0, 0])
    assert_close(geometry.or_upright(found.oriented, found.boxes), torch.tensor([[10, 4, 0], [10, 4, math.pi / 2]]))


def test_the_oriented_box_of_a_rectangle_is_that_rectangle():
    xy = torch.ones(12, 4).nonzero().flip(1).float()
    [shape] = geometry.of_clusters(xy, torch.zeros(48, dtype=torch.long), torch.tensor([48.0]))
    assert shape.tolist() == pytest.approx([12, 4, math.pi / 2], abs=1e-4)


@pytest.mark.parametrize("count", [0, 1, 400])
def test_iou_and_nms_equal_torchvisions(count):
    boxes, scores = some_boxes(count, seed=3), rand(count, seed=9).float()
    assert_close(iou(boxes[:, None], boxes), torchvision.ops.box_iou(boxes, boxes))
    assert_close(nms(Instances(boxes, scores), 0.2).boxes, boxes[torchvision.ops.nms(boxes, scores, 0.2)])


def test_every_intersecting_pair_is_found_in_a_crowd_that_takes_several_batches():
    boxes = some_boxes(3500, seed=1) * torch.tensor([1, 0.1, 1, 0.1])
    boxes[0, 1::2] = torch.tensor([-1, 99])
    expected = (intersection(boxes[:, None], boxes) > 0).triu(1)
    better, worse = intersecting_pairs(boxes)
    assert len(better) == expected.sum()
    assert expected[better, worse].all()


def test_oriented_nms_equals_a_loop_over_shapelys_polygons():
    shapely = pytest.importorskip("shapely")
    shapes = rand(150, 3, seed=4).float() * torch.tensor([40, 8, math.pi]) + torch.tensor([8, 1, 0])
    found = Instances(some_boxes(150, seed=2), oriented=shapes)
    points = shapely.points(centres(found.boxes).numpy())
    zones = [
        shapely.Polygon(torch.tensor(rotated_corners(at.x, at.y, 1.3 * length + 4, 1.3 * width + 4, angle)).view(4, 2))
        for at, (length, width, angle) in zip(points, shapes.tolist(), strict=True)
    ]
    kept = []
    for new in range(150):
        if not any(zones[old].contains(points[new]) or zones[new].contains(points[old]) for old in kept):
            kept.append(new)
    assert 30 < len(kept) < 120
    assert_close(oriented_nms(found).boxes, found.boxes[kept])


def test_voting_moves_a_box_and_drops_its_parts():
    whole, again, part, other = [0, 0, 100, 20], [10, 0, 110, 20], [30, 2, 50, 18], [0, 22, 100, 42]
    merged = voting_nms(scored([other, whole, again, part], [0.7, 0.6, 0.6, 0.5]), 0.45, 0.85)
    assert_close(merged.boxes, torch.tensor([[5.0, 0, 105, 20], other]))
    assert merged.scores.tolist() == pytest.approx([0.6 + 0.5 * 0.4 * 0.6, 0.7])


def test_only_boxes_of_different_polarisations_are_duplicates():
    like = scored([[0, 0, 9, 9], [1, 1, 9, 9]], [3, 1])
    found, best, seen = polarisation_nms([like, scored([[50, 50, 59, 59], [0, 0, 3, 3]], [4, 0.5])])
    assert (found.scores.tolist(), best.tolist()) == ([4, 3, 1], [1, 0, 0])
    assert seen.tolist() == [[False, True], [True, True], [True, True]]


@pytest.mark.parametrize("count", [3, 7, 500])
def test_the_least_rectangle_has_the_area_of_shapelys(count):
    shapely = pytest.importorskip("shapely")
    angles = math.tau * rand(count, seed=count)
    points = torch.stack([40 * angles.cos() + 9 * angles.sin(), 25 * angles.sin()], 1).numpy()
    length, width, _ = geometry.min_area_rectangle(points)
    assert length * width == pytest.approx(shapely.oriented_envelope(shapely.MultiPoint(points)).area)
