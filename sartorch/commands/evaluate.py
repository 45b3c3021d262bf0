"""``sartorch evaluate``: test a saved model on labelled data."""

import logging
from pathlib import Path
from typing import Any

from sartorch.commands.console import print_table
from sartorch.core.checks import one_of
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.clutter import Clutter, read_clutter
from sartorch.data.protocols import split, usual_protocol
from sartorch.data.rejection import CLASSES, as_two_classes
from sartorch.data.sampling import Split
from sartorch.data.scenes import carries_split, read_for_detection, split_scenes
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.experiment.chips import chip_outcome
from sartorch.experiment.scenes import scene_outcome
from sartorch.experiment.trial import try_model
from sartorch.io.atomic import require_writable
from sartorch.survey.models import open_model, require_chip_classifier

log = logging.getLogger(__name__)


def run(
    model: str,
    root: str,
    protocol: str | None,
    clutter: str | None,
    stress: bool,
    output: str | None,
    band: int | None,
    scale: str,
    device: str,
) -> bool:
    """Print the figures and, with ``output``, write a run folder without a model."""
    folder = None if output is None else Path(output)
    if folder:
        require_writable(folder / "metrics.json")
    fitted = open_model(model, device)
    notes = getattr(fitted, "notes", {})
    caveats = ["The model was trained on simulated data."] if notes.get("simulated") else []
    about = {"experiment": notes.get("experiment", Path(model).stem), "simulated": False}
    about |= {"n_train": notes.get("n_train"), "fit_seconds": None}
    if isinstance(fitted, Detector):
        protocol, scenes = _test_scenes(read_for_detection(root, band=band, scale=scale), protocol, notes)
        outcome = scene_outcome(fitted, scenes, about | {"protocol": protocol}, caveats)
    else:
        pipeline, chips = require_chip_classifier(fitted, model), read_chips(root, band=band, scale=scale)
        source = None if clutter is None else read_clutter(clutter, band=band, scale=scale)
        protocol, chosen = _test_set(chips, protocol, notes, source, pipeline.classes == CLASSES)
        log.info("Testing on %d chips (protocol %s).", len(chosen.test), protocol)
        chosen.notes += caveats
        outcome = chip_outcome([try_model(pipeline, chosen)], about | {"protocol": protocol}, stress)[0]
    outcome.publish(folder)
    if "stress" in outcome.metrics:
        print_table(
            ["stress test", "accuracy"], [(name, f"{value:.2%}") for name, value in outcome.metrics["stress"].items()]
        )
    return True


def _test_scenes(scenes: SceneSet, asked: str | None, notes: dict[str, Any]) -> tuple[str, SceneSet]:
    """As for chips: the model's own split of its own data, else the data's test set, else all."""
    own = (
        notes["protocol"] if notes.get("data") == scenes.fingerprint() else "given" if carries_split(scenes) else "all"
    )
    protocol = one_of("The protocol of a detector", asked or own, ("given", "random", "all"))
    if protocol == "all":
        return protocol, scenes
    return protocol, split_scenes(scenes, notes.get("seed", 0), **notes.get("options", {}), anew=protocol == "random")[
        1
    ]


def _test_set(
    chips: ChipSet, asked: str | None, notes: dict[str, Any], clutter: Clutter | None, rejects: bool
) -> tuple[str, Split]:
    """The protocol asked for; else the model's own on its own data; else the data's usual test set; else all."""
    own_data = notes.get("data") == chips.fingerprint()
    protocol = asked or (notes["protocol"] if own_data else "target_clutter" if clutter else usual_protocol(chips))
    if protocol == "target_clutter" and not (asked or clutter or "clutter" in chips.labels):
        log.warning("There is no clutter to measure false alarms on. Give it with --clutter DIR.")
        protocol = usual_protocol(chips)
    if protocol == "all" or (protocol == "random" and not asked and not own_data):
        protocol, chosen = "all", Split(chips.of([]), chips, ["The test set holds the training chips."] * own_data)
    else:
        name, _, value = protocol.partition(":")
        options = dict(notes.get("options", {})) if name == notes.get("protocol") else {}
        if value and (name != "eoc_depression" or not value.isdigit()):
            raise InputError(f"Only eoc_depression takes a value, as in eoc_depression:45; got {protocol!r}.")
        options |= {"depression": int(value)} if value else {}
        options |= {"clutter": clutter} if clutter else {}
        options |= {"reject_clutter": rejects} if name == "random_fraction" else {}
        chosen = split(chips, name, seed=notes.get("seed", 0), **options)[0]
    if rejects:
        chosen.test = as_two_classes(chosen.test)
    return protocol, chosen
