"""``find_targets``: from scenes to located targets in one call, which the commands ``detect`` and ``cfar`` make."""

import copy
import logging
import math
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from sartorch.core import Pipeline
from sartorch.core.checks import MAX_METRES, check_choice, check_float, check_int, check_resolution
from sartorch.core.runtime.distributed import is_first
from sartorch.detect import Cascade, DenseDetector, Detector
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.bands import words_in
from sartorch.io.geo.frames import DataFrame, as_geodataframe, rows_of
from sartorch.io.geo.layers import beside, needs_map, write_frame
from sartorch.io.labels.records import flags
from sartorch.io.learnt import as_learnt
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.receipts import is_stored
from sartorch.io.times import has_clock, parse_time
from sartorch.io.values import SCALES
from sartorch.report.provenance import Provenance
from sartorch.report.search import illustrate, named_picture, picture_paths
from sartorch.report.search_page import search_page
from sartorch.survey.arrays import is_array
from sartorch.survey.coverage import MOTION, Coverage
from sartorch.survey.given import ais_files, as_list, check_outputs, files_among, optional_path, paths_among
from sartorch.survey.journal import Journal, SceneResult, journal_folder
from sartorch.survey.masks import Bounds, checked_aoi, checked_region, names_land
from sartorch.survey.models import file_of, named, open_detector, open_model, require_chip_classifier
from sartorch.survey.pairs import consecutive
from sartorch.survey.part import ScenePart
from sartorch.survey.relating import relate
from sartorch.survey.scene_files import SceneFiles, scene_files
from sartorch.survey.search import Search
from sartorch.survey.targets import joined

log = logging.getLogger(__name__)

_LIBRARIES = ("sartorch", "torch", "torchvision", "timm")
_SHIP_WORDS = ("ship", "vessel", "boat", "tanker", "cargo", "fishing", "barge", "ferry")


def find_targets(
    paths: Any,
    model: PathLike | Detector = "ships",
    *,
    mask: Any = None,
    buffer: float = 0.0,
    sea_level: bool | None = None,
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
    aoi: Any = None,
    ais: Any = None,
    steps: OwnClasses = (),
) -> DataFrame:
    """Search images and satellite products, and put what is found on the map.

    Of several scenes in files, each is kept on disk as it is finished. If the search is stopped, the same call
    goes on from there. With an ``output`` they stay, so that the same call later searches only what is new or changed.
    Under torchrun the processes share the scenes, each gets the whole result, and the first writes it.

    Args:
        paths: An image, a product or a folder to search; an array or a tensor; or an xarray ``DataArray``, whose
            coordinates give its georeference, bands and times. Or a list of such.
        model: A detector or its file; ``ships`` for the built-in one; or ``cfar`` for every bright object.
        mask: What is left out: an image or an array; polygons as a file, a ``GeoDataFrame`` or a shapely geometry in
            degrees; or ``land`` for the world's coastline. Or a list of such.
        buffer: Metres by which the masks are widened.
        sea_level: Locate a Sentinel-1 product as if all were sea, and not on the terrain. By default that is done for
            a model whose classes are ships, with ``ais``, and with the mask ``land``.
        band: The only band to search: its number from 1, its name, or a polarisation such as ``VH``. Without it, the
            band that the model was trained on is or else, as with ``all``, every polarisation. They give one list.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to tell that from the
            metadata or the speckle. A scene that leaves doubt is refused.
        resolution: Metres a pixel, for scenes that do not give it.
        threshold: The lowest score that is kept, in place of the model's own.
        ghost_offset: Metres from a target to its azimuth ambiguities, for scenes that do not give it. They are sought
            above and below it or, with a second number, so many degrees clockwise from that.
        classify: A chip model, or its file, that names each detection, as the classifier of a ``Cascade`` would.
        output: Write the result here, as ``.csv``, ``.geojson``, ``.gpkg``, ``.shp`` or ``.kml``. A GeoPackage that
            exists keeps its other layers. An earlier result is replaced only if nobody has edited it.
        report: Write one self-contained HTML page here.
        picture: Draw the boxes into this ``.png``, or into this folder.
        tile: The side of a tile in pixels. The result does not depend on it.
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``. A model that is given as an object is moved there.
        min_length: Leave out the targets whose ``length_m`` is less. A scene must then have a resolution.
        max_length: Leave out those whose ``length_m`` is more. It takes the place of a model's own limit.
        exhaustive: A dense model looks at every pixel, and not only at the blocks that its gate passes.
        aoi: The area of interest: polygons or an image as for ``mask``, or west, south, east and north in
            degrees. Only that part of a scene is read.
        ais: Files of AIS reports, folders of them, or a ``DataFrame``, to match the targets with. The ships that
            reported and were not found are written beside the output, as ``NAME_unseen``.
        steps: Classes of your own that the files of ``model`` and ``classify`` name, as for ``load``.

    Returns:
        A ``GeoDataFrame`` in WGS 84 with a row for each target, scene after scene and by falling score. Its geometry is
        the box, or None in a scene with no georeference. It is a plain ``DataFrame`` only if geopandas is not
        installed. Its ``attrs`` hold the names of the ``scenes`` that were searched and of those ``skipped`` as outside
        the area; the reason for each that ``failed``, by its name; and with AIS a dict for each ship that was
        ``unseen``.

    Raises:
        InputError: A setting, the model, the mask or an output is at fault, or no scene at all can be used.
    """
    table, page, drawing = map(optional_path, (output, report, picture))
    detector = _detector(model, classify, steps)
    band, scale = as_learnt(detector.notes, band, scale)
    search = Search(
        needs_georeference=table is not None and needs_map(table),
        lengths=_lengths(min_length, max_length),
        detector=_adjusted(detector, exhaustive, max_length),
        aoi=None if aoi is None else checked_aoi(aoi),
        masks=[checked_region(each, "mask") for each in as_list(mask)],
        buffer=check_float("buffer", buffer, 0, MAX_METRES, "[]"),
        sea_level=bool(sea_level),
        band=band,
        scale=check_choice("scale", scale, SCALES),
        resolution=None if resolution is None else check_resolution(resolution),
        threshold=None if threshold is None else check_float("threshold", threshold, -math.inf, math.inf, "[]"),
        ghost_offset=None if ghost_offset is None else _ghost_offset(ghost_offset),
        tile=check_int("tile", tile),
        device=device,
    )
    if sea_level is None:
        search.sea_level = _finds_ships(search.detector) or bool(as_list(ais)) or any(map(names_land, search.masks))
    if search.buffer > 0 and not search.masks:
        raise InputError("--buffer widens a mask, and there is none. Give --mask too.")
    with ais_files(ais) as reports:
        return _run(Provenance(search, model, classify, reports), as_list(paths), table, page, drawing)


def _run(how: Provenance, given: list[Any], table: Path | None, report: Path | None, picture: Path | None) -> DataFrame:
    """Check the outputs, search, relate the targets to other dates and to AIS, and write the outputs."""
    search, ais = how.search, how.ais
    scenes = scene_files(given, search.files(), search.band)
    drawn = [] if picture is None else picture_paths([scene.files[0] for scene in scenes], picture)
    pictures = dict(zip(scenes, drawn, strict=False))
    unseen_file = beside(table, "unseen") if ais else None
    inputs = chain(files_among(*given, *search.files(), file_of(how.model), file_of(how.classify)), ais)
    check_outputs(inputs, table, unseen_file, others=[report, *drawn])

    def draw(where: SceneFiles, part: ScenePart, result: SceneResult) -> None:
        if pictures:
            write_file(pictures[where], named_picture(part.images[0], result.targets, part.corner))
        if report is not None:
            result.extras = illustrate(part, result.targets)

    journal = _journal(search, given, scenes, table or report, report is not None, pictures)
    outcomes = search.run(scenes, draw, journal)
    results = [each for each in outcomes if isinstance(each, SceneResult)]
    failed = {scene.name: each for scene, each in zip(scenes, outcomes, strict=True) if isinstance(each, str)}
    if not results and is_first():
        raise InputError(next(iter(failed.values())))
    searched = [each for each in results if not each.is_skipped]
    targets, unseen = _related(searched, ais)
    targets.attrs = {
        "scenes": [each.name for each in searched],
        "skipped": [each.name for each in results if each.is_skipped],
        "failed": failed,
        "unseen": None if unseen is None else rows_of(unseen),  # pandas cannot compare or store a frame in `attrs`
    }
    if is_first():
        if table is not None:
            write_frame(targets, table, {scene.name: scene.unsearched for scene in searched})
        if unseen_file is not None:
            write_frame(unseen, unseen_file)
        if report is not None:
            write_file(report, search_page(targets, searched, how))
        journal.clear()
    return targets


def _journal(
    search: Search,
    given: list[Any],
    scenes: Sequence[SceneFiles],
    output: Path | None,
    has_report: bool,
    pictures: dict[SceneFiles, Path],
) -> Journal:
    """Open the search's journal. It keeps nothing if an input is in memory, where a change would go unnoticed."""
    paths = [path.absolute() for path in paths_among(given)]
    regions_are_stored = all(isinstance(each, Path | Bounds | None) for each in (search.aoi, *search.masks))
    may_grow = any(path.is_dir() and not path.suffix for path in paths)  # a .SAFE is one product
    if any(map(is_array, given)) or not regions_are_stored or (len(scenes) < 2 and not may_grow):
        return Journal(None, scenes, None, pictures, outlasts=False)
    settings = [search.settings(), has_report]
    # A class of the user's may be edited between two searches, and nothing here would tell.
    has_own_code = any(type(each).__module__.split(".")[0] not in _LIBRARIES for each in search.detector.modules())
    outlasts = output is not None and is_stored(output) and not has_own_code
    return Journal(journal_folder(output, [settings, paths]), scenes, settings, pictures, outlasts)


def _related(searched: Sequence[SceneResult], ais: Sequence[Path]) -> tuple[DataFrame, DataFrame | None]:
    """Join the scenes' targets, and add what other dates and AIS tell. Also return the ships that were not found."""
    targets = joined([scene.columns for scene in searched])
    located = []
    for scene, rows in zip(searched, consecutive([len(scene.columns["x"]) for scene in searched]), strict=False):
        if scene.area is not None:
            time = parse_time(scene.time) if scene.time else math.nan
            located.append(Coverage(scene.name, time, has_clock(scene.time or ""), scene.area, rows))
    known = targets.reindex(columns=["lon", "lat", "length_m", *MOTION]).assign(is_no_ship=flags(targets, "ghost"))
    gained, unseen = relate(known, located, ais)
    if ais and (unlocated := [scene.name for scene in searched if scene.area is None]):
        log.warning(
            "%d scenes have no georeference, such as %s, so `dark` is empty there.", len(unlocated), unlocated[0]
        )
    if searched:  # with every scene skipped, no column has a value
        targets = targets.drop(columns=MOTION, errors="ignore").assign(**gained)
    return as_geodataframe(targets), unseen


def _detector(model: PathLike | Detector, classify: PathLike | Pipeline | None, steps: OwnClasses) -> Detector:
    detector = open_detector(model, steps)
    if classify is None:
        return detector
    classifier = require_chip_classifier(open_model(classify, steps=steps), classify)
    if classifier.uses_azimuth:
        raise InputError(
            f"{named(classify)} needs azimuth, which detections lack. Use a model of the default experiment."
        )
    return Cascade(detector, classifier=classifier)


def _finds_ships(detector: Detector) -> bool:
    """Tell whether the detector, or a stage of it, has a class that is a kind of ship."""
    stages = [each for each in detector.modules() if isinstance(each, Detector)]
    names = [name for each in stages for name in (*each.classes, each.notes.get("label", ""))]
    return any(word.removesuffix("s").endswith(_SHIP_WORDS) for name in names for word in words_in(name))


def _adjusted(detector: Detector, exhaustive: bool, max_length: float | None) -> Detector:
    """Return a copy whose dense detectors have these settings, or the detector itself if none is given."""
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
    """Check the limits on length, and return both in metres, or None if neither is given."""
    if least is None and most is None:
        return None
    least = 0.0 if least is None else check_float("min_length", least, ends="[)")
    most = math.inf if most is None else check_float("max_length", most)
    if least > most:
        raise InputError(f"--min-length {least:g} is more than --max-length {most:g}, which leaves nothing. Swap them.")
    return least, most


def _ghost_offset(given: float | tuple[float, float]) -> tuple[float, float]:
    """Check the offset of ghosts, and return it as metres and degrees."""
    metres, degrees, *more = (*given, 0) if isinstance(given, tuple | list) and given else (given, 0)
    if len(more) > 1:
        raise InputError(f"ghost_offset must be metres, or metres and degrees, got {given!r}.")
    direction = check_float("the direction of ghost_offset", degrees, -360, 360, "[]")
    return check_float("ghost_offset", metres, 0, MAX_METRES), direction
