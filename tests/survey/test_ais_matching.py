import json

import numpy as np
import pytest

import sartorch
from sartorch.io import open_scene
from sartorch.io.ais.reports import KNOT, as_reports
from sartorch.io.geo.earth import Area
from sartorch.io.geo.frames import rows_of
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.times import format_time, parse_time
from sartorch.survey.tracks import Nearby, Tracks
from tests.helpers import table, write_tiff
from tests.scenes import SHIPS, UTM, counts, place_of, sea, write_safe

geopandas = pytest.importorskip("geopandas")
pyproj = pytest.importorskip("pyproj")

GEOD = pyproj.Geod(ellps="WGS84")
START = "2021-12-23T05:11:22Z"
NOW = parse_time(START)


def at(east, north, origin=(3.0, 51.0)):
    return GEOD.fwd(*origin, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]


def write_ais(path, *reports):
    """Each is an MMSI, seconds from NOW, a place, knots, a course and a length."""
    rows = [(mmsi, format_time(NOW + seconds), *place, *rest) for mmsi, seconds, place, *rest in reports]
    path.write_text("\n".join(["MMSI,BaseDateTime,LON,LAT,SOG,COG,Length", *(",".join(map(str, row)) for row in rows)]))
    return path


def matched(tmp_path, seen, *reports):
    """``seen`` has a place and a length for each detection."""
    rows = [f"{lon},{lat},{START},{length}" for (lon, lat), length in seen]
    (tmp_path / "seen.csv").write_text("\n".join(["lon,lat,time,length_m", *rows]))
    return sartorch.match_targets(tmp_path / "seen.csv", write_ais(tmp_path / "ais.csv", *reports))


def answers(result):
    return [(row["mmsi"], row["dark"]) for row in rows_of(result)]


def test_a_track_follows_a_turn_and_is_reckoned_beyond_its_ends():
    radius, rate = 3000, np.radians(0.1)
    times = np.array([0.0, 600])
    lon, lat = zip(*(at(radius * np.sin(rate * time), radius * np.cos(rate * time)) for time in times), strict=True)
    columns = [1, 1], times, lon, lat, [radius * rate / KNOT] * 2, 90 + np.degrees(rate * times), [0, 0]
    fixes = Tracks(as_reports(*map(np.array, columns))).at(np.zeros(2, int), np.array([250.0, -100]))
    expected = np.array(
        [at(radius * np.sin(250 * rate), radius * np.cos(250 * rate)), at(-100 * radius * rate, radius)]
    )
    assert GEOD.inv(fixes.lon, fixes.lat, *expected.T)[2].max() < 15  # a straight line would miss by 400 m
    assert fixes.age.tolist() == [250, 100]


def test_two_ships_with_one_mmsi_are_not_interpolated(tmp_path):
    reports = (7, -20, at(0, 0), 0, 0, 100), (7, 30, at(40_000, 0), 0, 0, 100)
    assert answers(matched(tmp_path, [(at(0, 0), 100)], *reports)) == [(7, False)]


def test_one_to_one_and_by_length(tmp_path):
    seen = [(at(0, 0), 250), (at(120, 0), 40), (at(0, 200), 40)]
    result = matched(tmp_path, seen, (1, 0, at(50, 0), 0, 0, 35), (2, 0, at(70, 0), 0, 0, 240))
    assert answers(result) == [(2, False), (1, False), (None, True)]
    assert result.ais_distance_m[0] == pytest.approx(70, abs=0.2)


@pytest.mark.parametrize(("age", "expected"), [(10, (None, True)), (1200, (5, False))])
def test_the_limit_grows_with_age(age, expected, tmp_path):
    report = 5, -age, at(0, -10 * KNOT * age), 10, 0, 100
    assert answers(matched(tmp_path, [(at(2500, 0), 100)], report)) == [expected]


def test_across_the_antimeridian(tmp_path):
    reports = (5, -300, (179.99, -17), "", "", ""), (5, 300, (-179.97, -17), "", "", "")
    result = matched(tmp_path, [((-179.99, -17), 50), ((179.9, -17.1), 50)], *reports)
    assert answers(result) == [(5, False), (None, True)]
    assert result.ais_distance_m[0] < 1


@pytest.mark.parametrize("report", [(5, -86_400, at(0, 0), 0, 0, 0), (5, 0, (-70, 40), 0, 0, 0)])
def test_nothing_is_dark_where_the_ais_does_not_cover(report, tmp_path, caplog):
    assert answers(matched(tmp_path, [(at(0, 0), 50)], report)) == [(None, None)]
    assert "does not cover" in caplog.text


def test_a_ship_in_two_frames_of_one_pass_has_its_mmsi_in_both(tmp_path):
    rows = [
        "image,lon,lat,time",
        f"a,3,51,{START}",
        f"b,3.0001,51,{format_time(NOW + 25)}",
        f"b,3.002,51,{format_time(NOW + 25)}",
    ]
    (tmp_path / "seen.csv").write_text("\n".join(rows))
    result = sartorch.match_targets(tmp_path / "seen.csv", write_ais(tmp_path / "a.csv", (5, 0, (3, 51), 0, 0, 0)))
    assert answers(result) == [(5, False), (5, False), (None, True)]


def test_thinning_keeps_the_nearest_reports_whatever_their_order():
    times = np.random.default_rng(0).permutation(np.arange(-9000.0, 9000))
    nearby = Nearby(0, 60, [Area.around(np.array([3.0]), np.array([51.0]))])
    for part in np.split(times, 9):
        nearby.add(as_reports(1 + 0 * part, part, 3 + 0 * part, 51 + 0 * part, *np.zeros((3, len(part)))))
    assert len(nearby.reports().time) < 30
    assert (np.diff(nearby.reports().time) > 0).all()
    assert {-1, 61} <= set(nearby.reports().time)


def test_a_crowded_anchorage(tmp_path):
    from benchmarks.ais import RADII, nearest_neighbours, our_share
    from benchmarks.anchorage import anchorage

    scenes = [anchorage(seed) for seed in range(3)]
    peer = max(np.mean([nearest_neighbours(scene, radius, True) for scene in scenes]) for radius in RADII)
    without, with_geometry = (
        np.mean([our_share(scene, tmp_path, known) for scene in scenes]) for known in (False, True)
    )
    assert peer + 0.05 < without <= with_geometry


def test_real_passes(real_data, tmp_path):
    from benchmarks.ais import real_share

    assert min(real_share(real_data, tmp_path, seed) for seed in range(3)) >= 0.96


def test_a_real_products_geometry(real_data):
    """Its annotation has 30.309° at the first pixel, a heading of 193.7°, and 25 seconds between its ends."""
    with open_scene(next(real_data.glob("products/*.SAFE"))) as scene:
        viewing = scene.geometry(np.array([0.5, 13_000]), np.array([0.5, scene.shape[0]]))
    assert viewing.incidence[0] == pytest.approx(30.309, abs=1e-3)
    assert viewing.delay == pytest.approx([0.6, 25.6], abs=0.01)
    east, north = viewing.motion()[1, 1:].reshape(2, 2) @ viewing.away[:, 1]
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(13.7, abs=4)
    assert 65 < np.hypot(east, north) < 80


@pytest.fixture
def product(tmp_path):
    """It flies south and looks east, from 824 km at 45°. So a ship that sails east at 10 knots shows 395 m north."""
    places = [place_of(*ship) for ship in SHIPS]
    write_ais(
        tmp_path / "ais.csv",
        (1, 1, at(0, -395, places[0]), 10, 90, 100),
        (2, 0, places[1], 0, 360, 100),
        (3, -60, place_of(30, 200), 0, 360, 25),
        (4, 0, place_of(-400, 200), 0, 360, 25),
    )
    return write_safe(tmp_path / "S1A.SAFE", {"VV": counts(sea())})


@pytest.mark.parametrize("ending", ["csv", "gpkg", "shp", "geojson"])
def test_from_a_product_to_dark_ships(ending, product, cli):
    said = cli("cfar", product, "--ais", "ais.csv", "-o", f"ships.{ending}").err
    assert "2 matched to AIS, 1 dark. 1 ships reported there and were not found" in said
    rows = geopandas.read_file(f"ships.{ending}").replace("", None).astype({"x": float, "mmsi": float}).sort_values("x")
    np.testing.assert_array_equal(rows.mmsi, [1, 2, np.nan])
    assert [str(each) in ("True", "1") for each in rows.dark] == [False, False, True]
    assert rows.filter(like="ais_dist").astype(float).max().item() < 10
    assert set(rows.incidence.astype(float)) == {45}
    assert geopandas.read_file(f"ships_unseen.{ending}").mmsi.astype(int).tolist() == [3]


@pytest.mark.parametrize("ending", ["csv", "gpkg", "shp"])
def test_match_gives_what_the_search_would(ending, product, cli):
    cli("cfar", product.name, "-o", f"ships.{ending}")
    later = table(cli("match", f"ships.{ending}", "--ais", "ais.csv").out)
    at_once = table(cli("cfar", product.name, "--ais", "ais.csv").out)
    for rows in (later, at_once):
        for row in rows:
            row["ais_distance_m"] = round(float(row["ais_distance_m"] or 0))
    assert later == at_once


def test_match_keeps_the_columns_that_it_is_given(tmp_path, cli):
    (tmp_path / "a.csv").write_text(f"Ref No.;Longitude;Latitude;Time (UTC);Note\n007;-3,25;51,5;{START};=x\n008;;;;")
    write_ais(tmp_path / "ais.csv", (5, 0, (-3.25, 51.5), 0, 0, 0))
    assert cli("match", "a.csv", "--ais", "ais.csv").out.splitlines() == [
        "Ref No.,Longitude,Latitude,Time (UTC),Note,mmsi,ais_distance_m,dark,ais_age_s,ship_name,ship_type,imo",
        f'007,"-3,25","51,5",{START},=x,5,0.0,False,0.0,,,',
        "008,,,,,,,,,,,",
    ]
    assert "which this command reads" in cli("match", "a.csv", "--ais", "ais.csv", "-o", "ais.csv", status=2).err


def test_a_matched_ship_has_what_its_static_messages_said(tmp_path):
    encode_dict = pytest.importorskip("pyais.encode").encode_dict
    messages = [
        {"type": 1, "mmsi": 219000001, "lon": 3, "lat": 51},
        {"type": 5, "mmsi": 219000001, "shipname": "ANNA", "ship_type": 71, "imo": 9074729},
        {"type": 18, "mmsi": 219000002, "lon": 3.1, "lat": 51},
        {"type": 24, "mmsi": 219000002, "partno": 0, "shipname": "BERTA"},
        {"type": 24, "mmsi": 219000002, "partno": 1, "ship_type": 30},
        {"type": 19, "mmsi": 219000003, "lon": 3, "lat": 51.1, "shipname": "CARLA", "ship_type": 36},
    ]
    lines = [f"2024-01-15T05:48:30Z {sentence}" for message in messages for sentence in encode_dict(message)]
    (tmp_path / "a.nmea").write_text("\n".join(lines))
    rows = [f"{place},2024-01-15T05:50:00Z" for place in ("3,51", "3.1,51", "3,51.1", "3.1,51.1")]
    (tmp_path / "a.csv").write_text("\n".join(["lon,lat,time", *rows]))
    matched = sartorch.match_targets(tmp_path / "a.csv", tmp_path / "a.nmea")
    assert [[row[name] for name in ("ship_name", "ship_type", "imo", "ais_age_s")] for row in rows_of(matched)] == [
        ["ANNA", "Cargo", 9074729, 90],
        ["BERTA", "Fishing", None, 90],
        ["CARLA", "Sailing", None, 90],
        [None] * 4,
    ]


def test_an_empty_dark_stays_empty_in_a_layer(product, cli, tmp_path):
    write_ais(tmp_path / "ais.csv", (5, 86_400, (3, 51), 0, 0, 0))
    cli("cfar", product, "--ais", "ais.csv", "-o", "a.gpkg")
    assert geopandas.read_file("a.gpkg").dark.isna().all()
    cli("match", "a.gpkg", "--ais", "ais.csv", "-o", "b.geojson")
    assert [each["properties"]["dark"] for each in json.loads((tmp_path / "b.geojson").read_text())["features"]] == [
        None
    ] * 3


def test_scenes_with_no_detection_or_no_georeference_or_no_clock(product, tmp_path, caplog):
    empty = [write_safe(tmp_path / f"{name}.SAFE", {"VV": counts(sea([]))}) for name in "ab"]
    plain = write_tiff(tmp_path / "plain.tif", counts(sea()))
    dated = write_tiff(tmp_path / "2021-12-24.tif", counts(sea()), **UTM)
    found = sartorch.find_targets([*empty, plain, dated], "cfar", ais=tmp_path / "ais.csv", report=tmp_path / "r.html")
    assert found.dark.isna().tolist() == [True] * 6
    assert [row["mmsi"] for row in found.attrs["unseen"]] == [1, 2, 3]
    assert "no georeference" in caplog.text
    assert "no time of day" in caplog.text


def test_a_sicds_geometry_agrees_with_its_projection(real_data):
    """Its rows run away from the radar."""
    for file in real_data.glob("formats/sicd_*.nitf"):
        with open_scene(file) as scene:
            x, y = np.array(scene.shape[::-1])[:, None] / 2
            viewing = scene.geometry(x, y)
            _, down = ground_steps(scene.locate, x, y)
        assert (viewing.away * down).sum() / np.hypot(*down) > 0.9
        assert 10 < viewing.incidence < 80


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([(-87, 0)], None),
        ([(-30, 0), (-30, 1)], None),
        ([(-87, north) for north in range(20)], None),  # a port's receiver, far away
        ([(-140, 0), (140, 20), (140, -20)], None),
        ([(-15, 0)], True),
        ([(-40, 0), (-41, 0), (-42, 0)], True),
        ([(-70, 0), (60, 40), (60, -40)], True),
    ],
)
def test_dark_needs_ships_that_were_heard_near_it_or_around_it(places, expected, tmp_path):
    reports = [
        (ship, seconds, at(1000 * east, 1000 * north), 0, 0, 0)
        for ship, (east, north) in enumerate(places, 1)
        for seconds in (-600, -60, 300)
    ]
    assert answers(matched(tmp_path, [(at(0, 0), 50)], *reports)) == [(None, expected)]


@pytest.mark.parametrize(
    ("minutes", "knots", "expected"),
    [(115, 10, (None, True)), (115, 0, (None, True)), (45, 10, (None, None)), (45, 0, (5, False))],
)
def test_an_old_report_clears_nothing(minutes, knots, expected, tmp_path):
    old = 5, -60 * minutes, at(0, -60 * minutes * knots * KNOT), knots, 0, 100
    assert answers(matched(tmp_path, [(at(0, 0), 100)], old, (6, 0, at(9000, 0), 0, 0, 0))) == [expected]
