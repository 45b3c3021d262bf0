"""Data augmentation that suits SAR, in training and at test time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.classify.ensemble.copies import Layout, degraded, find_layout, seen_from, with_other_parts
from sartorch.classify.ensemble.weighting import is_empty, to_work_on
from sartorch.classify.scores import centred_scores, top2_margin
from sartorch.core.checks import MAX_SIDE, check_float, check_int, exporting
from sartorch.core.groups import Grouping, groups_of
from sartorch.core.pipeline import Pipeline
from sartorch.core.runtime.memory import batch_factor, empty_output
from sartorch.core.step import Step, Wrapper
from sartorch.core.validation import validate_within
from sartorch.preprocess.geometry import rotate

_MOST_COPIES = 6000  # at other angles, or degraded; a bound on the time and memory that they add
_MOST_ALTERED = 1500  # copies with other parts; likewise
_DENSE_CHIPS, _DENSE_A_CLASS = 2000, 200  # beyond both, half the copies did as well on MSTAR's training chips
_MOST_ROTATED = 2000  # chips with their rotated copies, before the steeper copies double them


class Augmented(NamedTuple):
    """Training chips with their copies."""

    images: Tensor
    sources: Tensor  #: the training chip that each shows
    azimuth: Tensor | None

    def at(self, indices: Tensor | slice) -> "Augmented":
        """Return some of them."""
        return Augmented(
            self.images[indices], self.sources[indices], None if self.azimuth is None else self.azimuth[indices]
        )


class AugmentingWrapper(Wrapper):
    """Base of the wrappers that train on copies of the chips too. Validation holds a chip out with its copies."""

    sources: Tensor  # for each sample that was trained on, the chip that it shows

    def __init__(self, classifier: Step) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.needs_phase = False  # the copies are interpolated
        self.register_buffer("sources", torch.empty(0, device="cpu"), persistent=False)

    def _parts(self, chips: Augmented, y: Tensor, first: int) -> list[Augmented]:
        """Return all that is trained on: the chips themselves, and then their copies.

        The chips may be a block of the training set, whose classes are ``y``, and which has ``first`` chips before it.
        """
        raise NotImplementedError

    def _augmented(self, chips: Augmented, y: Tensor, first: int = 0) -> Augmented:
        """Return the ``_parts`` as one."""
        return _joined(self._parts(chips, y, first))

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        parts = self._parts(originals(x, azimuth), y, 0)
        _, sources, azimuth = _joined([part._replace(images=part.images[:0]) for part in parts])
        self.sources = sources.int()
        # A pipeline takes a list too, which spares a second copy of all the chips.
        as_list = isinstance(self.classifier, Pipeline) and x.is_cpu
        images: Any = [image for part in parts for image in part.images] if as_list else _joined(parts).images
        self.classifier._fit_within(images, y[sources], azimuth, groups_of(self._groups(), sources))

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        copies = self._augmented(originals(x, azimuth), y)
        self.sources = copies.sources.int()
        scores = validate_within(
            self.classifier, copies.images, y[copies.sources], copies.azimuth, grouping.of(copies.sources)
        )
        return scores[: len(x)]

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


class Augmentation(AugmentingWrapper):
    """Data augmentation: train also on each chip as a steeper radar would see it and, with few, on its mirror image.

    It takes the output of ``RemoveBackground`` or ``FrameTarget``. Along range, the target shrinks with the angle's
    cosine, and the shadow with ``cos² / sin``. Each chip, up to 6000, gives one more copy, at the next of ``angles``.
    With over 2000 chips and over 200 a class, every second one does.

    Args:
        classifier: What is trained.
        depression: The training chips' depression angle, in degrees.
        angles: The depression angles to imitate.
        mirror_below: With fewer chips a class than this, add each mirrored across the line of sight. A vehicle is
            nearly symmetric, so that fills in the aspect on its other side.
        turns: Where mirror images are added, also add each chip rotated either way by these degrees, for the aspects
            next to its own. As many of them are taken, from the first, as keep the chips under 2000.
        parts: This share of the chips, up to 1500, give one more copy. An end of its target is hidden, as under
            occlusion, or repeated further out, as on a variant with more fitted to it.
    """

    def __init__(
        self,
        classifier: Step,
        depression: float = 17.0,
        angles: Sequence[float] = (30.0, 45.0),
        mirror_below: int = 150,
        turns: Sequence[float] = (8.0, 16.0, 24.0),
        parts: float = 0.0,
    ) -> None:
        super().__init__(classifier)
        self.depression = check_float("depression", depression, 0, 90)
        self.angles = [check_float("angles", angle, 0, 90) for angle in angles]
        self.mirror_below = check_int("mirror_below", mirror_below, 0)
        self.turns = [check_float("turns", angle, 0, 180) for angle in turns]
        self.parts = check_float("parts", parts, 0, 1, "[]")

    def _parts(self, chips: Augmented, y: Tensor, first: int) -> list[Augmented]:
        layout = find_layout(chips.images)
        given = len(chips.images)
        if len(y) < self.mirror_below * (int(y.max()) + 1):
            chips = _joined([chips, _mirrored(chips, layout)])
            pairs = max(0, (_MOST_ROTATED // (2 * len(y)) - 1) // 2)
            rotated = [_rotated(chips, layout, sign * angle) for angle in self.turns[:pairs] for sign in (1, -1)]
            chips = _joined([chips, *rotated])
        steeper = self._steeper(chips, layout, _stride(len(chips.images) // given * len(y), y))
        return [chips, *steeper, *self._altered(chips, _MOST_ALTERED * given // len(y), first)]

    def _steeper(self, chips: Augmented, layout: Layout, stride: int) -> Iterator[Augmented]:
        """Yield the copies at other depression angles, a batch at a time."""
        device = chips.images.device
        chosen = torch.arange(0, len(chips.images), stride, device=device)
        for first, angle in enumerate(self.angles[: len(chosen)]):
            for some in map(chips.at, chosen[first :: len(self.angles)].split(64 * batch_factor(device))):
                yield some._replace(images=seen_from(some.images, layout, self.depression, angle))

    def _altered(self, chips: Augmented, most: int, first: int) -> Iterator[Augmented]:
        """Yield the copies with other parts, of evenly spread chips, a batch at a time."""
        count, device = min(int(self.parts * len(chips.images)), most), chips.images.device
        for numbers in torch.arange(count, device=device).split(64 * batch_factor(device)) if count else []:
            some = chips.at(numbers * len(chips.images) // count)
            yield some._replace(images=with_other_parts(some.images, first + numbers))


def _stride(count: int, y: Tensor) -> int:
    """Return of every how many among ``count`` images a copy is made. ``y`` are the training chips' classes."""
    are_dense = len(y) > _DENSE_CHIPS and len(y) > _DENSE_A_CLASS * (int(y.max()) + 1)
    return max(2 if are_dense else 1, 1 + count // _MOST_COPIES)


def originals(x: Tensor, azimuth: Tensor | None) -> Augmented:
    """Return chips that have no copies yet."""
    return Augmented(x, torch.arange(len(x), device=x.device), azimuth)


def _joined(parts: list[Augmented]) -> Augmented:
    azimuths = [part.azimuth for part in parts if part.azimuth is not None]
    like, count = parts[0].images, sum(len(part.images) for part in parts)
    images = torch.cat([part.images for part in parts], out=empty_output(like, [count, *like.shape[1:]]))
    sources = torch.cat([part.sources for part in parts])
    return Augmented(images, sources, torch.cat(azimuths) if azimuths else None)


def _mirrored(copies: Augmented, layout: Layout) -> Augmented:
    """Mirror the chips across the line of sight."""
    images = copies.images.flip(-2 if layout.range_is_horizontal else -1)
    line_of_sight = 90 if layout.range_is_horizontal else 0  # its azimuth
    azimuth = None if copies.azimuth is None else (2 * line_of_sight - copies.azimuth) % 360
    return Augmented(images, copies.sources, azimuth)


def _rotated(copies: Augmented, layout: Layout, degrees: float) -> Augmented:
    """Rotate the chips anticlockwise about their targets, which lie off the middle to leave room for a shadow."""
    along_range = -1 if layout.range_is_horizontal else -2
    off_middle = round(layout.centre - (copies.images.shape[along_range] - 1) / 2)
    side = abs(off_middle)
    padded = pad(copies.images, [side] * 4)  # so that nothing is rolled over the edge
    rotated = rotate(padded.roll(-off_middle, along_range), padded.new_full((len(padded),), degrees))
    images = pad(rotated.roll(off_middle, along_range), [-side] * 4)
    azimuth = None if copies.azimuth is None else (copies.azimuth - degrees) % 360
    return Augmented(images, copies.sources, azimuth)


class Degradation(AugmentingWrapper):
    """Data augmentation for faint targets: train also on a degraded copy of each chip, up to 6000.

    It takes amplitude. A copy is foreshortened along range by up to 28%, if shadows show where that lies, and has
    clutter of up to 0.6 of the target's amplitude added. With over 2000 chips and over 200 a class, every second one
    gives a copy.

    Args:
        classifier: What is trained.
        seed: For the clutter.
    """

    def __init__(self, classifier: Step, seed: int = 0) -> None:
        super().__init__(classifier)
        self.seed = check_int("seed", seed, 0)

    def _parts(self, chips: Augmented, y: Tensor, first: int) -> list[Augmented]:
        some = chips.at(slice(None, None, _stride(len(y), y)))
        return [chips, some._replace(images=degraded(some.images, self.seed + first))]


class TestTimeAugmentation(Wrapper):
    """Test-time augmentation (TTA): each class's best score over the chip and its shifts up, down, left and right.

    Args:
        classifier: Any chip classifier. It is trained on the chips as they are.
        shift: In pixels. What leaves the chip at one edge comes back at the other. With 0, nothing is shifted.
        sure_lead: A chip with this top-2 margin (best score less the second) is not shifted, which saves time.
    """

    def __init__(self, classifier: Step, shift: int = 2, sure_lead: float | None = None) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.shift = check_int("shift", shift, 0, most=MAX_SIDE)
        self.sure_lead = None if sure_lead is None else check_float("sure_lead", sure_lead)
        self._sure_lead = self.sure_lead or math.inf

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier._fit_within(x, y, azimuth, self._groups())

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        return validate_within(self.classifier, x, y, azimuth, grouping)  # of the chips as they are

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        if exporting() and self.shift > 0:  # which tries every chip again, and is quicker to trace with one call
            scores = self._shifted_scores(x, azimuth, first=0)
            return self._best(scores[0], scores.amax(0))
        scores = self.classifier(x, azimuth)
        indices = to_work_on(top2_margin(scores) < self._sure_lead)
        if self.shift == 0 or is_empty(indices):
            return scores
        angles = None if azimuth is None else azimuth.index_select(0, indices)
        shifted = self._shifted_scores(x.index_select(0, indices), angles, first=1).amax(0)
        return self._best(scores, torch.maximum(scores, scores.index_copy(0, indices, shifted)))

    def _shifted_scores(self, x: Tensor, azimuth: Tensor | None, first: int) -> Tensor:
        """Return the scores ``[shifts, N, classes]`` from the ``first`` shift on, where shift 0 moves nothing."""
        shifts = [[0, 0], [-self.shift, 0], [self.shift, 0], [0, -self.shift], [0, self.shift]][first:]
        angles = None if azimuth is None else azimuth.repeat(len(shifts))
        scores = self.classifier(torch.cat([x.roll(shift, [-2, -1]) for shift in shifts]), angles)
        return scores.unflatten(0, [len(shifts), -1])

    def _best(self, scores: Tensor, best: Tensor) -> Tensor:
        """Return each class's ``best`` score for the uncertain chips, and the unshifted ``scores`` for the others."""
        if self.tells_closeness:  # the best of several is higher for every class, which must not pass for closeness
            best = centred_scores(best) + scores.mean(1, keepdim=True)
        return torch.where((top2_margin(scores) < self._sure_lead)[:, None], best, scores)
