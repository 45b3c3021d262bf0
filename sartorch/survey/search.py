"""Run a detector over the user's scenes."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import torch

from sartorch.core.runtime import distributed
from sartorch.core.runtime.distributed import from_all_in_time, is_first, worker
from sartorch.core.runtime.progress import track
from sartorch.core.runtime.threads import ahead
from sartorch.detect import Detector
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.nms import Merged, polarisation_nms
from sartorch.detect.tiling import MaskedImage
from sartorch.errors import InputError
from sartorch.io.scene import Scene
from sartorch.io.source import BandChoice, log_notes
from sartorch.survey.coverage import MOTION
from sartorch.survey.ghosts import measure
from sartorch.survey.journal import Journal, SceneResult, state_of
from sartorch.survey.masks import AOI, Mask, Region
from sartorch.survey.models import tensor_digest
from sartorch.survey.part import ScenePart
from sartorch.survey.scene_files import SceneFiles
from sartorch.survey.targets import Columns, columns_of, stable_ids

log = logging.getLogger(__name__)

AfterEach = Callable[[SceneFiles, ScenePart, SceneResult], None]
Outcome = SceneResult | str  #: what is in a scene, or why it could not be searched


@dataclass
class Search:
    """A detector and the settings to run it with, which ``find_targets`` describes."""

    detector: Detector
    aoi: Region | None = None
    masks: Sequence[Region] = ()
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
        """Return all that a scene's result depends on, apart from the scene."""
        settings = {name: value for name, value in vars(self).items() if name not in ("tile", "device")}
        model = repr(self.detector), self.detector.notes, tensor_digest(self.detector.state_dict().values())
        return settings | {"detector": model, "files": [state_of(file) for file in self.files()]}

    def files(self) -> list[Path]:
        """Return the files of the area of interest and of the masks."""
        return [each for each in (self.aoi, *self.masks) if isinstance(each, Path)]

    def run(self, scenes: Sequence[SceneFiles], after_each: AfterEach, journal: Journal) -> list[Outcome]:
        """Search the scenes and return their outcomes in order. A fault in one is logged, and the others go on.

        Under torchrun the processes share the scenes, and each gets the whole result.

        Args:
            scenes: The files of each.
            after_each: Called with each scene's files, what was searched of it and its result, while it is open.
            journal: Keeps each scene as it is finished, and gives back those that were finished before.
        """
        with worker(self.device) as device:
            gather = from_all_in_time()
            own = self._search_own_share(scenes, device, after_each, journal)
            by_position = {position: outcome for share in gather(own) for position, outcome in share.items()}
        outcomes = [by_position[position] for position in range(len(scenes))]
        if is_first():
            log_notes((Path(each.name), each.notes) for each in outcomes if isinstance(each, SceneResult))
        return outcomes

    def _search_own_share(
        self, scenes: Sequence[SceneFiles], device: torch.device, after_each: AfterEach, journal: Journal
    ) -> dict[int, Outcome]:
        rank, processes = distributed.place()
        share = range(rank, len(scenes), processes)
        outcomes: dict[int, Outcome] = {each: kept for each in share if (kept := journal.recall(scenes[each]))}
        if outcomes:
            log.info("%d scenes were finished before, and are taken from %s.", len(outcomes), journal.folder)
        with ExitStack() as opened:
            aoi = None if self.aoi is None else AOI(self.aoi, opened)
            masks = [Mask(region, self.buffer, opened) for region in self.masks]
            positions = [each for each in share if each not in outcomes]
            keeper = opened.enter_context(ThreadPoolExecutor(1, "sartorch-files"))
            closers = [opened.enter_context(ExitStack()) for _ in positions]
            pairs = zip(positions, closers, strict=True)
            parts = ahead(self._open(scenes[position], aoi, masks, keeper, closer) for position, closer in pairs)
            opened.enter_context(closing(parts))  # before any file, so that none is still being opened
            for position, closer, part in zip(track(positions, "Scenes"), closers, parts, strict=True):
                try:
                    with closer:
                        outcomes[position] = finished = self._search(scenes[position], part, device, after_each)
                    journal.keep(scenes[position], finished)
                except InputError as error:
                    log.error("%s", error)
                    outcomes[position] = str(error)
        return outcomes

    def _open(
        self, where: SceneFiles, aoi: AOI | None, masks: list[Mask], keeper: Executor, closer: ExitStack
    ) -> ScenePart | InputError:
        """Prepare a scene up to its first tile, while the one before is searched. A fault is returned."""
        try:
            opening = partial(
                Scene, where.files, self.band, None, self.resolution, self.sea_level, where.date, opener=where.opener
            )
            scene = closer.enter_context(_kept_by(keeper, opening))
            self._require_suitable(scene)
            part = ScenePart(scene, aoi, masks)
            if part.rows:
                scene.prepare(self.scale, part.rows)
                scene.require_scale()
        except InputError as error:
            return error
        return part

    def _search(
        self, where: SceneFiles, part: ScenePart | InputError, device: torch.device, after_each: AfterEach
    ) -> SceneResult:
        if isinstance(part, InputError):
            raise part
        if not part.rows:
            log.warning("%s lies outside the area of interest, and is skipped.", where.name)
            return SceneResult(where.name, {}, is_skipped=True)
        scene = part.scene
        merged = self._detect(part, device)
        result = SceneResult(where.name, self._described(scene, merged), scene.time, part.area())
        result.unsearched = part.unsearched()
        after_each(where, part, result)
        result.notes = scene.notes + ([] if len(merged.found) else _blank_notes(part))
        return result

    def _require_suitable(self, scene: Scene) -> None:
        if self.needs_georeference and scene.locate is None:
            raise InputError(
                f"{scene.name} has no georeference, which GeoJSON and the other map formats need. Write a .csv."
            )
        if self.lengths is not None and scene.locate is None and scene.resolution is None:
            raise InputError(
                f"{scene.name} does not give its pixels' size, which --min-length and --max-length need. Give "
                "--resolution."
            )
        if self.ghost_offset and scene.resolution is None:
            raise InputError(
                f"--ghost-offset is in metres, and {scene.name} does not give its pixels' size. Give --resolution."
            )

    def _described(self, scene: Scene, merged: Merged) -> Columns:
        """Return the detections of the wanted lengths, with their ids and all that the scene tells."""
        columns = columns_of(scene.name, merged.found, self.detector, scene)
        columns["id"] = stable_ids(columns, scene)
        columns |= measure(scene, merged.found.boxes, merged.best.tolist(), self.ghost_offset)
        if scene.stack_band and scene.time is None:
            columns["stack_band"] = [scene.stack_band] * len(merged.found)
        if len(scene.polarisations) > 1 or "stack_band" in columns:
            names = [image.name for image in scene.polarisations]
            columns["bands"] = ["+".join(compress(names, seen)) for seen in merged.seen.tolist()]
            columns["image"] = [str(scene.polarisations[best].path) for best in merged.best.tolist()]
        if scene.geometry is not None:
            viewing = scene.geometry(columns["x"], columns["y"])
            columns |= zip(["incidence", *MOTION], [viewing.incidence.round(2), *viewing.motion().T], strict=True)
        if self.lengths is None:
            return columns
        # Only now, since what is too long may have a ghost that is not.
        is_wanted = (columns["length_m"] >= self.lengths[0]) & (columns["length_m"] <= self.lengths[1])
        return {name: list(compress(cells, is_wanted)) for name, cells in columns.items()}

    def _detect(self, part: ScenePart, device: torch.device) -> Merged:
        """Detect the targets in the area of interest, and return them in the whole scene's pixels."""
        detector = self.detector.to(device)
        images = track(part.images, "Polarisations") if len(part.images) > 1 else part.images
        lists = [detector.search(image, part.hidden, tile=self.tile, threshold=self.threshold) for image in images]
        found, best, seen = polarisation_nms([each.to(torch.device("cpu")) for each in lists])
        wanted = part.wants(centres(found.boxes))
        corner = found.boxes.new_tensor(part.corner * 2)
        return Merged(found.replace(boxes=found.boxes + corner)[wanted], best[wanted], seen[wanted])


@contextmanager
def _kept_by(thread: Executor, opening: Callable[[], Scene]) -> Iterator[Scene]:
    """Open and close a scene on one thread. A rasterio file enters an environment that no other thread can leave."""
    scene = thread.submit(copy_context().run, opening).result()
    try:
        yield scene
    finally:
        thread.submit(scene.__exit__).result()


def _blank_notes(part: ScenePart) -> list[str]:
    """Return a note if there was nothing to search, which must not pass for an empty sea."""
    mask = part.hidden
    for image in part.images:
        strips = MaskedImage(image, mask).strips(range(len(part.rows)), range(len(part.columns)))
        if any(bool((strip > 0).any()) for strip in strips):
            return []
    if mask is not None and mask.share == 1:  # the mask has warned of it
        return []
    where = "" if mask is None else " outside the mask" if mask is part.left_out else " in the area of interest"
    return [
        f"it has no data{where}, only NaN, nodata or zeros, so nothing was searched. Check it with `sartorch info`."
    ]
