import math

import pytest
import torch
from torch.testing import assert_close

from sartorch.detect import Detector
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.nms import drop_covered
from sartorch.detect.boxes.oriented import Outlines, fit_outlines
from tests.helpers import rand


def box_outlines(boxes):
    sides = boxes[:, 2:] - boxes[:, :2]
    return Outlines(sides.argmax(1) * torch.pi / 2, sides.amax(1) / 2, sides.amin(1) / 2)


def passed(boxes, scores):
    yes = torch.ones(len(boxes), dtype=torch.bool)
    boxes = torch.tensor(boxes).float()
    return Candidates(boxes, torch.tensor(scores).float(), yes, yes, box_outlines(boxes), yes.long())


@pytest.mark.parametrize("compiled", [lambda function: function, torch.jit.script], ids=["eager", "scripted"])
def test_every_field_is_selected_and_joined(compiled):
    def of(columns):
        return Candidates(*columns[:4], Outlines(*columns[4:7]), *columns[7:])

    columns = rand(len(Candidates._fields) + 2, 5)
    found = of(columns)
    select, join = compiled(candidates.select), compiled(candidates.join)
    parts = [select(found, torch.tensor([4, 0])), select(found, torch.arange(5) == 2)]
    assert_close(join(parts), of(columns[:, [4, 0, 2]]))


def test_ties_are_ranked_from_the_top_left():
    found = passed([[9, 5, 10, 6], [1, 5, 2, 6], [20, 0, 21, 1], [30, 30, 31, 31]], [1, 1, 1, 2])
    assert candidates.ranked(found).boxes[:, 0].tolist() == [30, 20, 1, 9]


def test_a_box_stands_for_its_outline():
    found = passed([[0, 0, 10, 4], [0, 0, 4, 10]], [0, 0]).outlines
    assert found.headings.tolist() == pytest.approx([0, math.pi / 2])
    assert (found.half_lengths.tolist(), found.half_widths.tolist()) == ([5, 5], [2, 2])


def test_a_turned_outline_covers_what_lies_along_it_and_not_beside_it():
    found = passed([[30, 30, 70, 70], [63, 63, 67, 67], [63, 33, 67, 37]], [3, 2, 1])
    for field, value in zip(found.outlines, (math.pi / 4, 28, 3), strict=True):
        field[0] = value
    assert drop_covered(found).scores.tolist() == [3, 1]


def test_the_outline_of_a_rectangle_is_that_rectangle():
    xy = torch.ones(12, 4).nonzero().flip(1).float()
    outlines = fit_outlines(xy, torch.zeros(48, dtype=torch.long), torch.tensor([48.0]))
    assert torch.cat(outlines).tolist() == pytest.approx([math.pi / 2, 6, 2], abs=1e-4)


class Fixed(Detector):
    """Three candidates, whose scores run against the verdicts on them."""

    def __init__(self):
        super().__init__()
        self.max_extent = torch.tensor(8.0)

    def _halo(self):
        return 0

    def _examine(self, image, scale, level, pixel_area):
        boxes = torch.tensor([[0.0, 0, 2, 2], [4, 4, 6, 6], [8, 8, 10, 10]])
        scores = torch.tensor([5, 1, candidates.UNJUDGED_SCORE])
        return Candidates(
            boxes, scores, torch.arange(3) > 0, torch.arange(3) > 1, box_outlines(boxes), candidates.one_class(scores)
        )


def test_rejection_is_not_read_off_the_score():
    image = torch.ones(16, 16)
    left = {stage: found.boxes[:, 0].tolist() for stage, found in Fixed().stages(image).items()}
    assert left == {"prescreening": [0, 4, 8], "coarse": [4, 8], "fine": [8]}
    assert Fixed()(image)[0].tolist() == Fixed().detect(image).boxes.tolist() == [[8, 8, 10, 10]]
