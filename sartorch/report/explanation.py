"""The page of ``predict --explain``."""

from typing import Any, NamedTuple

from torch import Tensor

from sartorch.report.page import Page
from sartorch.report.pictures import chip_picture

_FOR = (255, 60, 0)
_AGAINST = (0, 140, 255)
_MOST_OPACITY = 0.7


class Neighbour(NamedTuple):
    """A training chip whose features are near those of an explained chip."""

    name: str
    label: str
    image: Tensor
    distance: float


class Explanation(NamedTuple):
    """One chip's prediction, with its occlusion map and its nearest training chips."""

    path: str
    image: Tensor
    answer: str
    classes: list[tuple[str, float]]  #: the best two, with their scores
    occlusion: Tensor  #: ``[H, W]``: positive where a pixel favours the best class over the second
    neighbours: list[Neighbour]


def explanation_page(explanations: list[Explanation], notes: list[str]) -> Page:
    """Return a page with a row of pictures for each chip."""
    return Page("explanation.html", explanations=explanations, notes=notes, picture=chip_picture, overlay=_overlay)


def _overlay(explanation: Explanation) -> Any:
    from PIL import Image

    picture = chip_picture(explanation.image).convert("L").convert("RGB")
    strength = explanation.occlusion / explanation.occlusion.abs().max().clamp_min(1e-30)
    for colour, share in ((_FOR, strength), (_AGAINST, -strength)):
        opacity = (255 * _MOST_OPACITY * share.clamp_min(0)).byte()
        picture.paste(colour, mask=Image.fromarray(opacity.numpy()))
    return picture
