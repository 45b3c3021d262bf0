import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from sartorch import find_targets, match_targets
from sartorch.io.geo.frames import rows_of
from sartorch.survey.pairs import one_to_one
from tests.helpers import write_tiff
from tests.scenes import counts, sea, utm_moved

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
    assert rows[["dates_seen", "fixed"]].equals(found[["dates_seen", "fixed"]])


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
def test_sparse_assignment_gains_what_the_dense_one_does(seed):
    rng = np.random.default_rng(seed)
    gains = rng.normal(1, 1, (40, 50)) * (rng.random((40, 50)) < 0.04)
    rows, columns = gains.nonzero()
    chosen = one_to_one(rows, columns, gains[rows, columns])
    assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
    best = gains.clip(0)[linear_sum_assignment(gains.clip(0), maximize=True)].sum()
    assert gains[rows, columns][chosen].sum() == pytest.approx(best)
