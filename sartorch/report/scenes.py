"""The report of a detector."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sartorch.data import SceneSet
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Detector, Instances
from sartorch.detect import evaluation as recognition
from sartorch.detect.cfar.two_stage import NAMES
from sartorch.detect.evaluation import AveragePrecision
from sartorch.features import OverlapSelection
from sartorch.io.geo.frames import DataFrame, rows_of
from sartorch.io.labels.shapes import CORNERS
from sartorch.report.page import Page
from sartorch.report.pictures import overview, thumbnail
from sartorch.report.plots import new_axes, png_of
from sartorch.report.steps import step_sections

_THUMBNAILS = 18  # in each gallery
_OVERVIEWS = 6
_OVERVIEW_SIDE = 900  # pixels


@dataclass
class MarkedScene:
    """One test scene's detections, matched to its targets."""

    scene: LabelledScene
    truth: list[str]  #: the class of each of its targets, as the model spells it
    found: Instances
    answers: list[str]  #: the predicted class of each detection
    matches: Tensor  #: for each detection, the index of its target, or -1 for a false alarm

    @property
    def correct(self) -> Tensor:
        """Return a mask of the detections that hit a target."""
        return self.matches >= 0

    @property
    def missed(self) -> int:
        """Count the targets that were not found."""
        return len(self.truth) - int(self.correct.sum())

    @property
    def false_alarms(self) -> int:
        """Count the detections that hit no target."""
        return int((~self.correct).sum())

    def outcomes(self) -> list[recognition.Outcome]:
        """Return the true and the predicted class of each detection, and then of each missed target."""
        return recognition.outcomes(self.truth, self.answers, self.matches.tolist())


def scene_page(
    metrics: dict[str, Any],
    headline: str,
    detector: Detector,
    scenes: SceneSet,
    marked: list[MarkedScene],
    ranked: list[MarkedScene],
    precision: AveragePrecision | None,
) -> Page:
    """Return the report: the figures after each stage, the curves, the errors, and what was learnt.

    ``marked`` has the detections at the model's threshold, and ``ranked`` those with no threshold.
    """
    errors, counts = _error_galleries(scenes, marked, is_named=("pcc" if scenes.are_chips else "confusion") in metrics)
    page = Page("scenes.html", lead=headline, metrics=metrics, errors=errors, counts=counts, on_chips=scenes.are_chips)
    if not scenes.are_chips:
        selections = [step for step in detector.modules() if isinstance(step, OverlapSelection)]
        worst = heapq.nlargest(_OVERVIEWS, marked, key=lambda each: each.missed + each.false_alarms)
        page.values |= {
            "curves": precision and (_pd_curve(metrics, ranked), _precision_curves(precision)),
            "worst": [(_marked_overview(scenes, each), each) for each in worst],
            "selections": [step for step in selections if len(step.overlap) == len(NAMES)],
            "features": NAMES,
            "model": detector,
            "sections": list(step_sections(detector)),
        }
    return page


def found_page(metrics: dict[str, Any], headline: str, scenes: SceneSet, frames: list[DataFrame]) -> Page:
    """Return the report of a run whose scenes have no boxes. ``frames`` has each scene's detections."""

    def close_up(scene: LabelledScene, row: dict[str, Any]) -> tuple[Any, str, dict[str, Any]]:
        with scenes.open(scene) as image:
            return thumbnail(image, [row[edge] for edge in CORNERS], "lime"), scene.name, row

    def whole(scene: LabelledScene, frame: DataFrame) -> tuple[Any, str, int]:
        boxes = torch.tensor(frame[list(CORNERS)].to_numpy(), device="cpu")
        with scenes.open(scene) as image:
            return overview(image, [(boxes, "lime")], _OVERVIEW_SIDE), scene.name, len(frame)

    pairs = list(zip(scenes, frames, strict=True))
    found = [(scene, row) for scene, frame in pairs for row in rows_of(frame)]
    found.sort(key=lambda pair: -pair[1]["score"])
    half = min(_THUMBNAILS, math.ceil(len(found) / 2))
    highest, lowest = ([close_up(*each) for each in part] for part in (found[:half], found[-half:]))
    fullest = [whole(*pair) for pair in heapq.nlargest(_OVERVIEWS if found else 0, pairs, lambda pair: len(pair[1]))]
    return Page("found.html", lead=headline, metrics=metrics, highest=highest, lowest=lowest, fullest=fullest)


def _pd_curve(metrics: dict[str, Any], ranked: list[MarkedScene]) -> bytes:
    order = torch.cat([each.found.scores for each in ranked]).argsort(descending=True)
    correct = torch.cat([each.correct for each in ranked])[order]
    rates = (~correct).cumsum(0) / metrics["megapixels"]
    axes = new_axes((6, 3.6), xlabel="false alarms per Mpx", ylabel="Pd", ylim=(0, 1.02))
    axes.plot(rates, correct.cumsum(0) / max(1, metrics["n_targets"]), clip_on=False)
    axes.plot(metrics["false_alarms_per_mpx"], metrics["pd"], "o", color="black", clip_on=False)
    axes.set_xscale("symlog", linthresh=10 / max(metrics["megapixels"], 1e-6))  # linear for the first ten
    axes.set_xlim(left=0)
    return png_of(axes.figure)


def _precision_curves(precision: AveragePrecision) -> bytes:
    axes = new_axes((6, 3.6), xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.02))
    for threshold, curve in precision.curves.items():
        axes.plot(torch.linspace(0, 1, len(curve)), curve, label=f"IoU {threshold:g}: area {float(curve.mean()):.3f}")
    axes.legend()
    return png_of(axes.figure)


def _marked_overview(scenes: SceneSet, marked: MarkedScene) -> Any:
    boxes = marked.found.boxes
    layers = [(marked.scene.boxes, "dodgerblue"), (boxes[marked.correct], "lime"), (boxes[~marked.correct], "red")]
    with scenes.open(marked.scene) as image:
        return overview(image, layers, _OVERVIEW_SIDE)


def _error_galleries(
    scenes: SceneSet, marked: list[MarkedScene], is_named: bool
) -> tuple[dict[str, list[tuple[Any, str]]], Counter[str]]:
    """Return the first pictures of each kind of error, with their captions, and how many there are of each kind."""
    galleries = defaultdict(list)
    counts: Counter[str] = Counter()
    for each in marked:
        shown = []
        for kind, box, caption in _errors(each, is_named):
            counts[kind] += 1
            if counts[kind] <= _THUMBNAILS:
                shown.append((kind, box, caption))
        if shown:
            with scenes.open(each.scene) as image:
                for kind, box, caption in shown:
                    picture = thumbnail(image, box.tolist(), "dodgerblue" if kind == "Missed" else "red")
                    galleries[kind].append((picture, f"{caption}\n{each.scene.name}"))
    return galleries, counts


def _errors(marked: MarkedScene, is_named: bool) -> Iterator[tuple[str, Tensor, str]]:
    """Yield the kind, the box and a caption of each error in a scene."""
    missed = sorted(set(range(len(marked.truth))) - set(marked.matches.tolist()))
    boxes = [*marked.found.boxes, *marked.scene.boxes[missed]]
    for box, (truth, answer) in zip(boxes, marked.outcomes(), strict=True):
        if answer is None:
            yield "Missed", box, str(truth)
        elif truth is None:
            yield "False alarms", box, answer
        elif is_named and truth != answer:
            yield "Misnamed", box, f"{truth} as {answer}"
