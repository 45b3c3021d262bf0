"""From a reviewed table to a detector with a discriminator that has learnt its verdicts."""

import copy
import hashlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import torch
from torch import Tensor

from sartorch.core.copies import joined
from sartorch.core.runtime.precision import full_precision
from sartorch.detect import Detector, Instances, VerdictCascade
from sartorch.detect.boxes.geometry import centred_in, centres, iou, sides
from sartorch.detect.boxes.instances import concatenate
from sartorch.detect.cascade.chips import patch_side
from sartorch.detect.cascade.surroundings import chip_side_for
from sartorch.detect.cascade.verdicts import FEWEST, Examples, Gain, describe, own_threshold
from sartorch.detect.content import content_of
from sartorch.detect.detector import TILE
from sartorch.detect.tiling import MaskedImage
from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation
from sartorch.io.labels.verdicts import CLUTTER
from sartorch.io.scene import Scene
from sartorch.survey.detections import Detections

log = logging.getLogger(__name__)

_CONTEXT = 160  # pixels around a row that are searched again
_ALIGNMENT = 128  # a window starts at a multiple of it, so that a detector's blocks are those of the whole scene
_PROBES = 2  # rows of a scene that are searched again, to tell whether the table's scores are this detector's
_TOLERANCE = 0.01  # relative, within which they are


@dataclass
class DetectorUpdate:
    """A detector that has learnt from verdicts, and what that gained.

    Attributes:
        model: An ordinary detector, which saves, exports and can be updated again.
        verdicts: How many rows of the table have each verdict.
        gain: The cross-validated figures ``before`` and ``after``, on the detections of this table and earlier ones.
        waiting: The start's scores of the marked targets that are kept, and not learnt yet.
    """

    model: VerdictCascade
    verdicts: dict[str, int]
    gain: Gain
    waiting: list[float]

    @property
    def headline(self) -> str:
        """One line on what was learnt and what was gained."""
        before, after, share = self.gain
        counts = ", ".join(f"{count} {name}" for name, count in self.verdicts.items())
        text = f"learnt {sum(self.verdicts.values())} verdicts ({counts}); "
        if share == 0:
            text += "cross-validation shows no gain, so the model finds what its start does"
            text += f". It needs more verdicts, and at least {FEWEST} each on detected targets and on clutter"
        else:
            text += f"cross-validated F1 on the reviewed detections {before['f1']:.3f} before"
            text += f" and {after['f1']:.3f} after"
        if self.waiting:
            text += (
                f". {len(self.waiting)} marked targets score under what was reviewed, and are learnt once that "
                f"reaches as low: search with the first detector and --threshold {median(self.waiting):.2g} for half "
                "of them, and review that too"
            )
        return text


def taught(detector: Detector, detections: Detections) -> DetectorUpdate:
    """Put a discriminator behind a copy of the detector. One that has such already gets more examples for it."""
    source = detections.table.attrs["source"]
    rows = [row for row, verdict in enumerate(detections.verdicts) if verdict and detections.scene_of[row] >= 0]
    if not rows:
        raise InputError(
            f"{source} has no verdict. Give some with `sartorch label`, or write target or clutter into a column "
            "`verdict`."
        )
    earlier = detector if isinstance(detector, VerdictCascade) else None
    device = detector.max_extent.device
    model = VerdictCascade(copy.deepcopy(detector if earlier is None else earlier.prescreener).to(device))
    side = chip_side_for(detections.found.boxes[rows]) if earlier is None else int(earlier.chip_side)
    parts: list[Examples] = []
    fingerprints = detector.fingerprints
    with torch.no_grad(), full_precision(device):
        for position, scene, own in detections.by_scene(rows, "Reading the verdicts"):
            parts += _examples_in(scene, position, own, detections, model.prescreener, side)
            fingerprints = joined(fingerprints, content_of(scene, detections.found.boxes[own]).fingerprints())
        if not parts:
            raise InputError(f"The model finds nothing at any verdict of {source}. Give the model that made the table.")
        new = _joined(parts)
        if earlier is not None:
            old = earlier.examples()
            parts.insert(0, old.where(~torch.isin(old.keys, new.keys)))
        gain = model.teach(_joined(parts), side)
    if unlearnt := len(rows) - len(new.keys.unique()):
        log.warning(
            "The detector has no candidate at %d verdicts. Only training, as of `dense`, learns those.", unlearnt
        )
    model.fingerprints = fingerprints
    model.notes = detector.notes | {"verdicts": len(model.keys.unique())}
    examples = model.examples()
    waiting = examples.where(examples.are_waiting())
    by_row = dict(sorted(zip(waiting.keys.tolist(), waiting.scores.tolist(), strict=True)))  # its best band's score
    verdicts = Counter(detections.verdicts[row] for row in rows)
    return DetectorUpdate(model, dict(verdicts.most_common()), gain, sorted(by_row.values()))


def _examples_in(
    scene: Scene, position: int, rows: list[int], detections: Detections, detector: Detector, side: int
) -> Iterator[Examples]:
    """Yield the detector's own candidates at some rows of an open scene, for each polarisation.

    The table's scores may be another model's, or another polarisation's. Then each row's window is searched again.
    """
    name = f"{Path(without_polarisation(scene.name)).stem} {scene.time} {scene.stack_band}"
    device = detector.max_extent.device
    rows = sorted(rows, key=lambda row: float(detections.found.boxes[row, 1]))  # a zip is read from the top down
    for polarisation in scene.polarisations:
        image = detections.as_searched(position, polarisation, device)
        listed = {
            row: detections.found[torch.tensor([row], device="cpu")].to(device)
            for row in rows
            if polarisation in detections.images(scene, row)
        }
        scored = [row for row, each in listed.items() if bool(each.scores.isfinite())]
        own = {row: _candidate_at(detector, image, listed[row]) for row in scored[:_PROBES]}
        if len(scene.polarisations) == 1 and all(_agrees(own[row], listed[row]) for row in own):
            own = {row: listed[row] for row in scored}
        own |= {row: _candidate_at(detector, image, each) for row, each in listed.items() if row not in own}
        if met := [row for row in listed if len(own[row])]:
            found = concatenate([own[row] for row in met])
            places = centres(detections.found.boxes[met])
            truths = torch.tensor([detections.verdicts[row] != CLUTTER for row in met], device="cpu")
            yield Examples(
                describe(image, found, side).cpu(),
                found.scores.cpu(),
                truths,
                truths & detections.found.scores[met].isnan(),  # the targets that a person marked
                keys=_hashes(name, places.round()),
                groups=_hashes(name, places // (2 * patch_side(side))),
            )


def _candidate_at(detector: Detector, image: MaskedImage, row: Instances) -> Instances:
    """Search the window around one row with no threshold. Return the candidate that is that row, or none."""
    reach = _CONTEXT + 2 * float(sides(row.boxes).max())
    columns, rows = (
        range(int(max(0, middle - reach)) // _ALIGNMENT * _ALIGNMENT, min(length, int(middle + reach)))
        for middle, length in zip(centres(row.boxes)[0].tolist(), image.shape[::-1], strict=True)
    )
    least, _ = own_threshold(detector)
    [found] = detector._search(image.part(rows, columns), TILE, None if least is None else -torch.inf)
    found = found.replace(boxes=found.boxes + found.boxes.new_tensor([columns.start, rows.start] * 2))
    found = found[centred_in(found.boxes, row.boxes)[:, 0] | centred_in(row.boxes, found.boxes)[0]]
    fit = iou(found.boxes, row.boxes) if bool(row.scores.isfinite()) else found.scores  # a mark's box is rough
    return found[fit.argsort(descending=True)[:1]]


def _agrees(candidate: Instances, row: Instances) -> bool:
    """Tell whether a row has the candidate's score, and its length as a table rounds it."""
    pairs = (candidate.scores, row.scores, 0.0), (candidate.lengths, row.lengths, 0.1)
    return len(candidate) == 1 and all(torch.allclose(own, other, _TOLERANCE, atol) for own, other, atol in pairs)


def _joined(parts: list[Examples]) -> Examples:
    return Examples(*map(torch.cat, zip(*parts, strict=True)))


def _hashes(scene: str, places: Tensor) -> Tensor:
    """Return a number for each x and y of a scene, which is the same in every table."""
    digests = (hashlib.sha256(f"{scene} {x} {y}".encode(errors="replace")).digest() for x, y in places.tolist())
    return torch.tensor([int.from_bytes(each[:7]) for each in digests], device="cpu")
