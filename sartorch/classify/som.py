"""Ohno's classifier: path costs over a self-organising map."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify.paths import Node, a_star, cost_fields
from sartorch.core.checks import as_tensor, two_numbers
from sartorch.core.step import Classifier, check_step
from sartorch.errors import InputError
from sartorch.features.lattice import Lattice
from sartorch.features.som import SOM, Constraint


class SOMClassifier(Classifier):
    """A class's score is minus the least U-matrix path cost from the sample's winner to one of the class's.

    The costs depend on the winner alone, so ``fit`` works them out for every node and ``forward`` looks them up.

    Args:
        som: The map to train; by default 61 × 61.
        constrained: Pin one sample of each class to an anchor, the anchors evenly spread, and keep the class's other
            winners within a growing circle around it. That sample is the one at the middle azimuth where ``fit`` is
            given a sector of azimuths, and else the one nearest the class's mean.
        radius: The circle's first and last radius, as a share of the distance between anchors.
    """

    differentiable = False
    costs: Tensor  # [nodes, classes]
    labels: Tensor

    def __init__(self, som: SOM | None = None, constrained: bool = True, radius: Sequence[float] = (0.1, 0.5)) -> None:
        super().__init__()
        self.som = check_step("som", som or SOM(61), SOM)
        self.constrained = bool(constrained)
        self.radius = two_numbers("radius", radius)
        self._declare("costs", "labels")

    def path(self, sample: Tensor, label: int) -> tuple[list[Node], float]:
        """The nodes from one sample's winner to the nearest winner of class number ``label``, by A*, and the cost."""
        columns = self.som.grid[1]
        start = divmod(int(self.som.winner(self._checked(as_tensor(sample)[None]))), columns)
        goals = [divmod(node, columns) for node in self.som.winners[self.labels == label].unique().tolist()]
        if not goals:
            raise InputError(f"label must be a class's position, 0 to {self.costs.shape[1] - 1}; got {label!r}.")
        return a_star(self.som.umatrix, start, goals, self.som.torus)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        classes = int(y.max()) + 1
        self.som.organise(x, self._constraint(x.flatten(1), y, azimuth, classes) if self.constrained else None)
        sources = torch.zeros(classes, self.som.umatrix.numel(), dtype=torch.bool, device=x.device)
        sources[y, self.som.winners] = True
        costs = cost_fields(self.som.umatrix, sources.view(classes, *self.som.grid), self.som.torus)
        self.costs, self.labels = costs.flatten(1).T.contiguous(), y

    def _constraint(self, x: Tensor, y: Tensor, azimuth: Tensor | None, classes: int) -> Constraint:
        lattice = Lattice(self.som.grid, self.som.torus, x)
        anchors, spacing = lattice.spread(classes)
        if spacing == 0:
            raise InputError(f"A grid of {list(self.som.grid)} has no room for {classes} class anchors. Enlarge it.")
        reach = lattice.squared_distances(anchors).sqrt()
        free = x.new_ones(len(x))
        for label in range(classes):
            members = (y == label).nonzero()[:, 0]
            free[members[_central(x[members], None if azimuth is None else azimuth[members])]] = 0

        def constrain(done: float, part: slice, distances: Tensor) -> None:
            radius = spacing * (self.radius[0] + (self.radius[1] - self.radius[0]) * done)
            distances.masked_fill_(reach[:, y[part]] > radius * free[part], torch.inf)

        return constrain

    def _forward(self, x: Tensor) -> Tensor:
        return -self.costs[self.som.winner(x)]


def _central(x: Tensor, azimuth: Tensor | None) -> int:
    if azimuth is not None:
        directions = torch.stack([azimuth.deg2rad().cos(), azimuth.deg2rad().sin()], 1)
        if directions.mean(0).norm() > 0.5:  # false for NaN, and for views from all around
            return int((directions @ directions.mean(0)).argmax())
    return int((x - x.mean(0)).square().sum(1).argmin())
