"""The pictures of a search: an HTML page with a thumbnail for each detection, and a PNG file for each scene."""

import io
from collections import Counter
from collections.abc import Sequence
from itertools import compress, islice
from pathlib import Path
from typing import Any

import torch

from sartorch.core.runtime.progress import track
from sartorch.errors import InputError
from sartorch.io.geo.frames import DataFrame, rows_of
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.scene import Scene
from sartorch.report.page import Mark, Page, Thumbnail, data_uri
from sartorch.report.pictures import MASK_COLOUR, caption_font, overview, thumbnail
from sartorch.survey.journal import SceneResult
from sartorch.survey.part import ScenePart

_MOST_ROWS = 2000  # of a scene; a browser sorts no more with ease
_BOX_COLOUR = "lime"
# From Okabe and Ito's, which the colour-blind can tell apart. A detection is of the first kind that fits.
_COLOURS = {"fixed": "#f0e442", "matched": "#56b4e9", "ghost": "#cc79a7", "dark": "#ff5a1e", "found": _BOX_COLOUR}
_TITLES = {
    "id": "Id",
    "mmsi": "MMSI",
    "ship_name": "Name",
    "ship_type": "Type",
    "imo": "IMO",
    "ais_distance_m": "From AIS, m",
    "ais_age_s": "Report's age, s",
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
_UNSEEN_TITLES = ["MMSI", "Name", "Type", "Longitude", "Latitude", "Length, m", "Knots", "Course, °", "Report's age, s"]
_FORMATS = {
    "score": ".2f",
    "label_score": ".2f",
    "lon": ".5f",
    "lat": ".5f",
    "x": ".0f",
    "y": ".0f",
    "ais_distance_m": ".0f",
    "ais_age_s": ".0f",
}
_IN_PLACE_OF = {"lon": "x", "lat": "y", "length_m": "length", "width_m": "width", "bearing": "heading"}


def illustrate(part: ScenePart, targets: DataFrame) -> dict[str, Any]:
    """Return the pictures and facts of an open scene that its section of the page needs, as JSON values."""
    shown = rows_of(targets.head(_MOST_ROWS))
    thumbnails = [""] * len(shown)
    from_the_top = sorted(range(len(shown)), key=lambda index: (shown[index].get("bands", ""), shown[index]["y"]))
    for index in track(from_the_top, "Thumbnails"):
        thumbnails[index] = data_uri(_thumbnail(part.scene, shown[index]), "jpeg")
    return {
        "overview": data_uri(overview(part.images[0], [], longest=1400, mask=part.left_out)),
        "thumbnails": thumbnails,
        "window": [*part.corner, len(part.columns), len(part.rows)],
        "facts": _facts(part),
    }


def search_page(targets: DataFrame, scenes: Sequence[SceneResult]) -> Page:
    """Lay out the result of ``find_targets``, given the searched scenes with their ``extras`` from ``illustrate``."""
    rows = rows_of(targets)
    kinds = Counter(map(_kind, rows))
    page = Page("Detections", f"{_counted(len(rows), 'detection')} in {_counted(len(scenes), 'scene')}.")
    for reason in targets.attrs["failed"].values():
        page.note(f"Not searched. {reason}")
    if skipped := targets.attrs["skipped"]:
        page.note(f"Skipped: {_counted(len(skipped), 'scene')} outside the area of interest.")
    in_metres = all("length_m" in scene.targets for scene in scenes)
    if kinds:
        present = {kind: (colour, kinds[kind]) for kind, colour in _COLOURS.items() if kinds[kind]}
        page.filter_bar(present, "m" if in_metres else "px")
    remaining = iter(rows)
    for number, scene in enumerate(scenes, 1):
        _scene_section(page, scene, list(islice(remaining, len(scene.targets))), f"scene{number}", in_metres)
        if own := [ship for ship in targets.attrs["unseen"] or () if ship["image"] == scene.name]:
            page.section("Reported by AIS, and not found", "Where each should have been when the scene was taken.")
            names = "mmsi", "ship_name", "ship_type", "lon", "lat", "length_m", "knots", "course", "age_s"
            page.table(_UNSEEN_TITLES, ([_text(ship[name], name) for name in names] for ship in own), sortable=True)
    return page


def _kind(target: dict[str, Any]) -> str:
    fits = target.get("fixed"), target.get("mmsi") is not None, target.get("ghost"), target.get("dark"), True
    return next(compress(_COLOURS, fits))


def _scene_section(page: Page, scene: SceneResult, targets: list[dict[str, Any]], prefix: str, in_metres: bool) -> None:
    page.section(Path(scene.name).name or scene.name, f"{_counted(len(targets), 'detection')}. {scene.extras['facts']}")
    for note in scene.notes:
        page.note(note[0].upper() + note[1:])
    if any("dark" in each and each["dark"] is None for each in targets):
        page.note("The AIS does not cover all of this scene, so not every ship could be told to be dark or not.")
    shown = targets[:_MOST_ROWS]
    left, top, width, height = scene.extras["window"]
    marks = [
        Mark(
            (each["x"] - left) / width,
            (each["y"] - top) / height,
            _COLOURS[_kind(each)],
            f"{prefix}-{rank}",
            f"{rank}: {each.get('mmsi') or _kind(each)}",
        )
        for rank, each in enumerate(shown, 1)
    ]
    page.marked_picture(scene.extras["overview"], marks)
    if not shown:
        return
    if len(shown) < len(targets):
        page.note(f"Only the {len(shown)} with the highest scores are shown. The output has them all.")
    replaced = {in_pixels for name, in_pixels in _IN_PLACE_OF.items() if name in scene.targets}
    columns = [name for name in _TITLES if name not in replaced and any(each.get(name) is not None for each in shown)]
    rows = []
    data = []
    for rank, (each, mark, picture) in enumerate(zip(shown, marks, scene.extras["thumbnails"], strict=True), 1):
        cells = (_text(each[name], name) for name in columns)
        rows.append([rank, Thumbnail(picture, mark.anchor, mark.colour), _kind(each), *cells])
        length = each["length_m" if in_metres else "length"]
        data.append({"kind": _kind(each), "length": length, "score": each["score"], "mark": f"{mark.anchor}-mark"})
    page.table(["No.", "", "Kind", *(_TITLES[name] for name in columns)], rows, sortable=True, data=data)


def _text(value: Any, name: str) -> str:
    return "" if value is None else format(value, _FORMATS.get(name, ""))


def _thumbnail(scene: Scene, target: dict[str, Any]) -> Any:
    """Cut a target's thumbnail from the first polarisation in which it was found."""
    seen_in = target.get("bands", "").split("+")
    image = next((each for each in scene.polarisations if each.name in seen_in), scene.polarisations[0])
    return thumbnail(image, [target[edge] for edge in CORNERS], _BOX_COLOUR)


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


def picture_paths(files: Sequence[Path], target: Path) -> list[Path]:
    """Name each scene's picture after its file. ``target`` is a ``.png`` for one scene, or else a folder."""
    if target.suffix.lower() == ".png":
        if len(files) > 1:
            raise InputError(f"There are {len(files)} images and one picture, {target}. Give --picture a folder.")
        return [target]
    namesakes = Counter(file.name for file in files)
    paths = []
    for index, file in enumerate(files):
        name = file.name if namesakes[file.name] == 1 else f"{file.name}.{index}"
        paths.append(target / f"{name}.boxes.png")
    return paths


def named_picture(image: Any, targets: DataFrame, corner: tuple[int, int] = (0, 0)) -> bytes:
    """Draw the boxes on an overview as a PNG, with their labels if a classifier gave them.

    ``corner`` is the x and y in the scene at which the image starts.
    """
    from PIL import ImageDraw

    boxes = torch.tensor(targets[list(CORNERS)].to_numpy(), dtype=torch.float32)
    boxes -= boxes.new_tensor(corner * 2)
    picture = overview(image, [(boxes, "lime")])
    zoom = picture.width / image.shape[1]
    font = caption_font(max(14, picture.width // 80))
    pen = ImageDraw.Draw(picture)
    if "label_score" in targets:
        for label, (left, _, right, bottom) in zip(targets["label"], boxes.tolist(), strict=True):
            half = pen.textlength(label, font) / 2
            x = min(max(zoom * (left + right) / 2, half), picture.width - half)
            y = min(zoom * bottom + 5, picture.height - font.size - 2)
            pen.text((x, y), label, "yellow", font, anchor="mt", stroke_width=2, stroke_fill="black")
    buffer = io.BytesIO()
    picture.save(buffer, "png")
    return buffer.getvalue()
