"""The page of a search: each scene's overview, and a row with a thumbnail for each detection."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

from sartorch.core.runtime.progress import track
from sartorch.io.geo.table import Table
from sartorch.io.scene import Scene
from sartorch.report.page import Mark, Page, Thumbnail, data_uri
from sartorch.report.pictures import MASK_COLOUR, overview, thumbnail
from sartorch.survey.findings import Finding, SceneFindings
from sartorch.survey.part import ScenePart

_MOST_ROWS = 2000  # of a scene; a browser sorts no more with ease
_BOX_COLOUR = "lime"
# From Okabe and Ito's, which the colour-blind can tell apart. A detection is of the first kind that fits.
_COLOURS = {"fixed": "#f0e442", "matched": "#56b4e9", "ghost": "#cc79a7", "dark": "#ff5a1e", "found": _BOX_COLOUR}
_TITLES = {
    "id": "Id",
    "mmsi": "MMSI",
    "ais_distance_m": "From AIS, m",
    "dates_seen": "Dates seen",
    "score": "Score",
    "label": "Label",
    "label_score": "Label's score",
    "lon": "Longitude",
    "lat": "Latitude",
    "x": "x",
    "y": "y",
    "length_m": "Length, m",
    "width_m": "Width, m",
    "length": "Length, px",
    "width": "Width, px",
    "bearing": "Bearing, °",
    "heading": "Heading, °",
    "contrast_db": "Contrast, dB",
    "incidence": "Incidence, °",
    "bands": "Bands",
}
_UNSEEN_TITLES = ["MMSI", "Longitude", "Latitude", "Length, m", "Knots", "Course, °", "Report's age, s"]
_FORMATS = {
    "score": ".2f",
    "label_score": ".2f",
    "lon": ".5f",
    "lat": ".5f",
    "x": ".0f",
    "y": ".0f",
    "ais_distance_m": ".0f",
}
_IN_PLACE_OF = {"lon": "x", "lat": "y", "length_m": "length", "width_m": "width", "bearing": "heading"}


def illustrate(part: ScenePart, findings: list[Finding]) -> dict[str, Any]:
    """The pictures and facts of an open scene, as JSON values."""
    shown = findings[:_MOST_ROWS]
    thumbnails = [""] * len(shown)
    from_the_top = sorted(range(len(shown)), key=lambda index: (shown[index].bands or "", shown[index].y))
    for index in track(from_the_top, "Thumbnails"):
        thumbnails[index] = data_uri(_thumbnail(part.scene, shown[index]), "jpeg")
    return {
        "overview": data_uri(overview(part.images[0], [], longest=1400, mask=part.left_out)),
        "thumbnails": thumbnails,
        "window": [*part.corner, len(part.columns), len(part.rows)],
        "facts": _facts(part),
    }


def search_page(scenes: Sequence[SceneFindings], failed: dict[str, str], unseen: Table | None = None) -> Page:
    """Of scenes whose ``extras`` are from ``illustrate``. ``unseen`` are the ships that reported and were not found."""
    searched = [scene for scene in scenes if not scene.is_skipped]
    kinds = Counter(_kind(each) for scene in searched for each in scene.findings)
    page = Page("Detections", f"{_counted(kinds.total(), 'detection')} in {_counted(len(searched), 'scene')}.")
    for reason in failed.values():
        page.note(f"Not searched. {reason}")
    if len(searched) < len(scenes):
        page.note(f"Skipped: {_counted(len(scenes) - len(searched), 'scene')} outside the area of interest.")
    in_metres = all("length_m" in scene.known for scene in searched)
    if kinds:
        present = {kind: (colour, kinds[kind]) for kind, colour in _COLOURS.items() if kinds[kind]}
        page.filter_bar(present, "m" if in_metres else "px")
    for number, scene in enumerate(searched, 1):
        _scene_section(page, scene, f"scene{number}", in_metres)
        if own := [row for row in unseen or () if row["image"] == scene.name]:
            page.section("Reported by AIS, and not found", "Where each should have been when the scene was taken.")
            names = "mmsi", "lon", "lat", "length_m", "knots", "course", "age_s"
            page.table(_UNSEEN_TITLES, ([_text(row[name], name) for name in names] for row in own), sortable=True)
    return page


def _kind(finding: Finding) -> str:
    fits = finding.fixed, finding.mmsi is not None, finding.ghost, finding.dark, True
    return next(compress(_COLOURS, fits))


def _scene_section(page: Page, scene: SceneFindings, prefix: str, in_metres: bool) -> None:
    page.section(
        Path(scene.name).name or scene.name, f"{_counted(len(scene.findings), 'detection')}. {scene.extras['facts']}"
    )
    for note in scene.notes:
        page.note(note[0].upper() + note[1:])
    if "dark" in scene.known and any(each.dark is None for each in scene.findings):
        page.note("The AIS does not cover all of this scene, so not every ship could be told to be dark or not.")
    shown = scene.findings[:_MOST_ROWS]
    left, top, width, height = scene.extras["window"]
    marks = [
        Mark(
            (each.x - left) / width,
            (each.y - top) / height,
            _COLOURS[_kind(each)],
            f"{prefix}-{rank}",
            _title(each, rank),
        )
        for rank, each in enumerate(shown, 1)
    ]
    page.marked_picture(scene.extras["overview"], marks)
    if not shown:
        return
    if len(shown) < len(scene.findings):
        page.note(f"Only the {len(shown)} with the highest scores are shown. The output has them all.")
    replaced = {_IN_PLACE_OF[name] for name in scene.known if name in _IN_PLACE_OF}
    columns = [
        name for name in _TITLES if name not in replaced and any(getattr(each, name) is not None for each in shown)
    ]
    rows = []
    data = []
    for rank, (each, mark, picture) in enumerate(zip(shown, marks, scene.extras["thumbnails"], strict=True), 1):
        cells = (_text(getattr(each, name), name) for name in columns)
        rows.append([rank, Thumbnail(picture, mark.anchor, mark.colour), _kind(each), *cells])
        length = each.length_m if in_metres else each.length
        data.append({"kind": _kind(each), "length": length, "score": each.score, "mark": f"{mark.anchor}-mark"})
    page.table(["No.", "", "Kind", *(_TITLES[name] for name in columns)], rows, sortable=True, data=data)


def _title(finding: Finding, rank: int) -> str:
    return f"{rank}: {finding.mmsi or _kind(finding)}"


def _text(value: Any, name: str) -> str:
    return "" if value is None else format(value, _FORMATS.get(name, ""))


def _thumbnail(scene: Scene, finding: Finding) -> Any:
    """In the first polarisation that saw it."""
    seen_in = (finding.bands or "").split("+")
    image = next((each for each in scene.polarisations if each.name in seen_in), scene.polarisations[0])
    box = [finding.xmin, finding.ymin, finding.xmax, finding.ymax]
    return thumbnail(image, box, _BOX_COLOUR)


def _facts(part: ScenePart) -> str:
    scene = part.scene
    height, width = scene.shape
    names = [image.name for image in scene.polarisations if image.name]
    facts = [f"{height:,} × {width:,} pixels"]
    if scene.resolution is not None:
        facts[0] += " of {:.3g} × {:.3g} m".format(*scene.resolution)
    facts += [" and ".join(names)] if names else []
    facts += [scene.time] if scene.time else []
    text = f"{', '.join(facts)}. It is shown as it is stored, so north need not be up."
    if part.images[0].shape != scene.shape:
        text += " The picture is of the area of interest alone."
    return (
        text if part.left_out is None else f"{text} The mask, in {MASK_COLOUR}, leaves out {part.left_out.share:.0%}."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
