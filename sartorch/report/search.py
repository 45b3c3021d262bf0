"""The page of a search: each scene's overview, and a row with a thumbnail for each detection."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sartorch.core.runtime.progress import track
from sartorch.io.scene import Scene
from sartorch.report.page import Mark, Page, Thumbnail, data_uri
from sartorch.report.pictures import MASK_COLOUR, overview, thumbnail
from sartorch.survey.findings import Finding, SceneFindings
from sartorch.survey.masks.bits import BitMask

_MOST_ROWS = 2000  # of a scene; a browser sorts no more with ease
_TARGET_COLOUR = "lime"
_GHOST_COLOUR = "orange"
_TITLES = {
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
    "bands": "Bands",
    "ghost": "Ghost",
}
_FORMATS = {"score": ".2f", "label_score": ".2f", "lon": ".5f", "lat": ".5f", "x": ".0f", "y": ".0f"}
_IN_PLACE_OF = {"length_m": "length", "width_m": "width", "bearing": "heading"}


def illustrate(scene: Scene, mask: BitMask | None, findings: list[Finding]) -> dict[str, Any]:
    """The pictures and facts of an open scene, as JSON values."""
    shown = findings[:_MOST_ROWS]
    thumbnails = [""] * len(shown)
    from_the_top = sorted(range(len(shown)), key=lambda index: (shown[index].bands or "", shown[index].y))
    for index in track(from_the_top, "Thumbnails"):
        thumbnails[index] = data_uri(_thumbnail(scene, shown[index]), "jpeg")
    return {
        "overview": data_uri(overview(scene.polarisations[0], [], longest=1400, mask=mask)),
        "thumbnails": thumbnails,
        "shape": list(scene.shape),
        "facts": _facts(scene, mask),
    }


def search_page(scenes: Sequence[SceneFindings], failed: dict[str, str]) -> Page:
    """Of scenes whose ``extras`` are from ``illustrate``."""
    total = sum(len(scene.findings) for scene in scenes)
    page = Page("Detections", f"{_counted(total, 'detection')} in {_counted(len(scenes), 'scene')}.")
    for reason in failed.values():
        page.note(f"Not searched. {reason}")
    for number, scene in enumerate(scenes, 1):
        _scene_section(page, scene, f"scene{number}")
    return page


def _scene_section(page: Page, scene: SceneFindings, anchor: str) -> None:
    page.section(
        Path(scene.name).name or scene.name, f"{_counted(len(scene.findings), 'detection')}. {scene.extras['facts']}"
    )
    for note in scene.notes:
        page.note(note[0].upper() + note[1:])
    shown = list(enumerate(scene.findings[:_MOST_ROWS], 1))
    height, width = scene.extras["shape"]
    marks = [
        Mark(
            each.x / width,
            each.y / height,
            _GHOST_COLOUR if each.ghost else _TARGET_COLOUR,
            f"{anchor}-{rank}",
            str(rank),
        )
        for rank, each in shown
    ]
    page.marked_picture(scene.extras["overview"], marks)
    if not shown:
        return
    if len(shown) < len(scene.findings):
        page.note(f"Only the {len(shown)} with the highest scores are shown. The output has them all.")
    replaced = {_IN_PLACE_OF[name] for name in scene.known if name in _IN_PLACE_OF}
    columns = [
        name
        for name in _TITLES
        if name not in replaced and any(getattr(each, name) is not None for each in scene.findings)
    ]
    rows = (
        [rank, Thumbnail(picture, f"{anchor}-{rank}"), *(_cell(each, name) for name in columns)]
        for (rank, each), picture in zip(shown, scene.extras["thumbnails"], strict=True)
    )
    page.table(["No.", "", *(_TITLES[name] for name in columns)], rows, sortable=True)


def _cell(finding: Finding, name: str) -> str:
    value = getattr(finding, name)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else format(value, _FORMATS.get(name, ""))


def _thumbnail(scene: Scene, finding: Finding) -> Any:
    """In the first polarisation that saw it."""
    seen_in = (finding.bands or "").split("+")
    image = next((each for each in scene.polarisations if each.name in seen_in), scene.polarisations[0])
    box = [finding.xmin, finding.ymin, finding.xmax, finding.ymax]
    return thumbnail(image, box, _GHOST_COLOUR if finding.ghost else _TARGET_COLOUR)


def _facts(scene: Scene, mask: BitMask | None) -> str:
    height, width = scene.shape
    names = [image.name for image in scene.polarisations if image.name]
    facts = [f"{height:,} × {width:,} pixels"]
    if scene.resolution is not None:
        facts[0] += " of {:.3g} × {:.3g} m".format(*scene.resolution)
    facts += [" and ".join(names)] if names else []
    facts += [scene.time] if scene.time else []
    text = f"{', '.join(facts)}. It is shown as it is stored, so north need not be up."
    return text if mask is None else f"{text} The mask, in {MASK_COLOUR}, leaves out {mask.share:.0%}."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
