"""Running a detector over the user's files: what ``detect`` and ``cfar`` share."""

import io
import logging
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from sartorch.commands.console import deliver
from sartorch.core import Pipeline, distributed
from sartorch.core.progress import track
from sartorch.data.decode import log_notes
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import require_writable, write_file
from sartorch.io.files import find_images
from sartorch.io.image import Image
from sartorch.report.pictures import overview
from sartorch.survey import findings
from sartorch.survey.processes import from_all, worker

log = logging.getLogger(__name__)


@dataclass
class Search:
    """The options of both commands."""

    paths: list[str]
    output: str | None
    mask: str | None
    picture: str | None
    tile: int
    band: int | None
    scale: str
    device: str

    def run(self, detector: Detector, namer: Pipeline | None = None) -> bool:
        """Write the detections of every file that can be read, and name the others. Under torchrun, share them."""
        files = find_images(self.paths)
        files = [file for file in files if not (self.mask and file.resolve() == Path(self.mask).resolve())]
        pictures = self._pictures(files)
        for path in filter(None, [self.output, *pictures.values()]):
            require_writable(path)
        done = {}
        with worker(self.device) as device, ExitStack() as stack:
            rank, processes = distributed.place()
            detector, namer = detector.to(device), namer and namer.to(device)
            mask = stack.enter_context(Image(self.mask, scale="amplitude")) if self.mask else None
            for index in track(range(rank, len(files), processes), "Scenes"):
                try:
                    with Image(files[index], self.band, self.scale) as image:
                        found = self._one(detector, namer, image, mask, pictures.get(files[index]))
                    done[index] = found, findings.locator(image) is not None, image.source.notes
                except InputError as error:
                    log.error("%s", error)
        done = dict(sorted(item for share in from_all(done) for item in share.items()))
        if done and rank == 0:
            log_notes((files[index], notes) for index, (_, _, notes) in done.items())
            rows, located = [row for found, _, _ in done.values() for row in found], any(r[1] for r in done.values())
            deliver(findings.as_geojson(rows) if self._on_earth() else findings.as_csv(rows, located), self.output)
            log.info("%d detections in %d of %d images.", len(rows), len(done), len(files))
        return len(done) == len(files) or rank > 0  # torchrun ends the writer as soon as any other process fails

    def _on_earth(self) -> bool:
        return Path(self.output or "").suffix.lower() in (".geojson", ".json")

    def _one(
        self, detector: Detector, namer: Pipeline | None, image: Image, mask: Image | None, picture: Path | None
    ) -> list[findings.Finding]:
        if self._on_earth() and findings.locator(image) is None:
            raise InputError(f"{image.path} has no transform or control points, which GeoJSON needs. Write a .csv.")
        if mask is not None and mask.shape != image.shape:
            raise InputError(
                f"The mask {mask.path} has {mask.shape[0]} × {mask.shape[1]} pixels, and {image.path} "
                f"{image.shape[0]} × {image.shape[1]}. Resample the mask to the image's grid."
            )
        found = detector.detect(image, mask, tile=self.tile)
        label = detector.notes.get("label", "target")
        labels = findings.name_each(namer, image, found.boxes) if namer else [label] * len(found.boxes)
        if picture:
            buffer = io.BytesIO()
            overview(image, [(found.boxes, "lime")]).save(buffer, "png")
            write_file(picture, buffer.getvalue())
        return findings.findings(str(image.path), image, found, labels)

    def _pictures(self, files: list[Path]) -> dict[Path, Path]:
        if self.picture is None:
            return {}
        target = Path(self.picture)
        if target.suffix.lower() == ".png" and len(files) > 1:
            raise InputError(f"There are {len(files)} images and one picture, {target}. Give --picture a folder.")
        if target.suffix.lower() == ".png":
            return dict.fromkeys(files, target)
        uses = Counter(file.name for file in files)
        return {
            file: target / f"{file.name}{f'.{index}' if uses[file.name] > 1 else ''}.boxes.png"
            for index, file in enumerate(files)
        }
