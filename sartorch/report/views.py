"""The views of a committee: what each sees, and what it counts for."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sartorch.classify import Committee, KernelRidge, View
from sartorch.report.page import Page

_PICTURE_SIDE = 150  # pixels
_CLIPPED = 0.005  # the share of a picture's values that are too bright to show, so that the others can be seen


def committee_of(model: nn.Module) -> Committee | None:
    """The model's committee, if it has one."""
    return next((step for step in model.modules() if isinstance(step, Committee)), None)


def background_notes(model: nn.Module) -> list[str]:
    """What a user must know of a model that looks at more than the target."""
    committee = committee_of(model)
    if committee is None:
        return []
    names = [view.name for view, share in zip(committee, committee.shares, strict=True) if view.whole_chip and share]
    if not names:
        return []
    return [
        f"The model relies on the whole chip, background included, through its views {', '.join(names)}. Test it on "
        "chips from other scenes before you trust it there."
    ]


def draw_views(page: Page, committee: Committee) -> None:
    """A table of the views, and one training chip as each sees it."""
    page.section("Views", _verdict(committee))
    rows = []
    for view, share, accuracy in zip(committee, committee.shares.tolist(), committee.accuracies.tolist(), strict=True):
        sees = "the whole chip" if view.whole_chip else "the target"
        rows.append([view.name, sees, f"{share:.0%}", f"{accuracy:.1%}", *_settings(view)])
    page.table(["view", "sees", "weight", "validation accuracy", "ridge", "gamma"], rows)
    page.gallery((_picture(view.image), f"{view.name}: what it sees") for view in committee)
    page.gallery((_picture(view.features), f"{view.name}: what it measures") for view in committee)


def _verdict(committee: Committee) -> str:
    text = (
        "Validation accuracy is on training chips that were held out, and is high where they have near copies. "
        f"The views together reach {committee.accuracy:.1%}"
    )
    if committee.target_accuracy.isnan():
        return f"{text}."
    if background_notes(committee):
        return f"{text}, and those of the target alone {committee.target_accuracy:.1%}."
    return f"{text} on the target alone, without the background."


def _settings(view: View) -> list[str]:
    ridges = [step for step in view.modules() if isinstance(step, KernelRidge) and step.is_fitted()]
    return [f"{value:.3g}" for value in ridges[0].chosen.tolist()] if ridges else ["", ""]


def _picture(values: Tensor) -> Any:
    """An image as it is, a stack of maps as a mosaic, and anything else as a square of its values."""
    from PIL import Image

    values = values.float().cpu()
    low, high = values.flatten().quantile(torch.tensor([0, 1 - _CLIPPED]))
    grey = ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
    if grey.dim() != 2:
        grey = _mosaic(grey if grey.dim() == 3 else grey.reshape(-1, 1, 1))
    picture = Image.fromarray((255 * grey).byte().numpy())
    zoom = max(1, _PICTURE_SIDE // picture.width)
    return picture.resize((zoom * picture.width, zoom * picture.height), Image.Resampling.NEAREST)


def _mosaic(maps: Tensor) -> Tensor:
    """``[K, H, W]`` side by side in a square."""
    across = math.ceil(math.sqrt(len(maps)))
    filled = pad(maps, [0, 0, 0, 0, 0, across**2 - len(maps)])
    return torch.cat([torch.cat(list(row), 1) for row in filled.split(across)])
