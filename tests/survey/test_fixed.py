import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from benchmarks.dates import DEGREE, FARM, detections, fixed_in
from sartorch import find_targets, match_targets
from sartorch.io.geo.frames import rows_of
from sartorch.survey.pairs import one_to_one
from tests.helpers import write_tiff
from tests.scenes import counts, sea, utm_moved

GAINED = ["dates_seen", "fixed", "object_id", "status"]
TURBINES = [(x, y) for x in (40, 120, 200) for y in (50, 130)]


def write_date(path, objects, east=0, blank=slice(0)):
    pixels = counts(sea(objects, seed=len(path.name) + sum(map(sum, objects))))
    pixels[:, blank] = 0
    return write_tiff(path, pixels, **utm_moved(east))


def by_place(found):
    return {(row["x"], row["y"]): (row["dates_seen"], row["fixed"]) for row in rows_of(found)}


def test_six_dates_of_turbines_and_ships(tmp_path):
    rng = np.random.default_rng(0)
    for date in range(6):
        ships = [(20 + 45 * date, 200), *[(255, 90)] * (date < 2)]  # one passes, and one lies at anchor for two dates
        seen = TURBINES[1:] if date == 3 else TURBINES
        write_date(tmp_path / f"in/2024010{date + 1}T055000.tif", seen + ships, east=rng.normal(0, 15))
    found = find_targets(tmp_path / "in", "cfar", output=tmp_path / "found.csv")
    expected = dict.fromkeys(TURBINES, (6, True)) | {TURBINES[0]: (5, True), (255, 90): (2, False)}
    assert by_place(found) == expected | {(20 + 45 * date, 200): (1, False) for date in range(6)}
    assert found.id.is_unique
    rows = match_targets(tmp_path / "found.csv")
    assert rows[GAINED].equals(found[GAINED])


@pytest.mark.parametrize("elsewhere", [{"east": 50_000}, {"blank": slice(0, 100)}])
def test_only_the_dates_on_which_a_place_was_searched_count(elsewhere, tmp_path):
    for date in range(6):
        is_there = date < 2
        write_date(tmp_path / f"2024010{date + 1}.tif", [(40, 50)] * is_there, **({} if is_there else elsewhere))
    assert by_place(find_targets(tmp_path, "cfar")) == {(40, 50): (2, True)}


def test_two_frames_of_one_pass_are_one_date(tmp_path):
    for time in ("20240101T235950", "20240102T000015"):
        write_date(tmp_path / f"{time}.tif", [(40, 50), (200, 130)])
    assert "fixed" not in find_targets(tmp_path, "cfar").columns
    write_date(tmp_path / "20240113T235950.tif", [(40, 50)])
    write_date(tmp_path / "20240125T235950.tif", [(90, 90)], east=50_000)
    assert by_place(find_targets(tmp_path, "cfar")) == {
        (40, 50): (2, True),
        (200, 130): (1, False),
        (90, 90): (1, None),
    }


def test_scenes_of_one_place_with_no_time_draw_a_warning(tmp_path, caplog):
    for name in "ab":
        write_date(tmp_path / f"{name}.tif", [(40, 50)])
    assert "fixed" not in find_targets(tmp_path, "cfar").columns
    assert "put the date in their names" in caplog.text


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("share", "digits"), [(0, 9), (0.04, 9), (0.5, 9), (0.2, 0)])
def test_sparse_assignment_gains_what_the_dense_one_does(seed, share, digits):
    rng = np.random.default_rng(seed)
    shape = 40, 20 + 10 * seed
    gains = rng.normal(1, 1, shape).round(digits) * (rng.random(shape) < share)
    rows, columns = gains.nonzero()
    chosen = one_to_one(rows, columns, gains[rows, columns])
    assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
    best = gains.clip(0)[linear_sum_assignment(gains.clip(0), maximize=True)].sum()
    assert gains[rows, columns][chosen].sum() == pytest.approx(best)


def at_places(*dates):
    """Return a table from the metres east of each date's detections."""
    return detections([np.array([(east, 0.0) for east in date]) for date in dates])


def reports_of(table, ships, knots=0):
    """Return a report from the place and time of some rows, given their MMSIs by row."""
    return table.loc[list(ships), ["lon", "lat", "time"]].assign(mmsi=list(ships.values()), sog=knots, cog=0)


@pytest.mark.parametrize("dates", [2, 3])
def test_an_anchorage_has_nothing_fixed_and_the_wind_farm_beside_it_has(dates):
    turbines, ships = fixed_in("a wind farm 500 m from it", dates, seed=0)
    assert turbines.mean() > 0.98
    assert not ships.any()


def test_a_platform_among_anchored_ships_shows_by_its_length():
    rng = np.random.default_rng(0)
    table = detections([np.vstack([rng.normal(4000, 10, (1, 2)), rng.uniform(0, 8000, (210, 2))]) for _ in range(3)])
    is_platform = table.index % 211 == 0
    table["length_m"] = np.where(is_platform, 40, rng.uniform(120, 330, len(table)))
    assert match_targets(table).fixed.tolist() == is_platform.tolist()


def test_a_farm_that_opposite_passes_lay_over_to_opposite_sides():
    assert match_targets(detections([FARM + np.array([45, 0]), FARM - np.array([45, 0])])).fixed.all()


@pytest.mark.parametrize(("lengths", "expected"), [([60, 300, 150], False), ([30, 55, None], True)])
def test_ships_of_unlike_lengths_at_one_berth_are_not_one_object(lengths, expected):
    matched = match_targets(at_places([0], [0], [0]).assign(length_m=lengths))
    assert matched.fixed.tolist() == [expected] * 3
    assert matched.object_id.nunique() == (1 if expected else 3)


@pytest.mark.parametrize("other", ["2024-01-15", "2024-01-15T17:30:00Z"])
def test_one_day_makes_nothing_fixed(other):
    table = pd.DataFrame({"lon": 3, "lat": 51, "time": ["2024-01-15T05:50:00Z", other]})
    assert match_targets(table).reindex(columns=["fixed"]).fixed.isna().all()


def test_a_ship_with_an_mmsi_is_not_fixed_and_is_dark_once_it_falls_silent():
    table = at_places(*[[0, 3000, 6000]] * 3)  # that ship, a turbine, and a ship that always reports
    matched = match_targets(table, reports_of(table, {0: 7, 3: 7, 2: 8, 5: 8, 8: 8}))
    assert matched.fixed.tolist() == [False, True, False] * 3
    assert matched.index[matched.dark].tolist() == [6]
    assert matched.object_id.nunique() == 3
    later = match_targets(table.assign(mmsi=[7, None, 8] * 3))
    assert later.fixed.equals(matched.fixed)


@pytest.mark.parametrize(("knots", "is_taken"), [(0, True), (12, False)])
def test_a_boat_at_a_turbine_leaves_it_fixed(knots, is_taken):
    table = at_places(*[[0, 3000]] * 3)
    ais = pd.concat([reports_of(table, {1: 8, 3: 8, 5: 8}), reports_of(table, {0: 7}, knots)])
    turbine = match_targets(table, ais)[::2]
    assert turbine.mmsi.notna().tolist() == [is_taken, False, False]
    assert turbine.fixed.tolist() == [not is_taken, True, True]
    assert turbine.dark.tolist() == [False] * 3


def test_a_ghost_is_not_dark():
    table = at_places([0, 3000, 6000]).assign(ghost=[False, True, None])
    assert match_targets(table, reports_of(table, {0: 7})).dark.tolist() == [False, False, True]


def test_objects_keep_their_ids_and_say_whether_they_arrived_stayed_or_left():
    ends = [-9000, 9000]  # platforms, between which all was searched
    table = at_places([0, 2000, *ends], [0, 4000, *ends], [2000, 6000, *ends], [6000, *ends], ends)
    ais = reports_of(table, {5: 7, 9: 7})  # one ship moves from 4000 to 6000
    matched = match_targets(table, ais)
    ships = matched[(matched.lon - 3).abs() < 8000 / DEGREE]
    assert ships.status.tolist() == ["stayed", "left", "left", *["arrived and left"] * 2, "arrived", "left"]
    assert pd.factorize(ships.object_id)[0].tolist() == [0, 1, 0, 2, 3, 2, 2]
    assert set(matched.drop(ships.index).status) == {"stayed"}
    assert match_targets(table[:8], ais).object_id.equals(matched.object_id[:8])


def test_another_mmsi_at_a_berth_is_another_object():
    table = at_places([0], [0], [0])
    matched = match_targets(table, reports_of(table, {0: 7, 2: 8}))
    assert matched.status.tolist() == ["stayed", "left", "arrived"]
    assert pd.factorize(matched.object_id)[0].tolist() == [0, 0, 1]
