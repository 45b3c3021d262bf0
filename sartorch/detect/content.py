"""Knowing scenes by their content: a hash of the pixels, and the speckle around each target.

The speckle also finds a target in a scene that was mirrored, converted or cut into overlapping tiles.
"""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.checks import as_real, as_tensor
from sartorch.core.copies import SIDE, hash_fingerprint, linked, speckle, speckle_fingerprints, survey_speckle
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.tiling import MaskedImage, polarisations

_MOST_HASHED = 1 << 22  # pixels; of a larger scene, evenly spread strips are hashed
_STRIP_ROWS = 64


class SceneContent(NamedTuple):
    """What tells one scene from every other."""

    digest: bytes
    patterns: Tensor  #: the ``speckle`` around each target or, in a scene with none, around its middle

    def fingerprints(self) -> Tensor:
        """Return the scene's fingerprint, followed by one for each of its ``patterns``."""
        return torch.cat([hash_fingerprint(self.digest), speckle_fingerprints(self.patterns)])


def content_of(scene: Any, boxes: Tensor) -> SceneContent:
    """Read the content of a scene's first polarisation, whose targets are ``boxes``."""
    image = MaskedImage(polarisations(scene)[0])
    height, width = image.shape
    digest = hashlib.sha256(repr((height, width)).encode())
    for top in range(0, height, _STRIP_ROWS * math.ceil(height * width / _MOST_HASHED)):
        digest.update(_read(image, range(top, min(height, top + _STRIP_ROWS)), range(width)).contiguous().numpy().data)
    middles = centres(boxes).nan_to_num(0.0, 0.0, 0.0).tolist() or [[width / 2, height / 2]]
    return SceneContent(digest.digest(), speckle(windows_at(image, middles, SIDE)))


def windows_at(image: MaskedImage, middles: list[list[float]], side: int) -> list[Tensor]:
    """Read a square around each x and y, with zeros beyond the edge. They are read from the top down, for zip files."""
    windows = {}
    for index, (x, y) in sorted(enumerate(middles), key=lambda each: each[1][1]):
        left, top = round(x - side / 2), round(y - side / 2)
        part = cut_out(image, [left, top, left + side, top + side])
        before, above = min(side, max(0, -left)), min(side, max(0, -top))
        windows[index] = pad(part, [before, side - before - part.shape[1], above, side - above - part.shape[0]])
    return [windows[index] for index in range(len(middles))]


def cut_out(image: MaskedImage, box: Sequence[float]) -> Tensor:
    """Read the part of a box that lies in the image."""
    height, width = image.shape
    left, top, right, bottom = map(round, box)
    rows, columns = range(max(0, top), min(height, bottom)), range(max(0, left), min(width, right))
    return _read(image, rows, columns) if rows and columns else torch.zeros(0, 0, device="cpu")


def middle_of(chip: Any, side: int = SIDE) -> Tensor:
    """Cut from a library's chip the square that ``windows_at`` reads around its target in a scene."""
    image = MaskedImage(as_real(as_tensor(chip)))
    height, width = image.shape
    return windows_at(image, [[width / 2, height / 2]], side)[0]


def _read(image: MaskedImage, rows: range, columns: range) -> Tensor:
    return image.read(rows, columns).nan_to_num(0.0).cpu()


def pattern_originals(contents: Sequence[SceneContent]) -> tuple[Tensor, ...]:
    """Return, for each scene, a number for each of its patterns. Copies of one target share theirs."""
    patterns = [each.patterns for each in contents]
    return survey_speckle(torch.cat(patterns)).originals.split([len(each) for each in patterns])


def scene_originals(contents: Sequence[SceneContent]) -> list[int]:
    """Return for each scene the position of the first among its copies.

    Those are identical, or have half of the targets of either in common. Fewer would chain a whole set together.
    """
    firsts: dict[bytes, int] = {}
    pairs = [(firsts.setdefault(each.digest, scene), scene) for scene, each in enumerate(contents)]
    targets = [numbers.unique().tolist() for numbers in pattern_originals(contents)]
    scenes_of = defaultdict(list)
    for scene, numbers in enumerate(targets):
        for number in numbers:
            scenes_of[number].append(scene)
    shared = Counter(pair for scenes in scenes_of.values() for pair in combinations(scenes, 2))
    pairs += [pair for pair, count in shared.items() if 2 * count >= min(len(targets[each]) for each in pair)]
    return linked(torch.arange(len(contents), device="cpu"), *torch.tensor(pairs, device="cpu").T).tolist()


def in_groups(order: list[int], originals: Sequence[int]) -> list[list[int]]:
    """Gather the scenes of ``order`` into lists of copies, each at the place of its first."""
    groups: dict[int, list[int]] = {}
    for scene in order:
        groups.setdefault(originals[scene], []).append(scene)
    return list(groups.values())
