"""Training and testing a detector."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from sartorch.core.progress import track
from sartorch.data import SceneSet
from sartorch.detect import Detector
from sartorch.detect.matching import detection_figures, hits
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.trial import clock
from sartorch.report.scenes import Result, scene_page
from sartorch.survey import findings

log = logging.getLogger(__name__)


def fit_detector(detector: Detector, scenes: SceneSet) -> dict[str, Any]:
    """Fit, and return ``n_train`` and ``fit_seconds``."""

    def images() -> Iterator[Any]:
        for scene in track(scenes.scenes, "Training scenes"):
            with scenes.open(scene) as image:
                yield image

    start = clock()
    detector.fit(images(), [scene.boxes for scene in scenes])
    labels = {box.label for scene in scenes for box in scene.targets}
    detector.notes["label"] = labels.pop() if len(labels) == 1 else "target"
    return {"n_train": len(scenes), "fit_seconds": clock() - start}


def scene_outcome(detector: Detector, scenes: SceneSet, about: dict[str, Any], notes: list[str]) -> Outcome:
    """Test on ``scenes``: the figures overall, after each stage, and on each named part of the test set."""
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    rows, results, located, seconds = [], [], False, 0.0
    for scene in track(scenes.scenes, "Test scenes"):
        with scenes.open(scene) as image:
            start = clock()
            stages = detector.stages(image)
            seconds += clock() - start
            final = stages["fine"]
            rows += findings.findings(
                scene.name, image, final, [detector.notes.get("label", "target")] * len(final.boxes)
            )
            located |= findings.locator(image) is not None
        for stage, found in stages.items():
            correct = hits(found.boxes, scene.boxes)
            for key in [("stages", stage), *(("subsets", name) for name in scene.subsets if stage == "fine")]:
                counts[key].update(found=int(correct.sum()), detections=len(correct), targets=len(scene.targets))
        results.append(Result(scene, final.boxes.cpu(), correct))
    parts: dict[str, dict[str, Any]] = {"stages": {}, "subsets": {}}
    for (kind, name), count in counts.items():
        parts[kind][name] = detection_figures(**count)
    clutter = parts["stages"]["prescreening"]["false_alarms"]
    for figures in parts["stages"].values():
        figures["pc"] = 1 - figures["false_alarms"] / clutter if clutter else None
    for note in notes:
        log.warning("%s", note)
    metrics: dict[str, Any] = about | {
        "n_test": len(scenes),
        "test_seconds": seconds,
        **parts["stages"]["fine"],
        **parts,
        "notes": notes,
    }
    headline = "F1 {f1:.3f}, precision {precision:.3f}, recall {recall:.3f} on {n_test} test scenes".format(**metrics)
    page = scene_page(detector, scenes, results, metrics, headline)
    return Outcome(headline, metrics, page, {"detections.csv": findings.as_csv(rows, located)})


def twin_scenes(train: SceneSet, test: SceneSet) -> list[str]:
    """A note on test files that are copies of training files."""

    def digests(scenes: SceneSet, sizes: set[int]) -> dict[bytes, str]:
        found = {}
        for scene in scenes:
            if scene.file and scene.file.stat().st_size in sizes:
                with scene.file.open("rb") as file:
                    found[hashlib.file_digest(file, "sha256").digest()] = scene.name
        return found

    first, second = ({scene.file.stat().st_size for scene in side if scene.file} for side in (train, test))
    trained = digests(train, second)
    twins = [name for digest, name in digests(test, first).items() if digest in trained]
    return [f"{len(twins)} test scenes are identical to training scenes, such as {twins[0]}."] if twins else []
