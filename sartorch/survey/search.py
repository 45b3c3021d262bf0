"""Running a detector over the user's scenes."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import torch

from sartorch.core.runtime import distributed
from sartorch.core.runtime.processes import from_all_in_time, is_first, worker
from sartorch.core.runtime.progress import track
from sartorch.detect import Detector
from sartorch.detect.boxes.nms import Merged, polarisation_nms
from sartorch.detect.tiling import MaskedImage
from sartorch.errors import InputError
from sartorch.io.faults import log_notes
from sartorch.io.scene import Scene
from sartorch.io.source import BandChoice
from sartorch.survey.findings import SceneFindings, findings_in
from sartorch.survey.ghosts import flag_ghosts, stated_offset
from sartorch.survey.journal import Journal, model_digest, state_of
from sartorch.survey.masks import Mask, names_land
from sartorch.survey.masks.bits import BitMask
from sartorch.survey.scene_files import SceneFiles
from sartorch.survey.targets import unlocated

log = logging.getLogger(__name__)

_CPU = torch.device("cpu")

AfterEach = Callable[[SceneFiles, Scene, BitMask | None, SceneFindings], None]
Outcome = SceneFindings | str  #: what is in a scene, or why it could not be searched


@dataclass
class Search:
    """A detector, and how to run it. ``find_targets`` describes the fields."""

    detector: Detector
    mask: Path | None = None
    buffer: float = 0.0
    sea_level: bool = False
    band: BandChoice = None
    scale: str = "auto"
    resolution: float | None = None
    threshold: float | None = None
    ghost_offset: tuple[float, float] | None = None
    lengths: tuple[float, float] | None = None  #: the least and the most, in metres
    needs_georeference: bool = False  #: refuse a scene that cannot be placed on the earth
    tile: int = 2048
    device: str = "auto"

    def settings(self) -> dict[str, Any]:
        """All that a scene's result depends on, apart from the scene."""
        settings = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del settings["tile"], settings["device"]
        return settings | {"detector": model_digest(self.detector), "mask": self.mask and state_of(self.mask)}

    def run(
        self, scenes: Sequence[SceneFiles], after_each: AfterEach | None = None, journal: Journal | None = None
    ) -> list[Outcome]:
        """The outcome of each scene, in their order. A fault in one is logged as an error, and the others go on.

        Under torchrun the processes share the scenes, and each gets the whole result.

        Args:
            scenes: The files of each.
            after_each: Called with each scene's files, the scene, its mask and its findings, while it is still open.
            journal: Keeps each scene as it is finished, and gives back those that were finished before.
        """
        with worker(self.device) as device:
            gather = from_all_in_time()
            own = self._search_own_share(scenes, device, after_each, journal or Journal(None, None))
            by_position = {position: outcome for share in gather(own) for position, outcome in share.items()}
        outcomes = [by_position[position] for position in range(len(scenes))]
        if is_first():
            log_notes((Path(each.name), each.notes) for each in outcomes if isinstance(each, SceneFindings))
        return outcomes

    def _search_own_share(
        self, scenes: Sequence[SceneFiles], device: torch.device, after_each: AfterEach | None, journal: Journal
    ) -> dict[int, Outcome]:
        rank, processes = distributed.place()
        entries = {position: journal.entry(scenes[position]) for position in range(rank, len(scenes), processes)}
        outcomes: dict[int, Outcome] = {
            position: kept for position, entry in entries.items() if (kept := journal.recall(entry))
        }
        if outcomes:
            log.info("%d scenes were finished before, and are taken from %s.", len(outcomes), journal.folder)
        with ExitStack() as opened:
            mask = None if self.mask is None else Mask(self.mask, self.buffer, opened)
            for position in track([each for each in entries if each not in outcomes], "Scenes"):
                try:
                    outcomes[position] = finished = self._search(scenes[position], mask, device, after_each)
                    journal.keep(entries[position], finished)
                except InputError as error:
                    log.error("%s", error)
                    outcomes[position] = str(error)
        return outcomes

    def _search(
        self, where: SceneFiles, mask: Mask | None, device: torch.device, after_each: AfterEach | None
    ) -> SceneFindings:
        sea_level = self.sea_level or names_land(self.mask)
        with Scene(where.files, self.band, self.scale, self.resolution, sea_level, where.date) as scene:
            if self.needs_georeference and scene.locate is None:
                raise unlocated(scene.name)
            if self.lengths is not None and scene.locate is None and scene.resolution is None:
                raise InputError(
                    f"{scene.name} does not give its pixels' size, which --min-length and --max-length need. Give "
                    "--resolution."
                )
            own_offset = scene.polarisations[0].source.ghost_offset
            offset = stated_offset(scene, *self.ghost_offset) if self.ghost_offset else own_offset
            left_out = None if mask is None else mask.over(scene)
            detector = self.detector.to(device)
            images = (
                track(scene.polarisations, "Polarisations") if len(scene.polarisations) > 1 else scene.polarisations
            )
            merged = polarisation_nms(
                [
                    detector.search(image, left_out, tile=self.tile, threshold=self.threshold).to(_CPU)
                    for image in images
                ]
            )
            result = findings_in(scene.name, merged.found, detector, scene)
            result.name = where.name
            if (ghosts := flag_ghosts(scene, merged, offset)) is not None:
                result.fill("ghost", ghosts)
            _add_origins(result, scene, merged)
            if self.lengths is not None:  # only now, since what is too long may have a ghost that is not
                least, most = self.lengths
                result.findings = [each for each in result.findings if least <= (each.length_m or 0) <= most]
            if after_each is not None:
                after_each(where, scene, left_out, result)
            result.notes = scene.notes + ([] if len(merged.found) else _blank_notes(scene, left_out))
            return result


def _blank_notes(scene: Scene, mask: BitMask | None) -> list[str]:
    """One if there was nothing to search, which must not pass for an empty sea."""
    height, width = scene.shape
    for image in scene.polarisations:
        if any(bool((strip > 0).any()) for strip in MaskedImage(image, mask).strips(range(height), range(width))):
            return []
    if mask is not None and mask.share == 1:  # the mask has warned of it
        return []
    outside = "" if mask is None else " outside the mask"
    return [
        f"it has no data{outside}, only NaN, nodata or zeros, so nothing was searched. Check it with `sartorch info`."
    ]


def _add_origins(result: SceneFindings, scene: Scene, merged: Merged) -> None:
    """In which files and polarisations each target was seen."""
    if len(scene.polarisations) > 1 or (scene.polarisations[0].is_of_stack and scene.time is None):
        names = [image.name for image in scene.polarisations]
        result.fill("bands", ["+".join(compress(names, seen)) for seen in merged.seen.tolist()])
        result.fill("image", [str(scene.polarisations[best].path) for best in merged.best.tolist()])
