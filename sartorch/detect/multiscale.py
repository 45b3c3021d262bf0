"""The recommended detector."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from sartorch.classify import LDA, ConvNet, KernelRidge
from sartorch.core import Pipeline, Step
from sartorch.core.checks import number, whole
from sartorch.core.devices import permutation
from sartorch.core.step import check_step
from sartorch.detect import clusters, examples
from sartorch.detect.blobs import REACH, blob_chips, covers, find_blobs
from sartorch.detect.detector import Detector, place_in_scene
from sartorch.detect.matching import best_threshold, hits
from sartorch.detect.tiling import MaskedScene
from sartorch.errors import InputError
from sartorch.features import Standardize
from sartorch.preprocess import Power

_MOST_SCALES = 5


class MultiscaleDetector(Detector):
    """Blobs at several scales and heights, a quadratic coarse step on their shape and contrast, then a chip classifier.

    Every threshold is relative to a blob's surroundings and every chip is scaled to its blob, so neither the image's
    gain nor a target's size matters much. A kernel classifier of the blob's features gives a second
    opinion, which counts most where there are few targets to learn from. Of blobs that cover one another, the best is
    kept.

    Args:
        classifier: Any chip classifier; by default a small ``ConvNet``.
        chip_size: The side of the chips that it gets.
        heights: Each outlines blobs at this share of the way from the surroundings up to the nearest peak.
        contrast: The least ratio of that peak to the surroundings.
        coarse_recall: The share of the training targets that the coarse step must pass.
        max_clutter: The most clutter chips to train on.
        validation_fraction: The share of the scenes that is held out, to set the threshold with the best F1.
        seed: For those two draws.
    """

    scales: Tensor
    feature_range: Tensor
    weights: Tensor
    coarse_threshold: Tensor
    threshold: Tensor

    def __init__(
        self,
        classifier: Step | None = None,
        chip_size: int = 32,
        heights: Sequence[float] = (0.25, 0.6),
        contrast: float = 1.3,
        coarse_recall: float = 0.99,
        max_clutter: int = 30_000,
        validation_fraction: float = 0.1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.classifier = check_step("classifier", classifier or Pipeline(Power(0.5), ConvNet(seed=seed)), Step)
        self.chip_size, self.max_clutter = whole("chip_size", chip_size, 8), whole("max_clutter", max_clutter)
        self.heights = [number("heights", height, 0, 1) for height in heights]
        self.contrast = number("contrast", contrast, 1, ends="[)")
        self.coarse_recall = number("coarse_recall", coarse_recall, 0, 1, "(]")
        self.validation_fraction = number("validation_fraction", validation_fraction, 0, 1, "[)")
        self.seed = whole("seed", seed, 0)
        self.coarse = LDA(shrinkage=1e-5)
        self.second = Pipeline(Standardize(), KernelRidge(0.3, 2.0, max_exact=0, landmarks=600, seed=seed))
        self._declare("feature_range", "weights", "scales", "coarse_threshold", "threshold")

    def _scales(self) -> int:
        return int(self.scales)

    def _blobs(self, image: Tensor, level: Tensor, scale: int) -> Tensor:
        return find_blobs(image, 0.1 * level.float().clamp_min(1e-20), self.heights, self.contrast, scale)

    def _features(self, blobs: Tensor) -> Tensor:
        """Held within the training range, so that a target brighter or larger than any seen counts as the most."""
        return blobs[:, 10:].clamp(self.feature_range[0], self.feature_range[1])

    def _products(self, blobs: Tensor) -> Tensor:
        features = self._features(blobs)[:, :7]  # those that do not depend on the rest of the scene, or on texture
        return torch.cat([features] + [features[:, i:] * features[:, i : i + 1] for i in range(7)], 1)

    def _promise(self, blobs: Tensor) -> Tensor:
        scores = self.coarse(self._products(blobs))
        return scores[:, 1] - scores[:, 0]

    def _opinions(self, blobs: Tensor, chips: Tensor) -> Tensor:
        """``[K, 2]``: the margins of the chip classifier, and of a kernel classifier of the features."""
        scores = self.second(self._features(blobs))
        return torch.stack([self._margin(chips), scores[:, 1] - scores[:, 0]], 1)

    def _margin(self, chips: Tensor) -> Tensor:
        """A blob has no front or top, so one that looks like a target is judged again in its three mirror images."""
        margin = self._one_view(chips)
        likely = (margin > 0).nonzero()[:, 0]
        again = chips[likely]
        views = self._one_view(torch.cat([again.flip(1), again.flip(2), again.flip(1, 2)]))
        return margin.index_copy(0, likely, (margin[likely] + views.view(3, len(likely)).sum(0)) / 4)

    def _one_view(self, chips: Tensor) -> Tensor:
        scores = self.classifier(chips, chips.new_zeros(len(chips)))  # the chips are turned to azimuth 0 already
        return (scores[:, 1] - scores[:, 0]).float()

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Tensor:
        blobs = self._blobs(image, level, scale)
        blobs[:, 4] = -1e6  # below any score of the fine step
        passed = (self._promise(blobs) >= self.coarse_threshold).nonzero()[:, 0]
        precise = image.double()
        for start in range(0, len(passed), 1024):
            part = passed[start : start + 1024]
            chips = blob_chips(precise, blobs[part], scale, self.chip_size)
            margin = self._opinions(blobs[part], chips) @ self.weights - self.threshold
            blobs[part, 4:6] = torch.stack([margin, 1 + (margin > 0).float()], 1)
        return blobs[:, :9]

    def _settle(self, rows: Tensor) -> Tensor:
        if len(rows) == 0:
            return rows
        device, rows = rows.device, rows.cpu()
        height = clusters.centres(rows)[:, 1].contiguous()
        ordered, order = height.sort()
        reach = 2 * float(rows[:, 7].max()) + 4  # so that each is compared with its neighbours only
        firsts: list[int] = torch.searchsorted(ordered, height - reach).tolist()
        lasts: list[int] = torch.searchsorted(ordered, height + reach).tolist()
        covered, kept = torch.zeros_like(height, dtype=torch.bool), torch.zeros_like(height, dtype=torch.bool)
        for index in range(len(rows)):
            if not bool(covered[index]):
                near = order[firsts[index] : lasts[index]]
                covered[near] = covered[near] | covers(rows[index : index + 1], rows[near])
                kept[index] = True
        return rows[kept].to(device)

    def _halo(self) -> int:
        return REACH

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        longest = float(clusters.sides(torch.cat(truth)).max())
        scales = min(_MOST_SCALES, max(3, math.ceil(math.log2(max(1, longest / 40))) + 2))  # one to spare
        self.scales, self.max_extent = truth[0].new_tensor(scales).long(), truth[0].new_tensor(20.0 * 2**scales)
        seen = [self._gather(scene, boxes) for scene, boxes in scenes]
        roles = examples.assign_roles(seen)
        order = permutation(len(seen), self.seed).tolist()
        # A threshold from fewer than 20 targets is chance, so a small set gives up to three times the share.
        sizes = range(int(self.validation_fraction * len(seen)), round(3 * self.validation_fraction * len(seen)) + 1)
        held = next((order[:n] for n in sizes if n < len(seen) and sum(len(truth[i]) for i in order[:n]) >= 20), [])
        used = sorted(set(order) - set(held))
        blobs, target = torch.cat([seen[i].blobs for i in used]), torch.cat([roles[i] for i in used])
        if not bool((target >= 0).any() and (target == examples.CLUTTER).any()):
            raise InputError(
                "The training scenes must show bright blobs both inside and outside their boxes. Check the boxes in "
                "`sartorch info`, or lower detector.contrast."
            )
        judged = target != examples.UNSURE
        self.feature_range = torch.stack([blobs[:, 10:].amin(0), blobs[target >= 0, 10:].quantile(0.98, dim=0)])
        self.feature_range[1] = torch.maximum(
            self.feature_range[1], blobs[:, 10:].kthvalue(len(blobs) * 9 // 10 + 1, 0).values
        )
        self.coarse.fit(self._products(blobs[judged]), (target[judged] >= 0).long())
        promise = self._promise(blobs)
        self.coarse_threshold = examples.passing_threshold(promise, target, self.coarse_recall)
        chosen = examples.choose(promise, target, self.coarse_threshold, self.max_clutter, self.seed)
        parts = chosen.split([len(seen[index].blobs) for index in used])
        chips = torch.cat([self._chips(seen[index], part) for index, part in zip(used, parts, strict=True)])
        blobs, y = blobs[chosen], (target[chosen] >= 0).long()
        self.classifier.fit(chips, y, chips.new_zeros(len(chips)))
        self.second.fit(self._features(blobs), y)
        typical = self._opinions(blobs[y == 1][:1000], chips[y == 1][:1000]).abs().mean(0).clamp_min(1e-6)
        self._weigh([seen[index] for index in held], 1 / typical)

    def _gather(self, scene: MaskedScene, boxes: Tensor) -> examples.Seen:
        seen = examples.Seen(boxes)
        for tile, level, _ in self._walk(scene):
            blobs = self._blobs(tile.pixels, level, tile.scale)
            seen.add(tile, level, blobs[place_in_scene(blobs, tile)])
        return seen

    def _chips(self, seen: examples.Seen, wanted: Tensor) -> Tensor:
        """The chips of a training scene's ``wanted`` blobs, in their order."""
        chips = [seen.boxes.new_empty(0, self.chip_size, self.chip_size)]
        chips += [blob_chips(pixels, blobs, scale, self.chip_size) for pixels, blobs, scale in seen.by_tile(wanted)]
        return torch.cat(chips)

    def _weigh(self, held: list[examples.Seen], units: Tensor) -> None:
        """Set the two opinions' weights and the threshold that give the best F1 on the held-out scenes."""
        self.weights, self.threshold, best = units / 2, units.new_tensor(0.3), 0.0
        judged = []
        for seen in held:
            passed = self._promise(seen.blobs) >= self.coarse_threshold
            judged.append(
                (seen.blobs[passed], self._opinions(seen.blobs[passed], self._chips(seen, passed)), seen.boxes)
            )
        for share in (0.75, 0.5, 0.25, 0.0) if any(len(rows) for rows, _, _ in judged) else ():
            weights, margins, correct = units * units.new_tensor([1 - share, share]), [], []
            for rows, opinions, boxes in judged:
                rows[:, 4] = opinions @ weights
                kept = self._settle(rows[rows[:, 4].argsort(descending=True)][: 20 + 10 * len(boxes)])
                margins.append(kept[:, 4])
                correct.append(hits(kept, boxes).to(kept.device))
            f1, threshold = best_threshold(
                torch.cat(margins), torch.cat(correct), sum(len(seen.boxes) for seen in held)
            )
            if f1 > best:
                self.weights, self.threshold, best = weights, threshold, f1
