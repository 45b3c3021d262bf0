"""The report of a detector."""

from typing import Any, NamedTuple

from torch import Tensor

from sartorch.data import SceneSet
from sartorch.data.sceneset import Scene
from sartorch.detect import Detector, descriptors
from sartorch.features import OverlapSelection
from sartorch.report.page import Page
from sartorch.report.pictures import overview
from sartorch.report.steps import draw_steps
from sartorch.report.summary import start_page

_SHOWN = 6


class Result(NamedTuple):
    """One test scene's detections, and which of them are hits."""

    scene: Scene
    boxes: Tensor
    correct: Tensor

    def errors(self) -> tuple[int, int]:
        """Targets missed, and false alarms."""
        return len(self.scene.targets) - int(self.correct.sum()), int((~self.correct).sum())


def scene_page(
    detector: Detector, scenes: SceneSet, results: list[Result], metrics: dict[str, Any], headline: str
) -> Page:
    """The figures after each stage, the scenes with the most errors, and what the fine step learnt."""
    page = start_page(metrics, headline)
    page.section("After each stage", "Pc is the share of the first stage's false alarms that are gone.")
    _figures(page, metrics["stages"])
    if metrics["subsets"]:
        page.section("Parts of the test set")
        _figures(page, metrics["subsets"])
    page.section("Scenes with the most errors", "Labelled boxes are blue, hits green and false alarms red.")
    pictures = []
    for result in sorted(results, key=lambda each: -sum(each.errors()))[:_SHOWN]:
        scene, boxes, correct = result
        with scenes.open(scene) as image:
            picture = overview(
                image, [(scene.boxes, "dodgerblue"), (boxes[correct], "lime"), (boxes[~correct], "red")], 900
            )
        pictures.append((picture, "{}: {} missed, {} false".format(scene.name, *result.errors())))
    page.gallery(pictures, 480)
    for step in detector.modules():
        if isinstance(step, OverlapSelection) and len(step.overlap) == len(descriptors.NAMES):
            page.section("Overlap of target and clutter in each feature")
            rows = enumerate(zip(descriptors.NAMES, step.overlap.tolist(), strict=True))
            page.table(["feature", "overlap", ""], [(n, f"{v:.2f}", "kept" * (i in step.kept)) for i, (n, v) in rows])
    draw_steps(page, detector)
    return page


def _figures(page: Page, parts: dict[str, dict[str, Any]]) -> None:
    keys = {"found": "hits", "false_alarms": "false alarms", "precision": "precision", "recall": "recall", "f1": "F1"}
    keys |= {"pc": "Pc"} if all(part.get("pc") is not None for part in parts.values()) else {}
    rows = (
        [name, *(f"{part[k]:.3f}" if isinstance(part[k], float) else part[k] for k in keys)]
        for name, part in parts.items()
    )
    page.table(["", *keys.values()], rows)
