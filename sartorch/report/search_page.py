"""The report of a search. Its summary is HTML, and its detections are JSON, which the page's scripts show."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle, pairwise
from typing import Any, NamedTuple

import numpy as np

from sartorch.io.geo.frames import DataFrame, rows_of
from sartorch.io.labels.shapes import CORNERS
from sartorch.report.page import Page
from sartorch.report.provenance import Provenance, short_names
from sartorch.survey.journal import SceneResult

Row = dict[str, Any]


class Kind(NamedTuple):
    """A sort of detection, which has a colour of its own."""

    name: str
    colour: str
    meaning: str = ""


class Column(NamedTuple):
    """How a column of the result is shown."""

    title: str
    format: str = ""
    is_listed: bool = True  #: in the table, and not only beside the overview


# The colours are from Okabe and Ito's, which the colour-blind can tell apart.
_DARK = Kind("dark", "#ff5a1e", "silent where AIS was heard")
_MATCHED = Kind("matched", "#56b4e9", "to a ship's AIS track")
_FIXED = Kind("fixed", "#f0e442", "in one place on several dates, as a structure is")
_GHOST = Kind("ghost", "#cc79a7", "a brighter object's azimuth ambiguity")
_UNSEEN = Kind("not found", "#ffffff", "reported by AIS")
_CLASS_COLOURS = ("#2fd36b", "#e69f00", "#a78bfa", "#2dd4d4", "#fb8fa8", "#b5d334", "#5b7cfa", "#c49a6c", "#e040fb")
_SIZES = (2, 5, 10, 25, 50, 100, 150, 200, 300, 400)  # the bounds between the classes of length
_STATUSES = ("arrived", "stayed", "left", "arrived and left")
_COLUMNS = {
    "scene": Column("Scene", is_listed=False),
    "time": Column("Time, UTC", is_listed=False),
    "status": Column("Status"),
    "ship_name": Column("Name"),
    "ship_type": Column("Type"),
    "mmsi": Column("MMSI", "09d"),
    "imo": Column("IMO", is_listed=False),
    "ais_distance_m": Column("From AIS, m", ".0f", is_listed=False),
    "ais_age_s": Column("Report's age, s", ".0f"),
    "label": Column("Class"),
    "label_score": Column("Class's score", ".2f"),
    "score": Column("Score", ".2f"),
    "length_m": Column("Length, m", ".1f"),
    "width_m": Column("Width, m", ".1f", is_listed=False),
    "length": Column("Length, px", ".1f"),
    "width": Column("Width, px", ".1f", is_listed=False),
    "bearing": Column("Bearing, °", ".0f", is_listed=False),
    "heading": Column("Heading, °", ".0f", is_listed=False),
    "knots": Column("Knots", ".1f"),
    "course": Column("Course, °", ".0f"),
    "lon": Column("Longitude", ".5f"),
    "lat": Column("Latitude", ".5f"),
    "x": Column("x", ".0f"),
    "y": Column("y", ".0f"),
    "contrast_db": Column("Contrast, dB", ".1f", is_listed=False),
    "incidence": Column("Incidence, °", ".1f", is_listed=False),
    "bands": Column("Bands", is_listed=False),
    "dates_seen": Column("Dates seen", is_listed=False),
    "object_id": Column("Object", is_listed=False),
    "id": Column("Id"),
}
_IN_PLACE_OF = {"lon": "x", "lat": "y", "length_m": "length", "width_m": "width", "bearing": "heading"}
_FOR_SCRIPTS = ("box", "picture", "square", "score", "status", "object_id", "ship_name")


def search_page(targets: DataFrame, scenes: Sequence[SceneResult], provenance: Provenance) -> bytes:
    """Render the result of ``find_targets``, given the searched scenes with their ``extras`` from ``illustrate``."""
    names = short_names([*targets.attrs["scenes"], *targets.attrs["failed"], *targets.attrs["skipped"]])
    found = _detections(targets, scenes, names)
    unseen = _unseen(targets.attrs["unseen"] or [], scenes, names)
    counts = Counter(row["kind"] for row in found)
    kinds = [kind for kind in (_DARK, _MATCHED, _FIXED, _GHOST) if kind in counts]
    kinds += sorted(set(counts) - set(kinds))
    in_metres = all(row.get("length_m") is not None for row in found)
    data = {
        "kinds": [kind._asdict() for kind in (*kinds, _UNSEEN)],
        "scenes": [_for_the_overview(scene) for scene in scenes],
        "found": _for_a_table(found, kinds, "length_m" if in_metres else "length"),
        "unseen": _for_a_table(unseen, [*kinds, _UNSEEN], "length_m"),
    }
    by_scene = _tally(found, lambda row: row["position"])
    return Page(
        "search.html",
        provenance=provenance,
        caveats=provenance.caveats(targets, scenes),
        kinds=kinds,
        counts=counts,
        objects=len({row.get("object_id") for row in found} - {None}),
        tallies=_tallies(found),
        scenes=[(names[scene.name], _time(scene.time), by_scene[position]) for position, scene in enumerate(scenes)],
        changes=Counter((row["position"], word) for row in found for word in (row.get("status") or "").split()),
        unseen=Counter(row["position"] for row in unseen),
        statuses=[status for status in _STATUSES if any(row.get("status") == status for row in found)],
        unit="m" if in_metres else "px",
        data=data,
    ).html()


def _detections(targets: DataFrame, scenes: Sequence[SceneResult], names: dict[str, str]) -> list[Row]:
    """Return the targets' rows, each with its ``kind``, its picture, and its scene's name and ``position``."""
    rows = rows_of(targets)
    colours = dict(zip(sorted({row["label"] for row in rows}), cycle(_CLASS_COLOURS)))
    meaning = "AIS cannot tell whether it is dark" if targets.attrs["unseen"] is not None else ""
    places = ((position, rank) for position, scene in enumerate(scenes) for rank in range(len(scene.targets)))
    for row, (position, rank) in zip(rows, places, strict=True):
        pictures = scenes[position].extras["pictures"]
        row |= pictures[rank] if rank < len(pictures) else {}
        row |= {"position": position, "scene": names[scenes[position].name], "time": _time(row.get("time")) or None}
        row["box"] = [row[edge] for edge in CORNERS]
        row["kind"] = _flagged_kind(row) or Kind(row["label"], colours[row["label"]], meaning)
    return sorted(rows, key=lambda row: row["kind"] != _DARK)


def _flagged_kind(row: Row) -> Kind | None:
    fits = {_FIXED: row.get("fixed"), _MATCHED: row.get("mmsi") is not None, _GHOST: row.get("ghost")}
    return next(filter(fits.get, fits), _DARK if row.get("dark") else None)


def _unseen(ships: Sequence[Row], scenes: Sequence[SceneResult], names: dict[str, str]) -> list[Row]:
    """Return a row like a detection's for each ship that reported and was not found, with a point for its box."""
    rows = []
    by_scene = defaultdict(list)
    for ship in ships:
        by_scene[ship["image"]].append(ship)
    for position, scene in enumerate(scenes):
        if scene.area is None or not (own := by_scene.pop(scene.name, None)):
            continue
        from scipy.interpolate import RBFInterpolator

        x, y, lon, lat = np.array(scene.extras["nodes"])
        to_pixels = RBFInterpolator(scene.area.projected(lon, lat), np.column_stack([x, y]))
        places = to_pixels(scene.area.projected(*np.array([[ship["lon"], ship["lat"]] for ship in own]).T))
        for ship, place in zip(own, places.round(1).tolist(), strict=True):
            shown = {"scene": names[scene.name], "time": _time(ship["time"]), "ais_age_s": ship["age_s"]}
            rows.append(ship | shown | {"position": position, "kind": _UNSEEN, "box": place * 2})
    return rows


def _for_the_overview(scene: SceneResult) -> dict[str, Any]:
    shown = {name: scene.extras[name] for name in ("overview", "shrunk_by", "window", "ground", "facts")}
    return shown | {"centre": scene.area and [scene.area.lon, scene.area.lat]}


def _for_a_table(rows: Sequence[Row], kinds: list[Kind], length: str) -> dict[str, Any]:
    """Return the columns that have a value, and each row's cells as text with what the page's scripts need of it."""
    texts = [_texts(row) for row in rows]
    columns = {name: column for name, column in _COLUMNS.items() if any(name in each for each in texts)}
    # One value for all says nothing in a table. A product's name is long, so its time stands for it where it can.
    scenes, times, labels = ({each.get(name) for each in texts} for name in ("scene", "time", "label"))
    where = "time" if len(times - {None}) == len(scenes) else "scene"
    varying = {where: len(scenes) > 1, "label": len(labels) > 1 and any(map(_flagged_kind, rows))}
    numbers = {kind: number for number, kind in enumerate(kinds)}
    return {
        "columns": [
            {"title": column.title, "is_listed": varying.get(name, column.is_listed), "is_number": bool(column.format)}
            for name, column in columns.items()
        ],
        "rows": [
            {
                "scene": row["position"],
                "kind": numbers[row["kind"]],
                "length": row[length],
                "cells": [own.get(name, "") for name in columns],
                **{name: row[name] for name in _FOR_SCRIPTS if row.get(name) is not None},
            }
            for row, own in zip(rows, texts, strict=True)
        ],
    }


def _texts(row: Row) -> dict[str, str]:
    """Format a row's values, without those in pixels that it has in metres or degrees too."""
    known = {name for name in _COLUMNS if row.get(name) is not None}
    known -= {in_pixels for name, in_pixels in _IN_PLACE_OF.items() if name in known}
    return {name: format(row[name], _COLUMNS[name].format) for name in known}


def _tally(rows: Iterable[Row], group: Callable[[Row], Any]) -> defaultdict[Any, Counter[Kind]]:
    """Count the rows of each kind in each group."""
    counts: defaultdict[Any, Counter[Kind]] = defaultdict(Counter)
    for row in rows:
        counts[group(row)][row["kind"]] += 1
    return counts


def _tallies(rows: Sequence[Row]) -> dict[str, dict[str, Counter[Kind]]]:
    """Count each kind in each class of length, and in each class and ship type where those tell more."""
    in_metres = [row for row in rows if row.get("length_m") is not None]
    in_pixels = [row for row in rows if row.get("length_m") is None]
    tallies = {"By size": _by_size(in_metres, "length_m", "m") | _by_size(in_pixels, "length", "px")}
    labels = _tally(rows, lambda row: row["label"])
    if len(labels) > 1 and any(map(_flagged_kind, rows)):
        tallies["By class"] = dict(sorted(labels.items()))
    if any(row.get("ship_type") for row in rows):
        types = _tally((row for row in rows if row["kind"] == _MATCHED), lambda row: row["ship_type"] or "not given")
        tallies["By type in AIS"] = dict(sorted(types.items(), key=lambda each: -each[1].total()))
    return tallies


def _by_size(rows: Sequence[Row], length: str, unit: str) -> dict[str, Counter[Kind]]:
    """Count by the column ``length``, from the shortest class that has a row to the longest."""
    titles = [f"under {_SIZES[0]}", *(f"{low} to {high}" for low, high in pairwise(_SIZES)), f"from {_SIZES[-1]}"]
    counts = _tally(rows, lambda row: bisect(_SIZES, row[length] or 0))
    return {f"{titles[size]} {unit}": counts[size] for size in range(min(counts), max(counts) + 1)} if rows else {}


def _time(time: str | None) -> str:
    """Shorten a time in ISO 8601 to whole seconds."""
    return (time or "")[:19].replace("T", " ").removesuffix("Z")
