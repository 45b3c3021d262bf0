"""A pool of chips, and what some labels say of it."""

from collections.abc import Collection, Sequence

import torch

from sartorch.classify.ensemble.stacking import transforms_of
from sartorch.classify.propagation import LabelPropagation
from sartorch.classify.recognizer import Recognizer
from sartorch.classify.scores import top2_margin
from sartorch.core import Pipeline
from sartorch.data.chipset import ChipSet


class Pool:
    """Chips with their features, from which to choose the next ones to label."""

    def __init__(self, chips: ChipSet, model: Pipeline | None = None, device: str | torch.device = "cpu") -> None:
        self.chips = chips.readable()
        self.model = model
        sizing, calibrated = Recognizer(members=["vehicle", "target"])
        x = Pipeline(sizing).to(device).fit_transform(self.chips.images)
        views = [Pipeline(*transforms_of(member)).fit_transform(x).flatten(1) for member in calibrated.classifier]
        features = torch.cat(views, 1).cpu()
        self.features = features - features.mean(0)
        self.graph = LabelPropagation().fit(self.features)
        self.model_scores = None if model is None else model.scores(self.chips.images).cpu()

    def map(self) -> torch.Tensor:
        """Return each chip's place ``[N, 2]`` on a map, from 0 to 1."""
        places = torch.pca_lowrank(self.features, 2)[0]
        return (places - places.amin(0)) / (places.amax(0) - places.amin(0))

    def guess(self, labels: Sequence[str] | None = None) -> "Guess":
        """Return what these labels say of all the chips."""
        return Guess(self, list(self.chips.labels if labels is None else labels))


class Guess:
    """What some labels say of all the chips of a pool."""

    def __init__(self, pool: Pool, labels: list[str]) -> None:
        self.pool, self.labels = pool, labels
        known = [] if pool.model is None else pool.model.classes
        self.classes = sorted({*labels, *known} - {""})
        self.y = torch.tensor([self.classes.index(label) if label else -1 for label in labels])
        start = torch.zeros(len(labels), len(self.classes))
        if pool.model_scores is not None:
            start[:, [self.classes.index(name) for name in known]] = 0.02 * pool.model_scores
        self.probabilities = pool.graph(self.y, start)
        self.suggested, self.scores = [""] * len(labels), [0.0] * len(labels)
        if self.classes:
            self.suggested = [self.classes[index] for index in self.probabilities.argmax(1).tolist()]
            self.scores = self.probabilities.amax(1).tolist()

    def next(self, n: int = 20, skipped: Collection[int] = ()) -> list[int]:
        """Return the chips whose labels would help most."""
        order = torch.randperm(len(self.y), generator=torch.Generator().manual_seed(0))
        if len(self.classes) > 1:
            order = top2_margin(self.probabilities).argsort()
        return [index for index in order.tolist() if not self.labels[index] and index not in skipped][:n]

    def neighbours(self, index: int, n: int = 8) -> list[int]:
        """Return the chips that are most like one, nearest first."""
        order = (self.pool.features - self.pool.features[index]).norm(dim=1).argsort()
        return order[order != index][:n].tolist()

    def doubtful(self, n: int = 20) -> list[int]:
        """Return the chips whose labels look wrong."""
        return [index for index, label in enumerate(self.labels) if label and label != self.suggested[index]][:n]

    def completed(self) -> list[str]:
        """Return the labels, with propagated ones where those are worth training on."""
        return [label or suggested for label, suggested in zip(self.labels, self.suggested, strict=True)]
