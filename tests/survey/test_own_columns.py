"""``match`` keeps the user's columns as they are, in every format."""

import json
import re
from pathlib import Path

import pytest

from sartorch import InputError, match_targets
from tests.helpers import table

geopandas = pytest.importorskip("geopandas")
pandas = pytest.importorskip("pandas")

TIME = "2024-01-15T05:50:00Z"
LINES = [
    ",lon,lat,time,mmsi,version,note,Note,note,fid,phone,%",
    f'0,-70.50,41,{TIME},,1.10,=1+1,a ,"x, ""y""",7,+31 20 555,1',
    f"1,-70.60,41,{TIME},002000001,1.20,'=2,NA,,7,-,2.5",
    f"2,NA,NA,{TIME},366999222,2.0,-70.5,ü,z,7,@me,",
]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("seen.csv").write_text("\n".join(LINES), encoding="utf-8")
    Path("ais.csv").write_text(f"mmsi,timestamp,lon,lat\n244030457,{TIME},-70.5,41")


def test_each_line_of_a_csv_begins_as_it_was(files, cli):
    printed = cli("match", "seen.csv", "--ais", "ais.csv").out
    assert [line[: len(own) + 1] for line, own in zip(printed.splitlines(), LINES, strict=True)] == [
        f"{line}," for line in LINES
    ]
    assert [(row["new_mmsi"], row["dark"]) for row in table(printed)] == [
        ("244030457", "False"),
        ("", "True"),
        ("", ""),
    ]
    assert "1 matched to AIS, 1 dark" in cli("match", "seen.csv", "--ais", "ais.csv", "-o", "a.csv").err
    assert Path("a.csv").read_text(encoding="utf-8") == printed
    assert cli("match", "a.csv", "--ais", "ais.csv").out == printed


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "shp"])
def test_a_layer_has_every_row_and_value(ending, files):
    match_targets("seen.csv", "ais.csv", output=f"a.{ending}")
    rows = geopandas.read_file(f"a.{ending}")
    assert rows.geometry.isna().tolist() == [False, False, True]
    assert rows["lon"][:2].tolist() == [-70.5, -70.6]
    assert rows["mmsi"][1:].tolist() == ["002000001", "366999222"]
    assert rows["new_mmsi"][0] == 244030457
    assert rows["version"].tolist() == ["1.10", "1.20", "2.0"]
    assert rows["phone"].tolist() == ["+31 20 555", "-", "@me"]
    assert rows["fid"].tolist() == [7, 7, 7]
    assert rows["Note" if ending == "geojson" else "Note_2"][1:].tolist() == ["NA", "ü"]


def test_kml_has_them_too(files):
    match_targets("seen.csv", "ais.csv", output="a.kml")
    text = Path("a.kml").read_text(encoding="utf-8")
    assert all(f">{value}<" in text for value in ("1.10", "002000001", "244030457", "@me"))


def test_a_geopackage_keeps_its_types_and_a_column_that_differs_by_case(files):
    times = pandas.to_datetime([TIME])
    own = {"MMSI": [5], "time": times, "day": times.tz_localize(None), "count": [2**60], "status": ["seen"]}
    geopandas.GeoDataFrame(own, geometry=geopandas.points_from_xy([-70.5], [41]), crs=4326).to_file("seen.gpkg")
    match_targets("seen.gpkg", "ais.csv", output="a.gpkg")
    before, after = geopandas.read_file("seen.gpkg"), geopandas.read_file("a.gpkg")
    pandas.testing.assert_frame_equal(after[before.columns], before)
    assert after["new_mmsi"].tolist() == [244030457]


def test_what_a_format_cannot_hold(files):
    seen = pandas.DataFrame({"lon": [-70.5], "lat": 41, "time": TIME, "tags": [{"a": ["é"]}], "note": "x" * 300})
    with pytest.raises(InputError, match="would cut the text in note"):
        match_targets(seen, "ais.csv", output="a.shp")
    match_targets(seen, "ais.csv", output="a.gpkg")
    assert json.loads(geopandas.read_file("a.gpkg")["tags"][0]) == {"a": ["é"]}


def test_results_of_single_dates_are_brought_up_to_date(files):
    for day in (15, 27):
        time = TIME.replace("15", str(day))
        seen = pandas.DataFrame({"lon": [-70.5, -70.6], "lat": 41, "time": time, "status": "mine"})
        match_targets(seen, seen[:1].assign(mmsi=244030457), output=f"{day}.csv")
    both = match_targets(["15.csv", "27.csv"])
    assert both.fixed.tolist() == [False, True] * 2
    assert both.dark.tolist() == [False] * 4
    assert (set(both.status), set(both.new_status)) == ({"mine"}, {"stayed"})


def test_a_date_that_a_spreadsheet_wrote_as_midnight_is_no_time_of_day(files):
    Path("seen.csv").write_text("lon,lat,date\n-70.6,41,2024-01-15 00:00:00")
    Path("ais.csv").write_text("mmsi,timestamp,lon,lat\n244030457,2024-01-15 00:00:00,-70.5,41")
    assert match_targets("seen.csv", "ais.csv").dark.isna().all()


def test_a_result_keeps_decimal_commas_and_the_zone_above_the_header(files):
    lines = ["Times are UTC+1", "lon;lat;time;length_m;-", "-70,5;41;2024-01-15 06:50;120,125; =x", ";;;80,5;"]
    Path("seen.csv").write_text("\n".join(lines))
    match_targets("seen.csv", "ais.csv", output="a.csv")
    header, first, _ = Path("a.csv").read_text().splitlines()
    assert header.startswith("lon,lat,time,length_m,-,timezone,mmsi")
    assert first.startswith('"-70,5",41,2024-01-15 06:50,"120,125", =x,UTC+1,244030457')
    again = match_targets("a.csv", "ais.csv").iloc[0]
    assert (again.lon, again.length_m, again.mmsi) == (-70.5, 120.125, 244030457)


def test_no_text_of_ais_or_of_a_layer_becomes_a_formula(files):
    ships = [f"24403045{row},{TIME},{lon},41,=1+1;@A,+B" for row, lon in enumerate([-70.5, -70.55])]
    Path("ais.csv").write_text("\n".join(["mmsi,timestamp,lon,lat,name,ship_type", *ships]))
    seen = pandas.DataFrame({"lon": [-70.5, -70.6, -70.6], "lat": [41, 40.9, 41.1], "time": TIME, "=D": "=C"})
    match_targets(seen, "ais.csv", output="a.csv")
    assert match_targets("a.csv", output="b.geojson").ship_name[0] == "=1+1;@A"
    match_targets("a.csv", output="c.csv")
    match_targets("b.geojson", output="d.csv")
    for name in ("a.csv", "a_unseen.csv", "c.csv", "d.csv"):
        text = Path(name).read_text()
        assert "'=1+1;'@A,'+B" in text
        assert not re.search(r"""(?m)(^|[,;])"?[=+@]""", text)
