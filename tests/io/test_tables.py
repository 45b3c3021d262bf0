"""Text, tables and times as people save them."""

import json
import math
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from sartorch import InputError
from sartorch.io.geo.frames import cells_of, frame_of, with_shapes
from sartorch.io.geo.layers import write_frame
from sartorch.io.labels.records import read_frame, targets_in
from sartorch.io.tables import format_frame, numbers, read_table, texts, times
from sartorch.io.text import parse_xml, read_text
from sartorch.io.times import parse_time

UNIX = int(datetime(2023, 2, 1, 10, 5, 7, tzinfo=UTC).timestamp())
CLEAN = "Name,Version,MMSI,Length (m)\nNA,1.10,002000001,120.5\nSØ,2,3,\n"
FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "decimal commas": CLEAN.replace(",", ";").replace("120.5", "120,5").encode(),
    "tabs and CRLF": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
    "titles and blank rows": f"My ships, 2023\n\n{CLEAN},,,\n# the end\n".encode(),
    "a short row": CLEAN.replace("3,\n", "3").encode(),
    "joined": CLEAN.replace("SØ", f"\ufeff{CLEAN.splitlines()[0]}\nSØ").encode(),
}


def read(folder, content, *required):
    (folder / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(folder / "t.csv", required)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_same_text(form, tmp_path):
    table = read(tmp_path, FORMS[form], "name", "length")
    assert table[["name", "version", "mmsi"]].to_numpy().tolist() == [["NA", "1.10", "002000001"], ["SØ", "2", "3"]]
    assert numbers(table, "length").tolist() == pytest.approx([120.5, math.nan], nan_ok=True)
    assert table.attrs["titles"]["length"] == "Length (m)"
    assert texts(table, "absent").tolist() == ["", ""]


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Fähre"), ("gbk", "货船"), ("cp1251", "Танкер")])
def test_a_code_page_is_stated_or_refused(encoding, name, tmp_path):
    (tmp_path / "a.txt").write_bytes(name.encode(encoding))
    with pytest.raises(InputError, match=r"a\.txt.*--encoding"):
        read_text(tmp_path / "a.txt")
    assert read_text(tmp_path / "a.txt", encoding) == name


@pytest.mark.parametrize("encoding", ["cp1252", "gbk", "cp1251"])
def test_a_stated_code_page_garbles_no_unicode_file(encoding, tmp_path):
    for own in ("utf-8-sig", "utf-16"):
        (tmp_path / "a.txt").write_text("Fähre", own)
        assert read_text(tmp_path / "a.txt", encoding) == "Fähre"
    (tmp_path / "a.txt").write_text("Fähre", "utf-8")
    assert read_text(tmp_path / "a.txt", "UTF8") == "Fähre"
    with pytest.raises(InputError, match=r"a\.txt.*valid UTF-8"):
        read_text(tmp_path / "a.txt", encoding)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('Title\nname,x\n"two\nlines",1\n\nb,many', "line 6: x is 'many'"),
        ("name;x\na;1.234", "line 2: x is '1.234', which may be thousands"),
        ("name,x\na,1,5", "line 2: it has more cells"),
        ('name,x\n"a,1\nb,2\nc",3', "lines 2 to 4: quotation marks"),
        ('x,name\n1,"\n2,"', "lines 2 to 3: quotation marks"),
        ("name,x,X\na,1,5", "the column x twice"),
        ("name,y\na,1", "needs a header with the columns name, x"),
    ],
)
def test_a_fault_is_named_with_its_line(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        numbers(read(tmp_path, content, "name", "x"), "x")


@pytest.mark.parametrize(
    "rows",
    [
        '1,"A\n2,B\n3,C',
        '1,"A\n2,"B\n3,"C',
        '"1,A\n2,B\n3,"C"',
        '"1","A\n"2","B"\n"3","C"',
        '1,A\n"2,"B\n3,C',
    ],
)
def test_a_stray_quote_swallows_no_row(rows, tmp_path):
    table = read(tmp_path, f"x,name\n{rows}\n", "x")
    assert table.to_numpy().tolist() == [["1", "A"], ["2", "B"], ["3", "C"]]


def test_quotes_that_belong_to_a_cell_are_kept(tmp_path):
    table = read(tmp_path, 'x,name\n1,"a, ""b"",""\nc, d"\n2,5" shell\n3,""\n', "x")
    assert table["name"].tolist() == ['a, "b","\nc, d', '5" shell', ""]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Time (UTC+1)", "2023-02-01 11:05:07"),
        ("time_GMT-03:30", "2023-02-01 06:35:07"),
        ("Timestamp [+0800]", "20230201_180507"),
        ("Time (CET)", "2023-02-01 11:05:07"),
        ("time_jst", "2023-02-01 19:05:07"),
        ("Time (America/New_York)", "2023-02-01 05:05:07"),
        ("Time (UTC+1)", "2023-02-01T10:05:07Z"),
        ("Time (local)", "2023-02-01T11:05:07+01:00"),
        ("Time (mm/dd/yyyy)", "02/01/2023 10:05:07"),
        ("time,TimestampUTC", "2023-02-01 11:05:07,2023-02-01 10:05:07"),
        ("datetime,Local time", "2023-02-01 10:05:07,2023-02-01 11:05:07"),
    ],
)
def test_a_title_may_state_the_zone(header, cells, tmp_path):
    (tmp_path / "a.csv").write_text(f"lon,lat,{header}\n1,2,{cells}")
    assert targets_in(read_frame(tmp_path / "a.csv"))["seconds"].tolist() == [UNIX]


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("time_local", "2023-02-01 11:05"),
        ("Time (CST)", "2023-02-01 11:05"),
        ("Time (Beijing time)", "2023-02-01 11:05"),
        ("Time (MEZ)", "2023-02-01 11:05"),
        ("Time (CET)", "2023-07-01 11:05"),  # which may or may not mean summer time
        ("Time (Europe/Oslo)", "2023-10-29 02:30"),  # which came twice
    ],
)
def test_a_zone_in_doubt_is_refused(title, cell, tmp_path):
    (tmp_path / "a.csv").write_text(f"lon,lat,{title}\n1,2,{cell}")
    with pytest.raises(InputError, match=r"line 2.*UTC\+1"):
        targets_in(read_frame(tmp_path / "a.csv"))


@pytest.mark.parametrize(
    ("above", "title", "zone", "clock"),
    [
        ("", "timezone", "Europe/Oslo", "11:05:07"),
        ("", "tz", "Etc/GMT+5", "05:05:07"),  # which is behind UTC
        ("", "UTC offset (h)", "5.5", "15:35:07"),
        ("", "utc_offset", "-0330", "06:35:07"),
        ("", "zone", "31", "10:05:07"),
        ("Time zone:,+08:00", "note", "", "18:05:07"),
        ("# Times in JST", "note", "", "19:05:07"),
        ("Local time (UTC+1)", "note", "", "11:05:07"),
        ("Local ships 2023-2024 (TEST)", "note", "", "10:05:07"),
        ("Created: 2 Feb 2023 09:00 CET", "note", "", "10:05:07"),
        ("Created: 2 Feb 2023 09:00 CET; times are UTC-2", "note", "", "08:05:07"),
    ],
)
def test_a_column_or_a_title_line_may_state_the_zone(above, title, zone, clock, tmp_path):
    (tmp_path / "a.csv").write_text(f"{above}\nlon,lat,time,{title}\n1,2,2023-02-01 {clock},{zone}")
    assert targets_in(read_frame(tmp_path / "a.csv"))["seconds"].tolist() == [UNIX]


@pytest.mark.parametrize(
    ("above", "zones"),
    [("", ["-300"]), ("", ["14400"]), ("", ["UTC+1", ""]), ("All times in Beijing time", [""]), ("Times in HKT", [""])],
)
def test_such_a_zone_in_doubt_is_refused(above, zones, tmp_path):
    header = "lon,lat,time,tz" if any(zones) else "lon,lat,time"
    (tmp_path / "a.csv").write_text("\n".join([above, header, *(f"1,2,2023-02-01 11:05,{zone}" for zone in zones)]))
    with pytest.raises(InputError, match="how far it is from UTC"):
        targets_in(read_frame(tmp_path / "a.csv"))


def test_a_feature_keeps_its_properties_whatever_the_case_of_its_type(tmp_path):
    pytest.importorskip("geopandas")
    feature = {"type": "feature", "geometry": {"type": "point", "coordinates": [3, 51]}, "properties": {"label": "tug"}}
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "featurecollection", "features": [feature]}))
    targets = targets_in(read_frame(tmp_path / "a.geojson"))
    assert targets[["label", "lon", "lat"]].to_numpy().tolist() == [["tug", 3, 51]]


def test_a_geopackage_gives_each_column_its_type_and_a_free_name(tmp_path):
    shapely = pytest.importorskip("shapely")
    pyogrio = pytest.importorskip("pyogrio")
    day = date(2023, 2, 1)
    columns = {"n": [1, None], "N": [1.5, 2], "fid": [True, None], "more": [[1], 2**70], "day": [day, None]}
    write_frame(with_shapes(frame_of(columns), shapely.points([[3, 51], [4, 52]])), tmp_path / "a.gpkg")
    types = pyogrio.read_info(tmp_path / "a.gpkg")["dtypes"].tolist()
    assert types == ["int64", "float64", "bool", "object", "datetime64[D]"]
    assert cells_of(read_frame(tmp_path / "a.gpkg")) == {
        "n": [1, None],
        "N_2": [1.5, 2],
        "fid": [True, None],
        "more": ["[1]", str(2**70)],
        "day": [str(day), None],
    }


def test_a_frame_is_written_without_formulas():
    frame = pd.DataFrame({"name": ["=A1", None], "mmsi": pd.array([None, 7], "Int64"), "x": [-1.5, math.nan]})
    assert format_frame(frame) == b"name,mmsi,x\n'=A1,,-1.5\n,7,\n"


@pytest.mark.parametrize(
    "text",
    [
        "20230201T100507",
        "20230201_100507",
        "20230201100507",
        "2023/02/01 10:05:07+00",
        "01.02.2023 10:05:07",
        "1-Feb-23 10:05:07 AM",
        "Feb 1, 2023 10:05:07",
        "2023-02-01 12:05:07 UTC+2",
        f"{UNIX}000000",
    ],
)
def test_times_that_need_no_hint(text):
    assert parse_time(text) == UNIX


@pytest.mark.parametrize("text", ["now", "10:05", "2023", "44971.42", "1-1-1", "2023-13-01", "2023-02-01 10:05 CET"])
def test_no_part_of_a_time_is_made_up(text):
    with pytest.raises(InputError, match="is not a time"):
        parse_time(text)


def test_a_column_settles_whether_the_day_comes_first(tmp_path):
    for dates in ("01/02/2023 10:05:07\n13/02/2023", "02/01/2023 10:05:07\n02/13/2023"):
        assert times(read(tmp_path, f"time\n{dates}", "time"), "time").iloc[0] == UNIX
    with pytest.raises(InputError, match=r"line 2.*the day or the month first"):
        times(read(tmp_path, "time\n01/02/2023", "time"), "time")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_refused(encoding):
    with pytest.raises(InputError, match="entities"):
        parse_xml('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode(encoding), "a.xml")
