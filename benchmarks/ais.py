"""Matching to AIS: ``python -m benchmarks.ais FOLDER [TABLE ...]``. ``streaming`` needs Linux, and writes 3 GB."""

import csv
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean, pstdev

import numpy as np
import pandas as pd

import sartorch
from benchmarks.anchorage import KNOT, MAP, TIME, Anchorage, anchorage
from benchmarks.harness import data_folder, median_and_range, print_markdown
from benchmarks.processes import TURNS, run
from sartorch.io.geo.earth import Area
from sartorch.io.times import format_time
from sartorch.survey.coverage import MOTION, Coverage
from sartorch.survey.dark import mark_dark

DRAWS = 20
RADII = (100, 150, 200, 300, 500, 1000)  # metres; each peer is given the best of them
DAY = 19_675 * 86_400
REPORTS = 10_000_000
SHIPS = 5000


def share_right(mmsi: Iterable[int], dark: Iterable[bool], truth: Sequence[int]) -> float:
    """Return the share of detections that have their MMSI, or are called dark where the truth is 0."""
    return fmean(own == true if true else is_dark for own, is_dark, true in zip(mmsi, dark, truth, strict=True))


def real_share(data: Path, folder: Path, seed: int) -> float:
    """Return the share that is right on real ships, with a fifth of their reports taken out."""
    header, *reports = (data / "ais/ais.csv").read_text().splitlines()
    kept = np.random.default_rng(seed).permutation(reports)[round(len(reports) / 5) :]
    (folder / "ais.csv").write_text("\n".join([header, *kept]))
    sending = {int(row["MMSI"]) for row in csv.DictReader([header, *kept])}
    matched = sartorch.match_targets(data / "ais/seen.csv", folder / "ais.csv")
    truth = [mmsi * (mmsi in sending) for mmsi in matched["true_mmsi"]]
    return share_right(matched["mmsi"].fillna(0), matched["dark"].fillna(False), truth)


def nearest_neighbours(scene: Anchorage, radius: float, reckoning: bool) -> float:
    """Return the share that is right if each detection takes the nearest ship, by its report nearest in time."""
    by_age = scene.reports[np.argsort(np.abs(scene.reports[:, 1] - TIME))]
    mmsi, time, lon, lat, knots, course, _ = by_age[np.unique(by_age[:, 0], return_index=True)[1]].T
    sailed = KNOT * knots * (TIME - time) * np.array([np.sin(np.radians(course)), np.cos(np.radians(course))])
    ships = np.array(MAP(lon, lat)) + reckoning * sailed
    distances = np.hypot(*(np.array(MAP(scene.lon, scene.lat))[:, :, None] - ships[:, None]))
    is_dark = distances.min(1) > radius
    return share_right(np.where(is_dark, 0, mmsi[distances.argmin(1)]), is_dark.tolist(), scene.mmsi)


def our_share(scene: Anchorage, folder: Path, geometry: bool) -> float:
    _, ais = scene.write(folder)
    area = Area.around(scene.lon, scene.lat)
    targets = pd.DataFrame({"lon": scene.lon, "lat": scene.lat, "length_m": scene.length, "is_no_ship": False})
    targets[MOTION] = scene.viewing.motion() if geometry else np.nan
    marked, _ = mark_dark(targets, [Coverage("", TIME, True, area, np.arange(len(targets)))], [ais])
    return share_right(marked["mmsi"].fillna(0), marked["dark"].fillna(False), scene.mmsi)


def spread(shares: Sequence[float]) -> str:
    return f"{100 * fmean(shares):.1f} ± {100 * pstdev(shares):.1f}"


def real(folder: Path) -> None:
    shares = [real_share(data_folder(), folder, seed) for seed in range(DRAWS)]
    print_markdown(["", "Right, %", "Worst draw"], [["`ais`", spread(shares), f"{100 * min(shares):.1f}"]])


def crowded(folder: Path) -> None:
    scenes = [anchorage(100 + seed) for seed in range(DRAWS)]
    rows = []
    for name, reckoning in (("nearest neighbour", False), ("nearest neighbour after dead reckoning", True)):
        by_radius = [[nearest_neighbours(scene, radius, reckoning) for scene in scenes] for radius in RADII]
        rows.append([name, spread(max(by_radius, key=fmean))])
    for name, geometry in (("sartorch, without the geometry", False), ("sartorch, with the geometry", True)):
        rows.append([name, spread([our_share(scene, folder, geometry) for scene in scenes])])
    print_markdown(["", "Right, %"], rows)


def write_day(folder: Path) -> None:
    """Write a day of ships that all lie in one scene: in two CSV layouts, one of them in no order, and as Parquet."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv
    import pyarrow.parquet

    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([10, 55], [13, 57], (SHIPS, 2)).T.round(6)
    seen = [f"{x},{y},{format_time(DAY + 20_000)}" for x, y in zip(lon[::5], lat[::5], strict=True)]
    (folder / "seen.csv").write_text("\n".join(["lon,lat,time", *seen]))
    ship = rng.integers(SHIPS, size=REPORTS)
    times = pa.array(DAY + rng.integers(86_400, size=REPORTS), pa.timestamp("s"))
    columns = {"MMSI": 219_000_000 + ship, "Latitude": lat[ship], "Longitude": lon[ship], "SOG": 0.1, "COG": 215.3}
    columns |= {"Heading": 511, "Name": "A SHIP WITH A NAME", "IMO": "IMO9627980", "Length": 120, "Width": 20}
    columns |= {"Navigational status": "Under way using engine", "Destination": "ROTTERDAM"}
    table = pa.table({name: each if np.ndim(each) else pa.repeat(each, REPORTS) for name, each in columns.items()})
    pyarrow.parquet.write_table(table.append_column("BaseDateTime", times), folder / "day.parquet")
    pyarrow.csv.write_csv(table.append_column("BaseDateTime", times), folder / "marine_cadastre.csv")
    danish = table.add_column(0, "# Timestamp", pc.strftime(times.sort(), "%d/%m/%Y %H:%M:%S"))
    pyarrow.csv.write_csv(danish.add_column(1, "Type of mobile", pa.repeat("Class A", REPORTS)), folder / "danish.csv")


def write_nmea_day(folder: Path) -> None:
    from pyais.encode import encode_dict

    places = list(csv.DictReader((folder / "seen.csv").read_text().splitlines()))
    fields = (
        {"type": 1, "mmsi": 219_000_000 + ship, "lon": row["lon"], "lat": row["lat"]} for ship, row in enumerate(places)
    )
    sentences = [encode_dict(each, talker_id="AI", sentence_type="VDM")[0] for each in fields]
    with (folder / "day.nmea").open("w") as file:
        for line in range(REPORTS):
            file.write(f"\\c:{DAY + line * 86_400 // REPORTS}*00\\{sentences[line % len(sentences)]}\n")


def streaming(folder: Path) -> None:
    """Time whole commands, beside pandas's reading of the first file."""
    if not (folder / "day.nmea").exists():  # in a process of its own, for its memory
        made = f"import pathlib, benchmarks.ais as b; f = pathlib.Path({str(folder)!r})"
        run("-c", f"{made}; b.write_day(f); b.write_nmea_day(f)")
    match = "-m", "sartorch", "match", folder / "seen.csv", "-o", folder / "matched.csv", "--ais"
    commands = {
        name: (*match, folder / name) for name in ("marine_cadastre.csv", "danish.csv", "day.parquet", "day.nmea")
    }
    commands["pandas.read_csv"] = "-c", f"import pandas; pandas.read_csv({str(folder / 'marine_cadastre.csv')!r})"
    rows = []
    for name, words in commands.items():
        times, peaks = zip(*(run(*words) for _ in range(TURNS)), strict=True)
        rows.append([name, median_and_range(times, 0), f"{max(peaks):.2f}"])
    print_markdown(["", "Seconds", "Peak GB"], rows)


TABLES = {table.__name__: table for table in (real, crowded, streaming)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TABLES):
        sys.exit(f"Give a folder for the files, and any of {', '.join(TABLES)}.")
    logging.disable(logging.WARNING)
    for table_name in sys.argv[2:] or TABLES:
        place = Path(sys.argv[1]).resolve() / table_name
        place.mkdir(parents=True, exist_ok=True)
        TABLES[table_name](place)
