"""The picture of a self-organising map."""

import torch

from sartorch.classify import SOMClassifier
from sartorch.core import Pipeline
from sartorch.experiment.trial import Trial
from sartorch.report.page import Page, plain_label


def draw_map(page: Page, trial: Trial, step: SOMClassifier) -> None:
    """The U-matrix, the training winners, and the longest path by which a test chip found its class."""
    index = int(trial.scores.amax(1).argmin())
    chip, before = trial.chips.of([trial.chips.chips[index]]), list(trial.model)[:-1]
    sample = Pipeline(*before).to(step.costs.device).scores(chip.images, chip.azimuth)[0] if before else chip.images[0]
    nodes, cost = step.path(sample.to(step.costs.device), int(trial.scores[index].argmax()))
    page.section(
        "U-matrix",
        f"Dark is far. The line runs from the winner of {chip.chips[0].name} (the cross) to the nearest training "
        f"winner, at a cost of {cost:.3g}.",
    )
    path, winners = torch.tensor(nodes, dtype=torch.float32), step.som.winners.cpu()
    with page.plot("U-matrix with the winners and one path", (7.5, 5.5)) as axes:
        axes.figure.colorbar(
            axes.imshow(step.som.umatrix.cpu().numpy(), cmap="Greys"), label="distance to the neighbours"
        )
        for label, name in enumerate(trial.model.classes):
            own = winners[step.labels.cpu() == label]
            size = 50 if len(winners) < 200 else 8
            axes.scatter(own % step.som.grid[1], own // step.som.grid[1], size, label=plain_label(name))
        seams = ((path[1:] - path[:-1]).abs().sum(1) > 1).nonzero()[:, 0] + 1  # where it wraps around the torus
        for piece in path.tensor_split(seams):
            axes.plot(piece[:, 1], piece[:, 0], color="crimson", lw=2)
        axes.plot(path[0, 1], path[0, 0], "X", color="crimson", ms=10)
        axes.legend(loc="upper right", bbox_to_anchor=(-0.08, 1), frameon=False)
