"""Training a discriminator on what its own prescreener passes, in scenes that the prescreener did not learn from.

On the scenes that it has learnt from, a prescreener passes few false alarms and scores its targets too well. The limits
here were chosen on training scenes.
"""

import logging
import math
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.classify.scores import margins
from sartorch.core import Pipeline
from sartorch.core.groups import encode_groups, unrelated
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.core.validation import fit_and_validate
from sartorch.detect.boxes.geometry import centred_in, centres, intersection, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.nms import point_nms
from sartorch.detect.cascade.chips import over_patches, read_chips, target_offsets
from sartorch.detect.content import scene_originals
from sartorch.detect.detector import TILE, Detector
from sartorch.detect.evaluation import choose_threshold, hits
from sartorch.detect.training_set import Example, TrainingSet
from sartorch.errors import InputError

log = logging.getLogger(__name__)

# What a candidate is to the discriminator. The first two are the positions of its classes.
_CLUTTER = 0
_TARGET = 1
_UNSURE = -1  # a further candidate in a target's box


class _Screened(NamedTuple):
    """What a prescreener passed in one image."""

    scene: int
    found: Instances
    targets: Instances


def fused(scores: Tensor, margin: Tensor, fusion: Tensor) -> Tensor:
    """Return the probability of being a target, from the prescreener's scores and the discriminator's margins."""
    return ((_fusion_inputs(scores, margin) * fusion[:3]).sum(1) + fusion[3]).sigmoid()


def _fusion_inputs(scores: Tensor, margin: Tensor) -> Tensor:
    """Return the fusion's inputs ``[K, 3]``. A margin of two probabilities saturates, so their log odds are added."""
    return torch.stack([scores, margin, margin.clamp(-0.9999, 0.9999).atanh()], 1)


def fit_discriminator(
    discriminator: Pipeline, prescreener: Detector, scenes: TrainingSet, side: int, folds: int, most: int, seed: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Fit the discriminator on up to about ``most`` candidates.

    Returns:
        The cascade's ``gate``, ``fusion``, ``nms_distance`` and ``threshold``.
    """
    screened = sorted(_screen(prescreener, scenes, folds, most // 4, seed), key=lambda each: each.scene)
    least_score = _prescreener_threshold(screened, most)
    screened = [each._replace(found=each.found.at_least(least_score)) for each in screened]
    lacking = max(0, 30 - sum(int((_roles(each) == _CLUTTER).sum()) for each in screened))
    lowest = float(torch.cat([each.found.scores for each in screened]).min())
    rng = generator(seed)

    chips = []
    points = []
    for index, example in enumerate(_examples(scenes, {each.scene for each in screened})):
        if lacking:  # so good a prescreener leaves nothing else to learn clutter from
            background = _background(example, scenes.boxes(), math.ceil(2 * lacking / len(screened)), lowest, rng)
            screened[index] = screened[index]._replace(found=concatenate([screened[index].found, background]))
        boxes = screened[index].found.boxes
        chips.append(read_chips(example.image, boxes, side))
        points.append(
            centres(boxes) + over_patches(example.image, boxes, side, target_offsets) if len(boxes) else centres(boxes)
        )

    roles = torch.cat([_roles(each) for each in screened])
    originals = scene_originals(scenes.contents())
    groups = torch.cat([torch.full_like(each.found.classes, originals[each.scene]) for each in screened])
    margin = _cross_validated_margins(discriminator, torch.cat(chips), roles, groups)
    scores = torch.cat([each.found.scores for each in screened])
    fusion = _fusion(_fusion_inputs(scores, margin)[roles != _UNSURE], roles[roles != _UNSURE])
    probabilities = fused(scores, margin, fusion).split([len(each.found) for each in screened])

    def best_at(distance: float) -> tuple[float, Tensor]:
        kept = []
        for (_, found, targets), own_scores, own_points in zip(screened, probabilities, points, strict=True):
            found = found.replace(scores=own_scores)
            order = found.ranking()
            kept.append((point_nms(found[order], own_points[order], distance), targets))
        return choose_threshold(kept, calibrated=True)

    tried = {distance: best_at(distance) for distance in (side / 32, side / 8, side / 4)}
    distance = max(tried, key=lambda each: tried[each][0])
    f1, threshold = tried[distance]
    log.info("The discriminator learnt from %d candidates. Cross-validated, the cascade has F1 %.3f.", len(roles), f1)
    return scores.new_tensor(least_score), fusion, scores.new_tensor(distance), threshold.to(scores)


def _examples(scenes: TrainingSet, wanted: set[int]) -> Iterator[Example]:
    return (each for each in takewhile(lambda each: each.scene <= max(wanted), scenes) if each.scene in wanted)


def _screen(prescreener: Detector, scenes: TrainingSet, folds: int, enough: int, seed: int) -> Iterator[_Screened]:
    """Yield each image's out-of-fold candidates, with no threshold, until ``enough`` targets have been met."""
    counts = {tuple(group): sum(len(scenes.targets[each]) for each in group) for group in scenes.shuffled_groups(seed)}
    groups = sorted(counts, key=lambda group: counts[group] == 0)  # so that every fold gets its share of targets
    folds = min(folds, sum(count > 0 for count in counts.values()))
    if folds < 2 and prescreener.needs_fit:
        log.warning("With targets in one scene alone, none can be held out, and the discriminator sees too little.")
    met = 0
    for fold in track(range(folds), "Cross-fitting the prescreener"):
        held = {scene for group in groups[fold::folds] for scene in group}
        model = prescreener
        if folds > 1 and prescreener.needs_fit:
            model = prescreener.clone().to(prescreener.max_extent.device)
            model._fit_on(
                scenes.of(sorted(set(range(len(scenes.targets))) - held), with_classes=bool(prescreener.classes))
            )
        for example in _examples(scenes, held):
            [found] = model._search(example.image, TILE, -math.inf)
            yield _Screened(example.scene, found, example.targets)
            met += len(example.targets)
        if met >= enough:
            return


def _roles(screened: _Screened) -> Tensor:
    """Label each candidate as target, clutter or unsure. The best candidate in a target's box is the target."""
    boxes = screened.found.boxes
    in_a_box = centred_in(boxes, screened.targets.boxes).any(1)
    is_hit = hits(boxes, screened.targets.boxes).to(boxes.device)
    return torch.where(is_hit, _TARGET, torch.where(in_a_box, _UNSURE, _CLUTTER))


def _prescreener_threshold(screened: list[_Screened], most: int) -> float:
    """Return a prescreener threshold that passes 99% of the targets it finds, and three times as much clutter.

    If that spares the discriminator under half of the candidates, there is none. The prescreener's scores then
    hardly tell targets from clutter, as where both saturate, and a new target may well lie just under these.
    """
    scores = torch.cat([each.found.scores for each in screened])
    roles = torch.cat([_roles(each) for each in screened])
    targets = scores[roles == _TARGET]
    if len(targets) < 2:
        raise InputError(
            f"The prescreener finds {len(targets)} of the training targets, which is too few to train a discriminator. "
            "Check the boxes with `sartorch info`, or choose another prescreener."
        )
    clutter = scores[roles == _CLUTTER].sort(descending=True).values
    least_score = -math.inf
    if len(clutter) > 3 * len(targets):
        least_score = float(torch.minimum(targets.quantile(0.01, interpolation="lower"), clutter[3 * len(targets)]))
    if 2 * int((scores >= least_score).sum()) > len(scores):
        least_score = -math.inf
    if len(scores) > most:
        least_score = max(least_score, float(scores.topk(most).values[-1]))
    if (lost := float((targets < least_score).float().mean())) > 0.03:
        log.warning(
            "The prescreener's best %d candidates lack %.0f%% of the targets that it finds. Raise "
            "cascade.max_candidates, or have it pass less clutter.",
            most,
            100 * lost,
        )
    return least_score


def _background(example: Example, like: Tensor, count: int, score: float, rng: torch.Generator) -> Instances:
    """Draw up to ``count`` boxes of the median size of ``like``, at random places that are clear of the targets."""
    height, width = example.image.shape
    middles = torch.rand(count, 2, generator=rng, device="cpu").to(like) * like.new_tensor([width, height])
    half = sides(like).median() / 2
    boxes = torch.cat([middles - half, middles + half], 1)
    is_clear = (intersection(boxes[:, None], example.targets.boxes) == 0).all(1)
    return Instances(boxes, boxes.new_full([count], score))[is_clear]


def _cross_validated_margins(discriminator: Pipeline, chips: Tensor, roles: Tensor, scenes: Tensor) -> Tensor:
    """Fit the discriminator, and return each chip's margin from a fit without its scene, or at least without it."""
    sure = roles != _UNSURE
    groups = scenes[sure].unique(return_inverse=True)[1]
    grouping = unrelated(roles[sure], encode_groups(groups, roles[sure]) if int(groups.max()) >= 2 else None)
    margin = chips.new_full([len(chips)], math.nan)
    margin[sure] = margins(fit_and_validate(discriminator, chips[sure], roles[sure], None, grouping))
    if bool((left := margin.isnan()).any()):
        margin[left] = margins(discriminator(chips[left]))
    return margin


def _fusion(features: Tensor, roles: Tensor) -> Tensor:
    """Fit a logistic regression with no negative weight, so that neither stage can count against a candidate."""
    from sklearn.linear_model import LogisticRegression

    mean = features.mean(0)
    spread = features.std(0).clamp_min(1e-6)
    standard = (features - mean) / spread
    used = torch.ones_like(mean)
    for _ in range(len(used)):
        model = LogisticRegression().fit((used * standard).cpu().numpy(), roles.cpu().numpy())
        weights = mean.new_tensor(model.coef_[0].tolist())
        used = (weights > 0).to(mean)
    weights = used * weights / spread
    return torch.cat([weights, (float(model.intercept_[0]) - weights @ mean)[None]])
