"""Training a cascade on a library of chips, and on scenes that have no boxes."""

import logging
from collections import Counter
from typing import Any

from sartorch.core.runtime.progress import track
from sartorch.data import ChipSet, SceneSet
from sartorch.data.protocols.copies import unseen_library, unseen_scenes
from sartorch.detect import Cascade, LibraryDetector, MultiscaleDetector
from sartorch.detect.library.chips import sole_class
from sartorch.errors import InputError
from sartorch.experiment.outcome import FILE_LIST, PICTURE, Outcome, file_list
from sartorch.experiment.scenes import fit_detector, left_out, scene_outcome
from sartorch.io.geo.layers import frame_csv
from sartorch.report.scenes import found_page
from sartorch.report.search import named_picture
from sartorch.survey.targets import as_frame, joined

log = logging.getLogger(__name__)


def lacks_boxes(scenes: SceneSet) -> bool:
    """Return whether no scene has a box, or only test scenes do and there are others to learn from."""
    others = [scene for scene in scenes if scene.split != "test"]
    return not any(len(scene.targets) for scene in others or scenes)


def stages_for(cascade: Cascade, library: ChipSet) -> Cascade:
    """Return the cascade without the stages that scenes with no boxes have no use for.

    A ``LibraryDetector`` takes the place of the blob prescreener and its discriminator, which could only learn its own
    answers again. One class needs no classifier.
    """
    settings = cascade.settings()
    if isinstance(blobs := cascade.prescreener, MultiscaleDetector):
        log.info("The scenes have no boxes, so a LibraryDetector stands for the prescreener and the discriminator.")
        finder = LibraryDetector(blobs.chip_size, blobs.heights, blobs.contrast, seed=cascade.seed)
        settings |= {"prescreener": finder.to(cascade.max_extent.device), "discriminator": None}
    if sole_class(library):
        settings["classifier"] = None
    return Cascade(**settings)


def fit_without_boxes(cascade: Cascade, scenes: SceneSet, library: ChipSet, about: dict[str, Any]) -> Outcome:
    """Fit the cascade, and score it on the test scenes if those have boxes. Otherwise show what it finds."""
    if not scenes.classes:
        about |= {"protocol": "all"} | fit_detector(cascade, scenes, library)
        return found_outcome(cascade, scenes, about | {"n_chips": len(library)})
    train = scenes.where(lambda scene: scene.split != "test")
    given = scenes.where(lambda scene: scene.split == "test")
    test = unseen_scenes(given, train)
    counts, notes = left_out(given, test)
    unseen = unseen_library(library, test)
    if not unseen:
        raise InputError("Every chip of the library was cut from the test scenes. Cut some from other scenes.")
    if cut := len(library) - len(unseen):
        counts["n_library_copies"] = cut
        notes.append(f"{cut} chips of the library were cut from the test scenes, and are not learnt from.")
    about |= {"protocol": "given"} | fit_detector(cascade, train, unseen) | {"n_chips": len(unseen)} | counts
    return scene_outcome(cascade, test, about, notes, train.scenes, given.scenes)


def found_outcome(cascade: Cascade, scenes: SceneSet, about: dict[str, Any]) -> Outcome:
    """Search scenes that have no boxes, and return the files of a run that has counts and pictures, and no score."""
    frames = []
    for scene in track(scenes.scenes, "Searching the scenes"):
        with scenes.open_scene(scene) as opened:
            frames.append(as_frame(scene.name, cascade.search(opened), cascade, opened if scene.file else None))
    targets = joined(frames)
    notes = [
        *scenes.unreadable.notes(),
        "No scene has boxes, so misses and false alarms cannot be counted. Look at the detections, or put some "
        "labelled scenes into a folder named test.",
    ]
    for note in notes:
        log.warning("%s", note)
    metrics = about | {
        "n_detections": len(targets),
        "detections_by_class": dict(Counter(targets["label"]).most_common()),
        "n_unreadable": len(scenes.unreadable.reasons),
        "notes": notes + cascade.notes.get("library", []),
    }
    headline = f"found {len(targets)} targets like the {about['n_chips']} chips in {len(scenes)} scenes with no boxes"
    files = {"detections.csv": frame_csv(targets), FILE_LIST: file_list(scenes, [], [], scenes.unreadable)}
    scene, frame = max(zip(scenes, frames, strict=True), key=lambda pair: len(pair[1]))
    with scenes.open(scene) as image:
        files[PICTURE] = named_picture(image, frame)
    return Outcome(cascade, headline, metrics, found_page(metrics, headline, scenes, frames), files)
