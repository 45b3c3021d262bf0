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
    page = Page(
        "Why these answers",
        "Hiding a red part lowers the best class's lead over the second, and hiding a blue part raises it. Beside each "
        "chip are the nearest training chips of those two classes, by the model's own features.",
    )
    for note in notes:
        page.note(note)
    for each in explanations:
        (best, best_score), (second, second_score) = each.classes
        page.section(f"{each.path}: {each.answer}", f"{best} scores {best_score:.3g}, and {second} {second_score:.3g}.")
        pictures = [(chip_picture(each.image), "the chip"), (_overlay(each), f"red: {best}\nblue: {second}")]
        for near in each.neighbours:
            pictures.append((chip_picture(near.image), f"{near.label}, distance {near.distance:.3g}\n{near.name}"))
        page.gallery(pictures, width=112)
    return page


def _overlay(explanation: Explanation) -> Any:
    from PIL import Image

    picture = chip_picture(explanation.image).convert("L").convert("RGB")
    strength = explanation.occlusion / explanation.occlusion.abs().max().clamp_min(1e-30)
    for colour, share in ((_FOR, strength), (_AGAINST, -strength)):
        opacity = (255 * _MOST_OPACITY * share.clamp_min(0)).byte()
        picture.paste(colour, mask=Image.fromarray(opacity.numpy()))
    return picture
