"""The members of an ensemble: what each sees, and what it counts for."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sartorch.classify import KernelRidge, Member, StackingEnsemble
from sartorch.report.page import Page


def ensemble_of(model: nn.Module) -> StackingEnsemble | None:
    """The model's ensemble, if it has one."""
    return next((step for step in model.modules() if isinstance(step, StackingEnsemble)), None)


def background_notes(model: nn.Module) -> list[str]:
    """What a user must know of a model that looks at more than the target."""
    ensemble = ensemble_of(model)
    if ensemble is None:
        return []
    names = [
        member.name for member, share in zip(ensemble, ensemble.shares, strict=True) if member.whole_chip and share
    ]
    if not names:
        return []
    return [
        f"The model relies on the whole chip, background included, through its members {', '.join(names)}. Test it on "
        "chips from other scenes before you trust it there."
    ]


def draw_members(page: Page, ensemble: StackingEnsemble) -> None:
    """A table of the members, and one training chip as each sees it."""
    page.section("Members", _verdict(ensemble))
    rows = []
    for member, share, accuracy in zip(ensemble, ensemble.shares.tolist(), ensemble.accuracies.tolist(), strict=True):
        sees = "the whole chip" if member.whole_chip else "the target"
        rows.append([member.name, sees, f"{share:.0%}", f"{accuracy:.1%}", *_settings(member)])
    page.table(["member", "sees", "weight", "validation accuracy", "ridge", "gamma"], rows)
    page.gallery((_picture(member.image), f"{member.name}: what it sees") for member in ensemble)
    page.gallery((_picture(member.features), f"{member.name}: what it measures") for member in ensemble)


def _verdict(ensemble: StackingEnsemble) -> str:
    text = (
        "Validation accuracy is on training chips that were held out, and is high where they have near duplicates. "
        f"The members together reach {ensemble.accuracy:.1%}"
    )
    if ensemble.target_accuracy.isnan():
        return f"{text}."
    if background_notes(ensemble):
        return f"{text}, and those of the target alone {ensemble.target_accuracy:.1%}."
    return f"{text} on the target alone, without the background."


def _settings(member: Member) -> list[str]:
    ridges = [step for step in member.modules() if isinstance(step, KernelRidge) and step.is_fitted()]
    return [f"{value:.3g}" for value in ridges[0].chosen.tolist()] if ridges else ["", ""]


def _picture(values: Tensor) -> Any:
    """An image as it is, a stack of maps as a mosaic, and anything else as a square of its values."""
    from PIL import Image

    values = values.float().cpu()
    low, high = values.flatten().quantile(torch.tensor([0, 0.995]))  # clipping the brightest shows the others
    grey = ((values - low) / (high - low)).nan_to_num(0).clamp(0, 1)
    if grey.dim() != 2:
        grey = _mosaic(grey.flatten(0, -3) if grey.dim() > 2 else grey.reshape(-1, 1, 1))
    picture = Image.fromarray((255 * grey).byte().numpy())
    zoom = max(1, 150 // picture.width)  # pixels
    return picture.resize((zoom * picture.width, zoom * picture.height), Image.Resampling.NEAREST)


def _mosaic(maps: Tensor) -> Tensor:
    """``[K, H, W]`` side by side in a square."""
    across = math.ceil(math.sqrt(len(maps)))
    filled = pad(maps, [0, 0, 0, 0, 0, across**2 - len(maps)])
    return torch.cat([torch.cat(list(row), 1) for row in filled.split(across)])
