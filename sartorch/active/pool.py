"""A pool of chips with their features, and what some labels say of it."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from sartorch.active.cache import cached, content_digest
from sartorch.active.layout import layout
from sartorch.active.selection import most_informative
from sartorch.classify import Recognizer, StackingEnsemble
from sartorch.classify.transduction.posterior import Posterior
from sartorch.classify.transduction.spaces import BLOCK, as_tensors, feature_spaces, from_tensors
from sartorch.core import Pipeline
from sartorch.core.checks import check_int
from sartorch.core.origin import without_addresses
from sartorch.core.runtime.progress import track
from sartorch.core.transfer import tensor_on
from sartorch.data.chipset import ChipSet
from sartorch.errors import InputError
from sartorch.survey.models import tensor_digest, wants_azimuth

_LEAST_ODDS = 20  # of another class against a chip's label, before that looks wrong
_LEAST_LABELS = 3  # in a class, before the others can speak against one of them


class Pool:
    """Chips from which to choose the next ones to label. Their features are computed once, and cached by content.

    The chips' names and their order change nothing.

    Args:
        chips: Two or more, with labels or without.
        model: A fitted chip classifier. Guesses then start from its scores, and ask for what it needs.
        device: Where to compute.

    Attributes:
        chips: Those that can be read, in the given order. Every index is into these.
    """

    def __init__(self, chips: ChipSet, model: Pipeline | None = None, device: str | torch.device = "cpu") -> None:
        self.model = model
        self.device = torch.device(device)
        digests = [content_digest(chip, with_polarisations=bool(chips.bands)) for chip in chips]
        order = sorted(range(len(chips)), key=digests.__getitem__)  # which is as good as a random one
        by_content = chips.of(chips.chips[index] for index in order)
        key = (sorted(digests), chips.band, chips.scale, chips.bands)
        stored = cached(("spaces", key), lambda: _features(by_content, self.device))
        is_usable = stored.pop("is_usable").tolist()
        self.spaces = from_tensors(stored, self.device)

        # A row is a chip's place in the features.
        usable = [index for index, is_kept in zip(order, is_usable, strict=True) if is_kept]
        chips.of(chip for chip, is_kept in zip(by_content, is_usable, strict=True) if not is_kept).readable()
        self.chips = chips.of(chips.chips[index] for index in sorted(usable))
        self.row_of_chip = torch.tensor(usable, device="cpu").argsort()
        self.chip_of_row = self.row_of_chip.argsort()
        self.model_scores = None
        if model is not None:
            rows = chips.of(chips.chips[index] for index in usable)
            azimuth = rows.azimuth.tolist() if wants_azimuth(model) else None
            identity = without_addresses(repr(model)), tensor_digest(model.state_dict().values())
            stored = cached(("scores", key, identity, azimuth), lambda: _model_scores(model, rows))
            self.model_scores = stored["scores"].to(self.device)

    def guess(self, labels: Sequence[str] | None = None) -> "Guess":
        """Return what these labels say of all the chips.

        Args:
            labels: One for each chip, which is empty if it has none. By default the chips' own.
        """
        given = list(self.chips.labels if labels is None else labels)
        if len(given) != len(self.chips):
            raise InputError(f"The pool has {len(self.chips)} chips, and got {len(given)} labels. Give one for each.")
        return Guess(self, given)

    def map(self) -> Tensor:
        """Return each chip's place ``[N, 2]``, from 0 to 1, on a map that keeps like chips together.

        It needs no label: it shows the feature space in which most neighbours are mutual.
        """
        space = max(self.spaces, key=lambda each: float((each.graph.reverse_weights() > 0).float().mean()))
        return layout(space)[self.row_of_chip]


def _blocks(chips: ChipSet) -> Iterator[tuple[ChipSet, list[bool]]]:
    """Yield the readable chips of each block, and which those are. Only the first block's pixels stay in memory."""
    for start in track(range(0, len(chips), BLOCK), "Chips"):
        block = chips.of(copy(chip) if start else chip for chip in chips.chips[start : start + BLOCK])
        readable = block.readable()
        kept = set(readable)
        yield readable, [chip in kept for chip in block]


def _features(chips: ChipSet, device: torch.device) -> dict[str, Tensor]:
    """Return the tensors of the default recogniser's feature spaces, and which chips have a row in them."""
    working_size, calibrated = Recognizer()
    sizing = Pipeline(working_size).to(device)
    is_usable: list[bool] = []

    def at_one_size() -> Iterator[Tensor]:
        for block, are_kept in _blocks(chips):
            is_usable.extend(are_kept)
            if len(block):
                yield sizing.scores(block.images) if sizing.is_fitted() else sizing.fit_transform(block.images)
        if sum(is_usable) < 2:
            raise InputError(f"It takes two chips or more to compare them, and there are {sum(is_usable)}. Add some.")

    spaces = feature_spaces(list(cast(StackingEnsemble, calibrated.classifier)), at_one_size())
    return as_tensors(spaces) | {"is_usable": torch.tensor(is_usable, device="cpu")}


def _model_scores(model: Pipeline, chips: ChipSet) -> dict[str, Tensor]:
    """Return a model's probabilities. Scores of another kind are brought to one spread, and go through a softmax."""
    scores = torch.cat([model.scores(block.images, block.azimuth) for block, _ in _blocks(chips)]).float()
    if bool((scores < 0).any()) or not torch.allclose(scores.sum(1), scores.new_ones(()), atol=1e-3):
        lead = (scores.amax(1) - scores.mean(1)).median()
        scores = (4 * scores / torch.where(lead > 0, lead, 1)).softmax(1)
    return {"scores": scores}


class Guess:
    """What some labels say of all the chips of a pool. ``Pool.guess`` makes it.

    Attributes:
        labels: The given ones.
        classes: Their names and those of the pool's model, sorted.
    """

    def __init__(self, pool: Pool, labels: list[str]) -> None:
        self.pool = pool
        self.labels = labels
        self.classes = sorted({*labels, *(pool.model.classes if pool.model else [])} - {""})
        position = {name: index for index, name in enumerate(["", *self.classes], -1)}
        y = tensor_on(pool.device, [position[labels[index]] for index in pool.chip_of_row.tolist()])
        start = None
        if pool.model is not None and pool.model_scores is not None:
            start = pool.model_scores.new_zeros(len(y), len(self.classes))
            start[:, [position[name] for name in pool.model.classes]] = pool.model_scores
        self._posterior = Posterior(pool.spaces, y, len(self.classes), start)

    @cached_property
    def probabilities(self) -> Tensor:
        """``[N, classes]``, on the CPU. For a labelled chip, they are what the other labels say of it."""
        return self._posterior.probabilities.cpu()[self.pool.row_of_chip]

    @cached_property
    def suggested(self) -> list[str]:
        """Each chip's likeliest class; empty while there is no class."""
        if not self.classes:
            return [""] * len(self.labels)
        return [self.classes[index] for index in self.probabilities.argmax(1).tolist()]

    @cached_property
    def scores(self) -> list[float]:
        """The probability of each chip's likeliest class; 0 while there is no class."""
        return self.probabilities.amax(1).tolist() if self.classes else [0.0] * len(self.labels)

    def next(self, n: int = 20, skipped: Collection[int] = ()) -> list[int]:
        """Return the unlabelled chips whose labels would help most, best first.

        Args:
            n: How many, at most.
            skipped: Chips that are not to be asked. Nor are their twins asked in their place.
        """
        rows = self.pool.row_of_chip[list(skipped)].to(self.pool.device)
        return self._chips(most_informative(self._posterior, check_int("n", n, least=0), rows))

    def neighbours(self, index: int, n: int = 8) -> list[int]:
        """Return the chips that are most like one in the features that suit the labels, nearest first.

        Args:
            index: The chip.
            n: How many, at most. They are sought among its neighbours' neighbours, and among the labelled chips.
        """
        row = self.pool.row_of_chip[[index]].to(self.pool.device)
        found = [self._posterior.known]
        for graph in (space.graph.indices for space in self.pool.spaces):
            found += [graph[row].flatten(), graph[graph[row]].flatten()]
        others = torch.cat(found).unique()
        others = others[others != row]
        return self._chips(others[self._posterior.covariance(row, others)[0].argsort(descending=True)[:n]])

    def doubtful(self, n: int = 20) -> list[int]:
        """Return the chips whose labels the other labels speak clearly against, worst first.

        Args:
            n: How many, at most.
        """
        if len(self.classes) < 2:
            return []
        posterior = self._posterior
        rows = (posterior.labels_in_class() >= _LEAST_LABELS).nonzero()[:, 0]
        probabilities = posterior.probabilities[rows]
        odds = probabilities.amax(1) / probabilities.gather(1, posterior.y[rows, None])[:, 0]
        worst = odds.argsort(descending=True)[:n]
        return self._chips(rows[worst[odds[worst] >= _LEAST_ODDS]])

    def completed(self) -> list[str]:
        """Return the labels, with a propagated one for each unlabelled chip that is worth training on."""
        names = [*self.classes, ""]
        return [names[index] for index in self._posterior.completed().cpu()[self.pool.row_of_chip].tolist()]

    def _chips(self, rows: Tensor) -> list[int]:
        return self.pool.chip_of_row[rows.cpu()].tolist()
