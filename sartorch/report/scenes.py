"""The report of a detector."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sartorch.data import SceneSet
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Detector, Instances
from sartorch.detect import evaluation as recognition
from sartorch.detect.cfar import two_stage as descriptors
from sartorch.detect.evaluation import AveragePrecision
from sartorch.features import OverlapSelection
from sartorch.io.geo.frames import DataFrame, rows_of
from sartorch.io.labels.shapes import CORNERS
from sartorch.report.page import Page
from sartorch.report.pictures import overview, thumbnail
from sartorch.report.steps import draw_steps
from sartorch.report.summary import draw_confusion, start_page

_TITLES = {"found": "hits", "false_alarms": "false alarms", "precision": "precision", "recall": "recall", "f1": "F1"}
_TITLES_WHERE_KNOWN = {"pc": "Pc", "ap50": "AP50", "ap": "AP", "seconds": "seconds"}
_ERRORS_SHOWN = 18  # of each kind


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
    page = start_page(metrics, headline)
    if scenes.are_chips:
        _error_galleries(page, scenes, marked, is_named="pcc" in metrics)
        return page
    page.section(
        "After each stage",
        f"Of {metrics['n_targets']} targets. Pc is the share of the first stage's false alarms that are gone.",
    )
    _figures(page, metrics["stages"])
    if metrics["subsets"]:
        page.section("Parts of the test set")
        _figures(page, metrics["subsets"])
    if "confusion" in metrics:
        draw_confusion(page, metrics["classes"], metrics["confusion"])
    if precision is not None:
        _pd_curve(page, metrics, ranked)
        _curves(page, precision)
    _error_galleries(page, scenes, marked, is_named="confusion" in metrics)
    _worst_scenes(page, scenes, marked)
    for step in detector.modules():
        if isinstance(step, OverlapSelection) and len(step.overlap) == len(descriptors.NAMES):
            _overlaps(page, step)
    draw_steps(page, detector)
    return page


def found_page(metrics: dict[str, Any], headline: str, scenes: SceneSet, frames: list[DataFrame]) -> Page:
    """Return the report of a run whose scenes have no boxes. ``frames`` has each scene's detections."""
    page = start_page(metrics, headline)
    pairs = list(zip(scenes, frames, strict=True))
    found = sorted(
        ((scene, row) for scene, frame in pairs for row in rows_of(frame)), key=lambda pair: -pair[1]["score"]
    )
    if not found:
        return page
    page.section("What was found")
    page.table(["class", "detections"], [[name, str(count)] for name, count in metrics["detections_by_class"].items()])
    half = min(_ERRORS_SHOWN, math.ceil(len(found) / 2))
    advice = "If many of these are clutter, search with a higher --threshold. If none is, try a lower one."
    for title, text, shown in [("Highest scores", "", found[:half]), ("Lowest scores", advice, found[-half:])]:
        pictures = []
        for scene, row in shown:
            with scenes.open(scene) as image:
                picture = thumbnail(image, [row[edge] for edge in CORNERS], "lime", side=150, least_view=80)
            pictures.append((picture, f"{row['label']}, {row['score']:.2f}\n{scene.name}"))
        page.section(title, text)
        page.gallery(pictures)
    page.section("Scenes with the most detections", "A target with no box around it was missed.")
    pictures = []
    for scene, frame in sorted(pairs, key=lambda pair: -len(pair[1]))[:6]:
        with scenes.open(scene) as image:
            picture = overview(image, [(torch.tensor(frame[list(CORNERS)].to_numpy(), device="cpu"), "lime")], 900)
        pictures.append((picture, f"{scene.name}: {len(frame)} found"))
    page.gallery(pictures, width=480)
    return page


def _figures(page: Page, parts: dict[str, dict[str, Any]]) -> None:
    titles = dict(_TITLES)
    for key, title in _TITLES_WHERE_KNOWN.items():
        if all(figures.get(key) is not None for figures in parts.values()):
            titles[key] = title
    rows = []
    for name, figures in parts.items():
        cells = [_cell(figures[key]) for key in titles]
        rows.append([name, *cells])
    page.table(["", *titles.values()], rows)


def _cell(figure: float | int) -> str:
    return f"{figure:.3f}" if isinstance(figure, float) else str(figure)


def _pd_curve(page: Page, metrics: dict[str, Any], ranked: list[MarkedScene]) -> None:
    page.section("Pd against false alarms", "As the threshold falls. The dot is at the model's own.")
    order = torch.cat([each.found.scores for each in ranked]).argsort(descending=True)
    correct = torch.cat([each.correct for each in ranked])[order]
    rates = (~correct).cumsum(0) / metrics["megapixels"]
    with page.plot("Pd against false alarms", size=(6, 3.6)) as axes:
        axes.plot(rates, correct.cumsum(0) / max(1, metrics["n_targets"]), clip_on=False)
        axes.plot(metrics["false_alarms_per_mpx"], metrics["pd"], "o", color="black", clip_on=False)
        axes.set_xscale("symlog", linthresh=10 / max(metrics["megapixels"], 1e-6))  # linear for the first ten
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="false alarms per Mpx", ylabel="Pd", xlim=(0, None), ylim=(0, 1.02))


def _curves(page: Page, precision: AveragePrecision) -> None:
    page.section(
        "Precision against recall",
        "As the threshold falls. Here a hit must have the IoU given with its label. The "
        "area under the first curve is AP50. The tables above count a hit by its centre.",
    )
    with page.plot("precision against recall", size=(6, 3.6)) as axes:
        for threshold, curve in precision.curves.items():
            recalls = torch.linspace(0, 1, len(curve))
            axes.plot(recalls, curve, label=f"IoU {threshold:g}: area {float(curve.mean()):.3f}")
        axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0, 1.02))
        axes.legend(frameon=False)


def _worst_scenes(page: Page, scenes: SceneSet, marked: list[MarkedScene]) -> None:
    page.section("Scenes with the most errors", "Labelled boxes are blue, hits green and false alarms red.")
    worst_first = sorted(marked, key=lambda each: each.missed + each.false_alarms, reverse=True)
    pictures = []
    for each in worst_first[:6]:
        layers = [
            (each.scene.boxes, "dodgerblue"),
            (each.found.boxes[each.correct], "lime"),
            (each.found.boxes[~each.correct], "red"),
        ]
        with scenes.open(each.scene) as image:
            picture = overview(image, layers, longest=900)
        caption = f"{each.scene.name}: {each.missed} missed, {each.false_alarms} false"
        pictures.append((picture, caption))
    page.gallery(pictures, width=480)  # so that two stand side by side


def _overlaps(page: Page, step: OverlapSelection) -> None:
    page.section("Overlap of target and clutter in each feature")
    rows = []
    for index, (name, overlap) in enumerate(zip(descriptors.NAMES, step.overlap.tolist(), strict=True)):
        rows.append([name, f"{overlap:.2f}", "kept" if index in step.kept else ""])
    page.table(["feature", "overlap", ""], rows)


def _error_galleries(page: Page, scenes: SceneSet, marked: list[MarkedScene], is_named: bool) -> None:
    """Add a gallery for each kind of error: misnamed targets, misses and false alarms."""
    pictures = defaultdict(list)
    counts: dict[str, int] = defaultdict(int)
    for each in marked:
        shown = []
        for kind, box, caption in _errors(each, is_named):
            counts[kind] += 1
            if counts[kind] <= _ERRORS_SHOWN:
                shown.append((kind, box, caption))
        if shown:
            with scenes.open(each.scene) as image:
                for kind, box, caption in shown:
                    colour = "dodgerblue" if kind == "Missed" else "red"
                    picture = thumbnail(image, box.tolist(), colour, side=150, least_view=80)
                    pictures[kind].append((picture, f"{caption}\n{each.scene.name}"))
    for kind in sorted(pictures, reverse=True):
        page.section(kind, f"The first {_ERRORS_SHOWN} of {counts[kind]}." if counts[kind] > _ERRORS_SHOWN else "")
        page.gallery(pictures[kind])


def _errors(marked: MarkedScene, is_named: bool) -> list[tuple[str, Tensor, str]]:
    """Return the kind, the box and a caption of each error in a scene."""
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
