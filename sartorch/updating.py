"""``update``: teach a recogniser more chips, or a detector some verdicts, as the command ``update`` does."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from sartorch.active import Pool
from sartorch.active.teaching import DetectorUpdate, taught
from sartorch.classify.ensemble.incremental import Updated, require_updatable, updated
from sartorch.core import Pipeline
from sartorch.core.copies import fingerprints, joined
from sartorch.core.runtime.precision import without_autocast
from sartorch.data import ChipSet
from sartorch.data.names import canonical_labels
from sartorch.data.protocols.sampling import related
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.learnt import as_learnt
from sartorch.io.models.model_file import save
from sartorch.io.models.own_code import OwnClasses
from sartorch.survey.detections import Detections, holds_detections
from sartorch.survey.given import check_outputs, files_among
from sartorch.survey.models import chips_for, file_of, named, open_detector, open_model

log = logging.getLogger(__name__)

_MOST_PROPAGATED = 4000  # chips in one update; more would crowd out the augmented copies of the labelled ones


class ClassChange(NamedTuple):
    """What an update did to one class. An accuracy is on held-out chips, and None where there are none to go by."""

    name: str
    old_chips: int  #: those with a given label
    before: float | None  #: the accuracy on the old chips
    after: float | None
    labelled: int  #: new chips that were given this label
    propagated: int  #: unlabelled chips that were taken for this class
    new_accuracy: float | None  #: on the labelled ones; None after propagation, which hands on each one's label


@dataclass
class Update:
    """An updated recogniser, and what that changed.

    Attributes:
        model: An ordinary model, which saves, exports and can be updated again.
        classes: A row for each class.
        before: The held-out accuracy on all the old chips, or None if each has a new label now.
        after: The same after the update.
    """

    model: Pipeline
    classes: list[ClassChange]
    before: float | None
    after: float | None

    @property
    def headline(self) -> str:
        """One line on what was learnt and what was lost."""
        text = f"learnt {sum(row.labelled for row in self.classes)} labelled chips"
        if propagated := sum(row.propagated for row in self.classes):
            text += f" and {propagated} unlabelled ones"
        if added := [row.name for row in self.classes if not row.old_chips]:
            text += f"; new classes: {', '.join(added)}"
        if self.before is None:
            return text
        text += f"; held-out accuracy on the old chips {self.before:.2%} before and {self.after:.2%} after"
        loss, name = max(((row.before or 0) - (row.after or 0), row.name) for row in self.classes)
        return text + (f"; {name} lost most, {100 * loss:.1f} points" if loss > 0 else "; no class lost")


@without_autocast()
def update(
    model: PathLike | Pipeline | Detector,
    data: Any,
    output: PathLike | None = None,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    device: str = "auto",
    steps: OwnClasses = (),
) -> Update | DetectorUpdate:
    """Teach a recogniser more chips or new classes, or a detector some verdicts. Its old data is not needed.

    Args:
        model: A fitted ``Recognizer`` or detector, its file or its run's folder; or ``ships`` or ``cfar``. It stays as
            it is.
        data: A folder of chips, as for ``read_chips``, or a ``ChipSet``. Unlabelled chips are learnt under the labels
            that propagation gives them. Those that are marked for testing are left out. For a detector, a table or a
            layer of its detections with a column ``verdict``, as a file or a frame.
        output: Save the updated model here.
        band: Which band of each image to read, if not the model's own.
        scale: What the stored values are, if they are not like those that the model learnt.
        encoding: That of the folder's tables, such as ``gbk``. Without it they must be Unicode.
        device: Where a model from a file works: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        steps: The classes of your own that the model's file names.

    Returns:
        The new ``model`` and a ``headline``. With chips it has each class's held-out accuracy before and after, and
        with verdicts the cross-validated ``gain``.

    Raises:
        InputError: The model cannot be updated, the data cannot be read, or the output cannot be written.
    """
    check_outputs(files_among(file_of(model), data), others=[output])
    result: Update | DetectorUpdate
    if holds_detections(data):
        detector = open_detector(model, steps, device)
        result = taught(detector, Detections(data, *as_learnt(detector.notes, band, scale), encoding))
    else:
        opened = open_model(model, device, steps)
        if isinstance(opened, Detector):
            raise InputError(
                f"{named(model)} is a detector. Give it a table of its detections with verdicts, or teach it labelled "
                "scenes with `sartorch train`."
            )
        require_updatable(opened)
        result = _with_chips(opened, chips_for(opened, data, band, scale, encoding))
    if output is not None:
        save(result.model, output)
    return result


def _with_chips(model: Pipeline, given: ChipSet) -> Update:
    chips = given.where(lambda chip: chip.split != "test").readable()
    if not chips:
        raise InputError("All the chips are marked for testing. Mark some as train, or leave their split empty.")
    if held := sum(chip.split == "test" for chip in given):
        log.info("%d chips are marked for testing, and are not learnt.", held)
    for note in chips.unreadable.notes():
        log.warning("%s", note)
    if not chips.classes:
        log.warning(
            "No chip has a label, so the model learns from its own answers alone. To teach it a class, give a folder "
            "that holds a folder of that name, or label the chips that `sartorch suggest --model` lists."
        )
    spelling = canonical_labels(chips.labels, model.classes)
    labels = [spelling[label] for label in chips.labels]
    completed = labels if all(labels) else Pool(chips, model, model.fitted_input.device).guess(labels).completed()
    guessed = [index for index, label in enumerate(labels) if completed[index] and not label]
    learnt = [index for index, label in enumerate(labels) if label] + guessed[:: 1 + len(guessed) // _MOST_PROPAGATED]
    if not learnt:
        raise InputError("No chip has a label to learn. Label those that `sartorch suggest --model` lists.")

    lesson = chips.of(chips.chips[index] for index in learnt)
    groups = related(lesson)
    result = updated(
        model,
        lesson.images,
        [completed[index] for index in learnt],
        lesson.azimuth,
        groups=None if groups is None else groups.tolist(),
        propagated=[not label for label in lesson.labels],
    )
    if known := len(lesson) - len(result.new):
        log.info("The model has learnt %d of the chips already.", known)
    if any(answer.is_propagated for answer in result.old):
        log.info("Some old chips had their labels from their neighbours, which raises the figures before and after.")
    result.model.fingerprints = joined(model.fingerprints, fingerprints(lesson.images))
    result.model.notes["n_train"] = sum(not answer.is_propagated for answer in (*result.old, *result.new))
    return _changes(result)


def _changes(result: Updated) -> Update:
    earlier, labelled = ([each for each in answers if not each.is_propagated] for answers in (result.old, result.new))
    propagated = [each.truth for each in result.new if each.is_propagated]
    rows = []
    for name in result.model.classes:
        old, new = ([each for each in answers if each.truth == name] for answers in (earlier, labelled))
        before, after = _share(each.before == name for each in old), _share(each.after == name for each in old)
        can_hold_out = not propagated and len(old) + len(new) > 1
        new_accuracy = _share(each.after == name for each in new) if can_hold_out else None
        rows.append(ClassChange(name, len(old), before, after, len(new), propagated.count(name), new_accuracy))
    before = _share(each.before == each.truth for each in earlier)
    return Update(result.model, rows, before, _share(each.after == each.truth for each in earlier))


def _share(outcomes: Iterable[bool]) -> float | None:
    listed = list(outcomes)
    return fmean(listed) if listed else None
