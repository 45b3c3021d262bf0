"""Chips of what a detector missed, misnamed, or took for a target."""

from collections import defaultdict

from torch import Tensor

from sartorch.data import SceneSet
from sartorch.report.answers import MarkedScene
from sartorch.report.page import Page
from sartorch.report.pictures import thumbnail

_SHOWN = 18  # of each kind


def draw_errors(page: Page, scenes: SceneSet, marked: list[MarkedScene], is_named: bool) -> None:
    """A gallery of each kind of error that there is."""
    pictures = defaultdict(list)
    counts: dict[str, int] = defaultdict(int)
    for each in marked:
        shown = []
        for kind, box, caption in _errors(each, is_named):
            counts[kind] += 1
            if counts[kind] <= _SHOWN:
                shown.append((kind, box, caption))
        if shown:
            with scenes.open(each.scene) as image:
                for kind, box, caption in shown:
                    colour = "dodgerblue" if kind == "Missed" else "red"
                    picture = thumbnail(image, box.tolist(), colour, side=150, least_view=80)
                    pictures[kind].append((picture, f"{caption}\n{each.scene.name}"))
    for kind in sorted(pictures, reverse=True):
        page.section(kind, f"The first {_SHOWN} of {counts[kind]}." if counts[kind] > _SHOWN else "")
        page.gallery(pictures[kind])


def _errors(marked: MarkedScene, is_named: bool) -> list[tuple[str, Tensor, str]]:
    """The kind, the box and a caption of each."""
    missed = sorted(set(range(len(marked.truth))) - set(marked.matches.tolist()))
    boxes = [*marked.found.boxes, *marked.scene.boxes[missed]]
    errors = []
    for box, (truth, answer) in zip(boxes, marked.outcomes(), strict=True):
        if answer is None:
            errors.append(("Missed", box, str(truth)))
        elif truth is None:
            errors.append(("False alarms", box, answer))
        elif is_named and truth != answer:
            errors.append(("Misnamed", box, f"{truth} as {answer}"))
    return errors
