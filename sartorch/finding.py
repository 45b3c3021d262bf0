"""From the user's files to located targets, in one call. The commands ``detect`` and ``cfar`` are this call."""

import copy
import math
import os
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from sartorch.core import Pipeline
from sartorch.core.checks import MAX_METRES, check_choice, check_float, check_int, check_resolution
from sartorch.core.runtime.processes import is_first
from sartorch.detect import Cascade, DenseDetector, Detector, SceneCFAR
from sartorch.errors import InputError
from sartorch.io.amplitude import SCALES
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.data_files import inputs_under
from sartorch.io.geo.layers import files_of
from sartorch.io.geo.table import beside, needs_map
from sartorch.io.models.built_in import model_path
from sartorch.io.outputs import require_own_places
from sartorch.report.scene_pictures import named_picture, picture_paths
from sartorch.report.search import illustrate, search_page
from sartorch.survey.ais.nearby import checked_ais
from sartorch.survey.findings import SceneFindings
from sartorch.survey.given import as_paths
from sartorch.survey.journal import Journal, journal_folder
from sartorch.survey.masks.aoi import checked_aoi
from sartorch.survey.models import open_classifier, open_detector
from sartorch.survey.part import ScenePart
from sartorch.survey.relating import relate_findings
from sartorch.survey.scene_files import SceneFiles, scene_files
from sartorch.survey.search import Search
from sartorch.survey.targets import Targets


def find_targets(
    paths: PathLike | Iterable[PathLike],
    model: PathLike | Detector = "ships",
    *,
    mask: PathLike | Iterable[PathLike] | None = None,
    buffer: float = 0.0,
    sea_level: bool = False,
    band: int | str | None = None,
    scale: str = "auto",
    resolution: float | None = None,
    threshold: float | None = None,
    ghost_offset: float | tuple[float, float] | None = None,
    classify: PathLike | Pipeline | None = None,
    output: PathLike | None = None,
    report: PathLike | None = None,
    picture: PathLike | None = None,
    tile: int = 2048,
    device: str = "auto",
    min_length: float | None = None,
    max_length: float | None = None,
    exhaustive: bool = False,
    aoi: PathLike | Sequence[float] | None = None,
    ais: PathLike | Iterable[PathLike] | None = None,
) -> Targets:
    """Search images and satellite products, and put what is found on the map.

    Of several scenes, each is kept on disk as it is finished. If the search is stopped, the same call goes on from
    there. Under torchrun the processes share the scenes, each gets the whole result, and the first writes it.

    Args:
        paths: An image, a product or a folder to search, or several.
        model: A detector or its file; ``ships`` for the built-in one; or ``cfar`` for every bright object.
        mask: What is left out: an image, a file of polygons, or ``land`` for the world's coastline. Or several.
        buffer: Metres by which the masks are widened.
        sea_level: Locate a Sentinel-1 product as if all were sea, which is right for ships. ``land`` implies it.
        band: The only band to search: its number from 1, its name, or a polarisation such as ``VH``. Without it, all
            polarisations are searched, and give one list.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        resolution: Metres a pixel, for scenes that do not give it.
        threshold: The lowest score that is kept, in place of the model's own.
        ghost_offset: Metres from a target to its azimuth ambiguities, for scenes that do not give it. They are sought
            above and below it or, with a second number, so many degrees clockwise from that.
        classify: A chip model, or its file, that names each detection, as the classifier of a ``Cascade`` would.
        output: Write the result here, as ``Targets.write`` does.
        report: Write one self-contained HTML page here.
        picture: Draw the boxes into this ``.png``, or into this folder.
        tile: The side of the pieces that are worked on. The result does not depend on it.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``. A model that is given as an object is moved there.
        min_length: Leave out the targets whose ``length_m`` is less. A scene must then have a resolution.
        max_length: And those whose ``length_m`` is more. It takes the place of a model's own limit.
        exhaustive: A dense model looks at every pixel, and not only at the blocks that its gate passes.
        aoi: The area of interest: a file of polygons, an image whose pixels above 0 are searched, or west, south, east
            and north in degrees. Only that part of a scene is read.
        ais: Files of AIS reports, or folders of them, to match the targets with. The ships that reported and were not
            found are written beside the output, as ``NAME_unseen``.

    Returns:
        The targets. Where scenes show one place on several dates, what stays put is marked as ``fixed``.
        A scene that cannot be used is logged as an error and named in ``failed``.

    Raises:
        InputError: A setting, the model, the mask or an output is at fault, or no scene at all can be used.
    """
    output_path = _path(output)
    lengths = _lengths(min_length, max_length)
    search = Search(
        needs_georeference=output_path is not None and needs_map(output_path),
        detector=_adjusted(_detector(model, classify), exhaustive, max_length),
        lengths=lengths,
        aoi=None if aoi is None else checked_aoi(aoi),
        masks=as_paths(mask),
        buffer=check_float("buffer", buffer, 0, MAX_METRES, "[]"),
        sea_level=sea_level,
        band=band,
        scale=check_choice("scale", scale, SCALES),
        resolution=None if resolution is None else check_resolution(resolution),
        threshold=None if threshold is None else check_float("threshold", threshold, -math.inf, math.inf, "[]"),
        ghost_offset=None if ghost_offset is None else _ghost_offset(ghost_offset),
        tile=check_int("tile", tile),
        device=device,
    )
    if search.buffer > 0 and not search.masks:
        raise InputError("--buffer widens a mask, and there is none. Give --mask too.")
    models = [model_path(Path(each)) for each in (model, classify) if isinstance(each, str | os.PathLike)]
    return _run(search, as_paths(paths), models, checked_ais(as_paths(ais)), output_path, _path(report), _path(picture))


def _run(
    search: Search,
    paths: list[Path],
    models: list[Path],
    ais: list[Path],
    output: Path | None,
    report: Path | None,
    picture: Path | None,
) -> Targets:
    scenes = scene_files(paths, search.files(), search.band)
    drawn = [] if picture is None else picture_paths([scene.files[0] for scene in scenes], picture)
    unseen_output = beside(output, "unseen") if ais else None
    layers = [file for each in (output, unseen_output) if each for file in files_of(each)]
    inputs = chain(inputs_under([*paths, *search.files(), *models]), ais)
    require_own_places([*layers, *filter(None, [report]), *drawn], inputs)
    pictures = dict(zip(scenes, drawn, strict=False))

    def draw(where: SceneFiles, part: ScenePart, result: SceneFindings) -> None:
        if pictures:
            write_file(pictures[where], named_picture(part.images[0], result.findings, part.corner))
        if report is not None:
            result.extras = illustrate(part, result.findings)

    journal = Journal(None, None)
    if len(scenes) > 1:
        settings = [search.settings(), report is not None, picture]
        journal = Journal(journal_folder(output, [settings, [path.absolute() for path in paths]]), settings)
    outcomes = search.run(scenes, draw, journal)
    searched = [each for each in outcomes if isinstance(each, SceneFindings)]
    failed = {scene.name: each for scene, each in zip(scenes, outcomes, strict=True) if isinstance(each, str)}
    unseen = relate_findings(searched, ais) if searched else None
    targets = Targets(searched, failed)
    targets.unseen = unseen
    if not is_first():
        return targets
    if not searched:
        raise InputError(next(iter(failed.values())))
    if output is not None:
        targets.write(output)
    if unseen is not None and unseen_output is not None:
        unseen.write(unseen_output)
    if report is not None:
        write_file(report, search_page(searched, failed, unseen).html())
    journal.clear()
    return targets


def _detector(model: PathLike | Detector, classify: PathLike | Pipeline | None) -> Detector:
    detector = SceneCFAR() if model == "cfar" and not Path("cfar").is_file() else open_detector(model)
    return detector if classify is None else Cascade(detector, classifier=open_classifier(classify))


def _adjusted(detector: Detector, exhaustive: bool, max_length: float | None) -> Detector:
    """A copy whose dense detectors have these settings, if any is given."""
    if not exhaustive and max_length is None:
        return detector
    detector = copy.deepcopy(detector)
    for part in detector.modules():
        if isinstance(part, DenseDetector):
            part.exhaustive |= bool(exhaustive)
            # With room for rounding. The limit itself applies to `length_m`.
            part.max_length = part.max_length if max_length is None else 1.1 * max_length
    return detector


def _lengths(least: float | None, most: float | None) -> tuple[float, float] | None:
    if least is None and most is None:
        return None
    least = 0.0 if least is None else check_float("min_length", least, ends="[)")
    most = math.inf if most is None else check_float("max_length", most)
    if least > most:
        raise InputError(f"--min-length {least:g} is more than --max-length {most:g}, which leaves nothing. Swap them.")
    return least, most


def _ghost_offset(given: float | tuple[float, float]) -> tuple[float, float]:
    """Metres and degrees."""
    metres, degrees, *more = (*given, 0) if isinstance(given, tuple | list) and given else (given, 0)
    if len(more) > 1:
        raise InputError(f"ghost_offset must be metres, or metres and degrees, got {given!r}.")
    direction = check_float("the direction of ghost_offset", degrees, -360, 360, "[]")
    return check_float("ghost_offset", metres, 0, MAX_METRES), direction


def _path(given: PathLike | None) -> Path | None:
    return Path(given).expanduser() if given else None
