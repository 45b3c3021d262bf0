"""Work over many dates, all simulated: ``python -m benchmarks.dates [TABLE ...]``.

``fixed`` counts the structures that are found and the ships that are taken for one.
``growth`` gives CPU time, and the peak of memory that the call allocates.
"""

import logging
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import sartorch
from benchmarks.harness import print_markdown

DRAWS = 20
DEGREE = 111_200  # metres, on the equator
START = pd.Timestamp("2024-01-15T05:50:00Z")
FARM = 500.0 * np.indices((10, 10)).reshape(2, -1).T
#: The structures' places; and the west, south, east and north of the ships, with their number on each date.
SEAS = {
    "an anchorage": (FARM[:0], (0, 0, 8000, 8000), 210),
    "a platform in it": (np.array([[4000.0, 4000]]), (0, 0, 8000, 8000), 210),
    "a platform 3 km from it": (np.array([[-3000.0, 4000]]), (0, 0, 8000, 8000), 210),
    "a wind farm 500 m from it": (FARM, (5000, 0, 13_000, 8000), 210),
    "a wind farm with 10 boats in it": (FARM, (0, 0, 4500, 4500), 10),
    "100 platforms among 300 ships in 200 × 200 km": (40 * FARM, (0, 0, 200_000, 200_000), 300),
}


def detections(places: list[np.ndarray]) -> pd.DataFrame:
    """Return a table of the places in metres ``[K, 2]`` of each date, twelve days apart."""
    lon, lat = np.concatenate(places).T / DEGREE
    days = np.repeat(12 * np.arange(len(places)), [len(each) for each in places])
    return pd.DataFrame({"lon": 3 + lon, "lat": lat, "time": START + pd.to_timedelta(days, "D")})


def fixed_in(sea: str, dates: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``fixed`` for the structures' detections, which scatter by 15 m along each axis, and for the ships'."""
    structures, bounds, ships = SEAS[sea]
    rng = np.random.default_rng(seed)
    places = [
        np.vstack([rng.normal(structures, 15), rng.uniform(bounds[:2], bounds[2:], (ships, 2))]) for _ in range(dates)
    ]
    is_fixed = sartorch.match_targets(detections(places))["fixed"].fillna(False).to_numpy(bool).reshape(dates, -1)
    return is_fixed[:, : len(structures)], is_fixed[:, len(structures) :]


def fixed(first_seed: int = 100) -> None:
    rows = []
    for sea in SEAS:
        rows.append([sea])
        for dates in (2, 3, 6):
            draws = [fixed_in(sea, dates, first_seed + draw) for draw in range(DRAWS)]
            structures, ships = map(np.array, zip(*draws, strict=True))
            found = f"{100 * structures.mean():.1f}%; " if structures.size else ""
            rows[-1].append(f"{found}{ships.sum()} of {ships.size:,}")
    print_markdown(["Structures found; ships taken for one", "2 dates", "3 dates", "6 dates"], rows)


def _passing_ships(count: int) -> Callable[[], object]:
    places = np.random.default_rng(0).uniform(0, 2 * DEGREE, (count // 200, 200, 2))
    return partial(sartorch.match_targets, detections(list(places)))


def _scored_turbines(count: int) -> Callable[[], object]:
    table = detections([FARM] * (count // len(FARM)))
    return partial(sartorch.score_targets, table, table)


def _one_crowded_pass(count: int) -> Callable[[], object]:
    """Every ship sails north at 8 knots, and reported 20 minutes before."""
    table = detections([np.random.default_rng(0).uniform(0, 2 * DEGREE, (count, 2))])
    earlier = {"lat": table["lat"] - 4939 / DEGREE, "time": START - pd.Timedelta(minutes=20)}
    return partial(sartorch.match_targets, table, table.assign(mmsi=2 * 10**8 + table.index, sog=8, cog=0, **earlier))


def growth() -> None:
    sizes = 5000, 20_000
    works = {
        "`fixed`, 200 ships a date": _passing_ships,
        "`score`, 100 turbines a date": _scored_turbines,
        "`match`, one pass": _one_crowded_pass,
    }
    rows = []
    for name, prepared in works.items():
        prepared(400)()  # for the imports
        rows.append([name])
        for work in map(prepared, sizes):
            start = time.process_time()
            work()
            seconds = time.process_time() - start
            tracemalloc.start()
            work()
            rows[-1].append(f"{seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
            tracemalloc.stop()
    print_markdown(["Detections", *(f"{size:,}" for size in sizes)], rows)


TABLES = {"fixed": fixed, "growth": growth}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(TABLES):
        sys.exit(f"Give any of {', '.join(TABLES)}.")
    logging.disable(logging.WARNING)
    for table_name in sys.argv[1:] or TABLES:
        TABLES[table_name]()
