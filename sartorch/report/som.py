"""The picture of a self-organising map."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sartorch.classify import SOMClassifier
from sartorch.core import Pipeline
from sartorch.data import ChipSet
from sartorch.report.answers import Answers
from sartorch.report.page import Page, plain_label


def draw_map(page: Page, model: Pipeline, step: SOMClassifier, answers: Answers) -> None:
    """The U-matrix of the model's last ``step``, its winners, and the longest path by which a chip found its class."""
    farthest = int(answers.scores.amax(1).argmin())
    chip = answers.chips.chips[farthest]
    label = int(answers.scores[farthest].argmax())
    sample = _as_the_map_sees(answers.chips.of([chip]), model, step.costs.device)
    nodes, cost = step.path(sample, label)
    page.section(
        "U-matrix",
        f"Dark is far. The line runs from the winner of {chip.name} (the cross) to the nearest training "
        f"winner, at a cost of {cost:.3g}.",
    )
    with page.plot("U-matrix with the winners and one path", size=(7.5, 5.5)) as axes:
        distances = axes.imshow(step.som.umatrix.cpu().numpy(), cmap="Greys")
        axes.figure.colorbar(distances, label="distance to the neighbours")
        _draw_winners(axes, step, model.classes)
        _draw_path(axes, nodes)
        axes.legend(loc="upper right", bbox_to_anchor=(-0.08, 1), frameon=False)


def _as_the_map_sees(single: ChipSet, model: Pipeline, device: torch.device) -> Tensor:
    """A set's one chip, after the steps that come before the map."""
    *before, _ = model
    samples = Pipeline(*before).to(device).scores(single.images, single.azimuth) if before else single.images
    return samples[0].to(device)


def _draw_winners(axes: Any, step: SOMClassifier, classes: list[str]) -> None:
    winners = step.som.winners.cpu()
    labels = step.labels.cpu()
    _, columns = step.som.grid
    area = 50 if len(winners) < 200 else 8  # a crowd is drawn small
    for label, name in enumerate(classes):
        own = winners[labels == label]
        axes.scatter(own % columns, own // columns, s=area, label=plain_label(name))


def _draw_path(axes: Any, nodes: Sequence[Sequence[int]]) -> None:
    """A line from a cross, broken where it wraps around the torus."""
    path = torch.tensor(nodes, dtype=torch.float32)
    strides = path.diff(dim=0).abs().sum(1)
    seams = (strides > 1).nonzero().flatten() + 1
    for piece in path.tensor_split(seams):
        rows, columns = piece.unbind(1)
        axes.plot(columns, rows, color="crimson", linewidth=2)
    row, column = path[0]
    axes.plot(column, row, "X", color="crimson", markersize=10)
