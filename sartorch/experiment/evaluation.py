"""Testing a saved model on labelled data."""

import logging
from pathlib import Path

from sartorch.data import read_chips
from sartorch.data.protocols.clutter import read_clutter
from sartorch.data.protocols.rejection import CLASSES
from sartorch.data.scenes.discover import read_for_detection
from sartorch.detect import Detector
from sartorch.experiment.chips import chip_outcome
from sartorch.experiment.held_out import chip_protocol, held_out_chips, held_out_scenes, scene_protocol
from sartorch.experiment.load import with_resolution
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.scenes import scene_outcome
from sartorch.experiment.trial import try_model
from sartorch.survey.models import notes_of, open_model, reading_for, require_chip_classifier

log = logging.getLogger(__name__)


def evaluate(
    path: str,
    root: str,
    *,
    protocol: str | None = None,
    clutter: str | None = None,
    stress: bool = False,
    band: int | str | None = None,
    scale: str = "auto",
    resolution: float | None = None,
    device: str = "auto",
) -> Outcome:
    """Test the model at ``path`` on the folder ``root``. The options are those of ``sartorch evaluate``."""
    model = open_model(path, device)
    notes = notes_of(model)
    caveats = ["The model was trained on simulated data."] if notes.get("simulated") else []
    about = {
        "experiment": notes.get("experiment", Path(path).stem),
        "simulated": False,
        "n_train": notes.get("n_train"),
        "fit_seconds": None,
    }
    if isinstance(model, Detector):
        scenes = with_resolution(read_for_detection(root, band=band, scale=scale), resolution)
        protocol = protocol or scene_protocol(scenes, notes)
        test = held_out_scenes(scenes, protocol, notes)
        return scene_outcome(model, test, about | {"protocol": protocol}, caveats)

    classifier = require_chip_classifier(model, path)
    reading = reading_for(classifier, band, scale)
    chips = read_chips(root, **reading._asdict())
    source = None if clutter is None else read_clutter(clutter, band=reading.band, scale=scale)
    protocol = protocol or chip_protocol(chips, notes, source)
    chosen = held_out_chips(chips, protocol, notes, source, rejects=classifier.classes == CLASSES)
    chosen.notes += caveats
    log.info("Testing on %d chips (protocol %s).", len(chosen.test), protocol)
    return chip_outcome([try_model(classifier, chosen)], about | {"protocol": protocol}, stress)
