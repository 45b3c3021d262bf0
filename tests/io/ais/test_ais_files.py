import gzip
import io
import json
import logging
import lzma
import tarfile
import zipfile
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from sartorch import InputError
from sartorch.io.ais.files import ais_files, stream_reports
from sartorch.io.ais.reports import KNOT, Identity, as_identity, joined

NAN = np.nan
WHEN = datetime(2023, 2, 1, 10, 5, 7, tzinfo=UTC)
UNIX = int(WHEN.timestamp())
# A ship under way, and one that gives neither speed, course nor length.
EXPECTED = [[219000001, UNIX, -10.5, 56.25, 12.3, 245.6, 120], [219000002, UNIX, 11.5, 57.75, NAN, NAN, NAN]]

MARINE_CADASTRE = """MMSI,BaseDateTime,LAT,LON,SOG,COG,Heading,VesselName,Length,Width
219000001,2023-02-01T10:05:07,56.25,-10.5,12.3,245.6,244,"ONE, THE",120,20
219000002,2023-02-01T10:05:07,57.75,11.5,102.3,360.0,511,,0,
"""
DANISH = """# Timestamp,Type of mobile,MMSI,Latitude,Longitude,Navigational status,SOG,COG,Heading,Name,Width,Length
01/02/2023 10:05:07,Base Station,2190064,56.7,11.5,Unknown value,,,,,,
01/02/2023 10:05:07,Class A,219000001,56.25,-10.5,Under way using engine,12.3,245.6,244,SØ,20,120
01/02/2023 10:05:07,AtoN,992191001,56.7,11.5,Unknown value,,,,,,
01/02/2023 10:05:07,Class A,219000003,91.000000,0.000000,Moored,,,,,,
01/02/2023 10:05:07,Class B,219000002,57.75,11.5,Unknown value,,,,,,
"""
RECORDS = [
    {"MMSI": 219000001, "TIMESTAMP": UNIX, "LON": -10.5, "LAT": 56.25, "SOG": 12.3, "COG": 245.6, "LENGTH": 120},
    {"MMSI": "219000002", "TIMESTAMP": "2023-02-01 10:05:07 GMT", "LON": 11.5, "LAT": 57.75, "SOG": None},
]
AISHUB = {name: value for name, value in RECORDS[0].items() if name != "LENGTH"}
PLACE = {"lon": -10.5, "lat": 56.25, "sog": 12.3, "cog": 245.6}


def plain(titles="timestamp,sog,cog,length", first=f"{UNIX},12.3,245.6,120", second=f"{UNIX},,,", west=-10.5):
    return f"mmsi,lon,lat,{titles}\n219000001,{west},56.25,{first}\n219000002,11.5,57.75,{second}\n".encode()


def timed(titles, cells):
    return plain(f"{titles},sog,cog,length", f"{cells},12.3,245.6,120", f"{cells},,,")


def packed(kind, members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") if kind == "zip" else tarfile.open(fileobj=out, mode="w:gz") as archive:
        for name, content in members.items():
            if kind == "zip":
                archive.writestr(name, content)
            else:
                about = tarfile.TarInfo(name)
                about.size = len(content)
                archive.addfile(about, io.BytesIO(content))
    return out.getvalue()


TABLES = {
    "MarineCadastre": MARINE_CADASTRE.encode(),
    "its signed fields": MARINE_CADASTRE.replace("245.6", "-164.0").replace("102.3,360.0", "-0.1,-49.6").encode(),
    "its layout from 2025": MARINE_CADASTRE.replace(
        "MMSI,BaseDateTime,LAT,LON", "mmsi,base_date_time,latitude,longitude"
    )
    .replace("01T", "01 ")
    .encode(),
    "Danish": DANISH.encode("latin-1"),
    "Danish with decimal commas": DANISH.replace(",", ";").replace(".", ",").encode(),
    "Global Fishing Watch's training data": (
        "mmsi,timestamp,distance_from_shore,speed,course,lat,lon,length\n"
        f"219000001.0,{UNIX}.0,0.0,12.3,245.6,56.25,-10.5,120\n219000002.0,{UNIX}.0,0.0,,,57.75,11.5,"
    ).encode(),
    "Global Fishing Watch's tracks": (
        b'"lon","lat","course","timestamp","speed","seg_id","length"\n'
        b'-10.5,56.25,245.6,"2023-02-01T10:05:07.000Z",12.3,"219000001-2023-01-22T18:04:43.000000Z-1",120\n'
        b'11.5,57.75,,"2023-02-01 10:05:07 UTC",,"219000002-2023-01-22T18:04:43.000000Z-1",\n'
    ),
    "a title, UTF-16 and short rows": ("My export\r\n\r\n" + MARINE_CADASTRE.replace(",511,,0,", "")).encode("utf-16"),
    "a zone": MARINE_CADASTRE.replace("T10:05:07", "T12:05:07+02:00").encode(),
    "Danish with no header": "".join(
        f"01/02/2023 10:05:07;Class A;{cells};Undefined;;20;{length};GPS;;;;AIS\n"
        for cells, length in [
            ("219000001;56,25;-10,5;Moored;0,0;12,3;245,6;244;Unknown;;", 120),
            ("219000002;57,75;11,5;Moored;;;;;Unknown;;", ""),
        ]
    ).encode(),
    "a zone in the title": timed("Time (UTC+1)", "2023-02-01 11:05:07"),
    "a place in the title": timed("Time [America/New_York]", "01.02.2023 05:05:07"),
    "a local time and one in UTC": timed("timestamp,timestamp_utc", "2023-02-01 11:05:07,2023-02-01 10:05:07"),
    "a column of zones": plain(
        "time,tz,sog,cog,length", "2023-02-01 18:05:07,Asia/Shanghai,12.3,245.6,120", "2023-02-01 06:35:07,-3.5,,,"
    ),
    "a column of offsets": timed("Local time,UTC offset", "01.02.2023 11:05:07,+01:00"),
    "a zone beside times in UTC": timed("time_utc,timezone", "2023-02-01 10:05:07,Asia/Tokyo"),
    "a zone above the header": b"# All times are UTC+8.\n" + timed("time", "2023-02-01 18:05:07"),
    "a time of export": b"Exported 2023-02-02 09:00 CET\n" + timed("time", "2023-02-01 10:05:07"),
    "a date and a clock": timed("Date,Time", "2023-02-01,10:05:07"),
    "compact times": timed("Time", "20230201_100507"),
    "times of digits alone": timed("ts_pos_utc", "20230201100507"),
    "longitudes to 360": plain(west=349.5),
    "AIS's own integers": plain(first=f"{UNIX},123,2456,120", second=f"{UNIX},1023,3600,0"),
    "units in the titles": plain("time,SPEED (KNOTSx10),cog,length_ft", f"{UNIX},123,245.6,{120 / 0.3048}"),
    "metres a second": plain("time,speed_ms,cog,length", f"{UNIX},{12.3 * KNOT},245.6,120"),
    "a bow and a stern": plain("time,sog,cog,to_bow,to_stern", f"{UNIX},12.3,245.6,100,20"),
    "-1 for no value": plain(second=f"{UNIX},-1,-100,-1"),
    "a long-range report": plain("time,sog,cog,length,msg_type", f"{UNIX},12.3,245.6,120,1", f"{UNIX},63,511,,27"),
    "a stray quote": MARINE_CADASTRE.replace('"ONE, THE"', '"ONE').encode(),
    "a stray quote in the last row": MARINE_CADASTRE.replace("511,,", '511,"TWO,').encode(),
    "stray quotes in two columns": plain(
        "time,sog,cog,length,name,port", f'{UNIX},12.3,245.6,120,A,"B', f'{UNIX},,,,C",D'
    ),
    "a line break in a name": MARINE_CADASTRE.replace("ONE, THE", "ONE,\nTHE").encode(),
    "two stray quotes": MARINE_CADASTRE.replace('"ONE, THE"', '"ONE').replace("511,,", '511,TWO",').encode(),
    "two layouts joined": (
        "".join(MARINE_CADASTRE.splitlines(True)[:2]) + f"lon,lat,time,mmsi\n11.5,57.75,{UNIX},219000002"
    ).encode(),
    "empty rows and old line ends": (MARINE_CADASTRE + "\n,,,,,,,,,\n").replace("\n", "\r").encode(),
    "JSON": json.dumps(RECORDS, indent=1).encode(),
    "JSON by columns": json.dumps(
        {key: dict(enumerate(row.get(key) for row in RECORDS)) for key in RECORDS[0]}
    ).encode(),
    "JSON with its commas first": ("[" + "\n,".join(map(json.dumps, RECORDS)) + "\n]").encode(),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)).encode(),
    "JSON in wrappers": json.dumps({"data": {"vessels": [{"AIS": record} for record in RECORDS]}}).encode(),
    "JSON after a summary": json.dumps([{"ERROR": False, "RECORDS": 2}, RECORDS]).encode(),
    "AISHub": json.dumps([{"ERROR": False}, [AISHUB | {"A": 100, "B": 20, "C": 9, "D": 9}, RECORDS[1]]]).encode(),
    "JSON with a zone and tracks": json.dumps(
        {
            "timezone": "+01:00",
            "data": [
                {"mmsi": 219000001, "length": 120, "track": [{**PLACE, "time": "2023-02-01 11:05:07"}]},
                {"mmsi": 219000002, "track": [{"lon": 11.5, "lat": 57.75, "time": "2023-02-01 11:05:07"}]},
            ],
        }
    ).encode(),
    "JSON with other times and places": json.dumps(
        [
            {
                "staticData": {"mmsi": mmsi, "timestamp": UNIX - 9000, "dimensions": {"length": length}},
                "lastPositionUpdate": {**place, "timestamp": UNIX},
                "currentVoyage": {"timestamp": UNIX - 5000, "port": {"lon": 4, "lat": 52}},
            }
            for mmsi, length, place in [(219000001, 120, PLACE), (219000002, None, {"lon": 11.5, "lat": 57.75})]
        ]
    ).encode(),
    "xz": lzma.compress(plain()),
    "tar": packed("tar", {"./day/a.csv": plain()}),
    "archives within a zip": packed("zip", {"a.zip": packed("zip", {"a.csv.gz": gzip.compress(plain())})}),
    "gzip": gzip.compress(MARINE_CADASTRE.encode()),
    "zstd": pa.compress(MARINE_CADASTRE.encode(), "zstd", asbytes=True),
}


def read(path):
    [file] = ais_files([path])
    return joined(list(stream_reports(file, lambda time: 0)))


def identities(reports):
    return [text and as_identity(text) for text in reports.particulars]


def assert_expected(reports):
    located = reports.taken(np.isfinite(reports.lon))
    np.testing.assert_allclose(np.column_stack(located[:7]), EXPECTED, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", TABLES)
def test_each_layout_gives_the_same_reports(name, tmp_path, caplog):
    (tmp_path / "ais.csv").write_bytes(TABLES[name])
    assert_expected(read(tmp_path / "ais.csv"))
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


def test_a_zip_with_a_readme(tmp_path, caplog):
    with zipfile.ZipFile(tmp_path / "day.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.md", "Tracks")
        archive.writestr("day/aisdk.csv", DANISH)
    assert_expected(read(tmp_path / "day.zip"))
    assert "passed over 1 files that are not AIS" in caplog.text


def test_no_file_or_member_is_passed_over_for_its_name(tmp_path, caplog):
    for name in ("a.txt", "b.dat", "c"):
        (tmp_path / name).write_bytes(plain())
    (tmp_path / "notes.txt").write_text("From the port")
    assert [file.name for file in ais_files([tmp_path])] == ["a.txt", "b.dat", "c"]
    assert "notes.txt" in caplog.text
    (tmp_path / "d.zip").write_bytes(packed("zip", {"a.csv": plain(), "b.csv": b"ship,when,x,y\n1,2,3,4"}))
    with pytest.raises(InputError, match=r"d\.zip.b\.csv: it is neither"):
        ais_files([tmp_path])


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.json"])
def test_a_layer_of_points(name, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    mmsi, _, lon, lat, sog, cog, length = np.array(EXPECTED).T
    columns = {"mmsi": mmsi.astype(int), "timestamp": WHEN.isoformat(), "sog": sog, "cog": cog, "length": length}
    layer = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(lon, lat), crs=4326)
    layer.to_crs(4326 if "json" in name else 3857).to_file(tmp_path / name)
    assert_expected(read(tmp_path))


def test_a_stray_quote_in_a_long_table_costs_no_row(tmp_path):
    rows = [f"{219000000 + row},{UNIX},3,51,{chr(34) * (row == 10)}A" for row in range(70_000)]
    (tmp_path / "a.csv").write_text("\n".join(["mmsi,timestamp,lon,lat,name", *rows]))
    assert (read(tmp_path / "a.csv").mmsi - 219000000).tolist() == list(range(70_000))


@pytest.mark.parametrize(("knots", "stated"), [(3, 30), (3, 3), (9, 90), (9, 9 * 1.852), (9, 9 * KNOT), (40, 40)])
def test_a_track_shows_the_unit_of_its_speeds(knots, stated, tmp_path):
    rows = [f"219000001,{UNIX + time},3,{time * knots * KNOT / 110_574},{stated}" for time in range(0, 2000, 300)]
    (tmp_path / "a.csv").write_text("\n".join(["mmsi,timestamp,lon,lat,speed", *rows]))
    np.testing.assert_allclose(read(tmp_path / "a.csv").knots, knots)


def test_marine_traffic_gives_tenths_of_a_knot(tmp_path):
    (tmp_path / "a.csv").write_bytes(plain("TIMESTAMP,STATUS,SPEED,SHIP_ID", f"{UNIX},0,35,7", f"{UNIX},5,0,8"))
    assert read(tmp_path / "a.csv").knots.tolist() == [3.5, 0]


def test_only_ships_are_kept(tmp_path, caplog):
    ships = ["219000001,1,", "982191234,18,", "219000002,1,Buoy-laying vessel"]
    others = [f"{mmsi},," for mmsi in ("002190064", 111219501, 992191001, 970010001, 972010001, 974010001, 821912345)]
    others += ["219000003,21,", "219000004,9,", "219000005,4,", "219000006,,Navigation Aid"]
    rows = [f"{UNIX},3,51,{row}" for row in others + ships]
    (tmp_path / "a.csv").write_text("\n".join(["time,lon,lat,mmsi,message_id,ship_type", *rows]))
    with caplog.at_level(logging.INFO, "sartorch"):
        assert read(tmp_path / "a.csv").mmsi.tolist() == [219000001, 982191234, 219000002]
    assert "14 rows: 11 from buoys" in caplog.text


@pytest.mark.parametrize("kinds", [("1", "21", "27"), ("AIS.1", "AIS.21", "AIS.27")])
def test_a_plain_type_may_be_the_messages(kinds, tmp_path):
    rows = [f"{219000000 + row},{UNIX},3,51,63,{kind}" for row, kind in enumerate(kinds)]
    (tmp_path / "a.csv").write_text("\n".join(["mmsi,time,lon,lat,sog,type", *rows, f"2190064,{UNIX},3,51,102.3,1"]))
    reports = read(tmp_path / "a.csv")
    np.testing.assert_array_equal([reports.mmsi, reports.knots], [[219000000, 219000002], [63, NAN]])
    assert identities(reports) == [None, None]


def test_aisstream_gives_no_stale_place_and_no_buoy(tmp_path):
    about = {"MMSI": 219000001, "ShipName": "ONE  ", "latitude": 56, "longitude": -10}
    about["time_utc"] = "2023-02-01 10:05:07.123456789 +0000 UTC"
    place = {"Latitude": 56.25, "Longitude": -10.5, "Timestamp": 7}
    messages = {
        "ShipStaticData": {"MessageID": 5, "Type": 80, "Dimension": {"A": 100, "B": 20, "C": 9, "D": 9}},
        "PositionReport": {"MessageID": 1, **place},
        "StaticDataReport": {"MessageID": 24, "ReportB": {"ShipType": 0}},
        "AidsToNavigationReport": {"MessageID": 21, **place},
    }
    records = [{"Message": {kind: body}, "MessageType": kind, "MetaData": about} for kind, body in messages.items()]
    (tmp_path / "a.json").write_text("\n".join(map(json.dumps, records)))
    reports = read(tmp_path / "a.json")
    np.testing.assert_array_equal([reports.lat, reports.length], [[NAN, 56.25, NAN], [120, NAN, NAN]])
    np.testing.assert_allclose(reports.time - UNIX, 0.123, atol=1e-3)
    assert identities(reports)[0] == Identity("ONE", "Tanker")


def test_a_table_gives_names_types_and_imo_numbers(tmp_path):
    titles = "time,VesselName,VesselType,IMO"
    (tmp_path / "a.csv").write_bytes(plain(titles, f"{UNIX},NA,70,IMO9074729", f"{UNIX},,0,IMO0000000"))
    assert identities(read(tmp_path / "a.csv")) == [Identity("NA", "Cargo", 9074729), Identity()]


@pytest.mark.parametrize("as_points", [False, True])
def test_parquet(as_points, tmp_path):
    mmsi, _, lon, lat, sog, cog, length = np.array(EXPECTED).T
    places = {"LON": lon, "LAT": lat}
    if as_points:
        shapely = pytest.importorskip("shapely")
        places = {"geometry": shapely.to_wkb(shapely.points(lon, lat))}
    times = pa.array([WHEN, WHEN], pa.timestamp("ns" if as_points else "ms", "Europe/Paris"))
    columns = {"mmsi": mmsi.astype(int), "base_date_time": times, "sog": sog, "cog": cog, "length": length}
    pyarrow.parquet.write_table(pa.table(columns | places), tmp_path / "day.parquet")
    assert_expected(read(tmp_path / "day.parquet"))


def test_mmsis_that_single_precision_has_rounded_are_refused(tmp_path):
    columns = {"mmsi": np.float32([219000001]), "time": [UNIX], "lon": [3], "lat": [51]}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "day.parquet")
    with pytest.raises(InputError, match="32-bit floats"):
        read(tmp_path / "day.parquet")


@pytest.mark.parametrize(
    "line",
    [
        "\\s:2573535,c:{unix}*08\\{sentence}",
        "\\c:{unix}000*08\\{sentence}",
        "{sentence},r003669945,{unix}",
        "2023-02-01 10:05:07 {sentence}",
        "{sentence},2023-02-01 05:05:07 -05:00",
        "{sentence},20230201100507",
        "$PGHP,1,2023,2,1,10,5,7,0,219,,2190047,1,1A*00\r\n{sentence}",
    ],
)
def test_nmea_with_each_kind_of_time(line, tmp_path):
    encode_dict = pytest.importorskip("pyais.encode").encode_dict
    messages = [
        {"type": 1, "mmsi": 219000001, "lon": -10.5, "lat": 56.25, "speed": 12.3, "course": 245.6},
        {
            "type": 5,
            "mmsi": 219000001,
            "to_bow": 100,
            "to_stern": 20,
            "shipname": "ONE",
            "ship_type": 80,
            "imo": 9074729,
        },
        {"type": 1, "mmsi": 970010001, "lon": 11.5, "lat": 56.7},
        {"type": 4, "mmsi": 2190064, "lon": 11.5, "lat": 56.7},
        {"type": 27, "mmsi": 219000002, "lon": 11.5, "lat": 57.75, "speed": 63, "course": 511},
    ]
    lines = []
    for message in messages:
        first, *later = encode_dict(message, talker_id="AI", sentence_type="VDM")
        lines += [line.format(unix=UNIX, sentence=first), *later]
    (tmp_path / "log.txt").write_text("\r\n".join(lines))
    reports = read(tmp_path / "log.txt")
    np.testing.assert_array_equal(reports.length, [NAN, 120, NAN])
    assert identities(reports) == [None, Identity("ONE", "Tanker", 9074729), None]
    assert_expected(reports._replace(length=np.array([120, NAN, NAN])))


def sentence(payload):
    body = f"AIVDM,{payload},0"
    return f"!{body}*{reduce(xor, body.encode()):02X}"


PAYLOAD = "177KQJ5000G?tO`K>RA1wUbN0TKH"


@pytest.mark.parametrize(
    "bad",
    [
        f"{sentence(f'1,1,,B,{PAYLOAD}').replace('tO', 'tP')},{UNIX}",
        f"{sentence(f'1,1,,B,{PAYLOAD[:17]}')},{UNIX}",
        f"{sentence(f'2,1,3,B,5{PAYLOAD}')},{UNIX}",
        f"\\c:{UNIX}*00\\!AIVDM,1,1,,B,{PAYLOAD[:17]}",
        f"$PGHP,1,2023,13,45,10,5,7,0,219,,2190047,1,1A*00\n{sentence(f'1,1,,B,{PAYLOAD}')}",
    ],
    ids=["checksum", "short payload", "missing part", "short line", "date"],
)
def test_a_bad_sentence_costs_only_itself(bad, tmp_path, caplog):
    pytest.importorskip("pyais")
    (tmp_path / "a.nmea").write_text(f"{bad}\n{sentence(f'1,1,,B,{PAYLOAD}')},{UNIX + 1}\n")
    reports = joined(list(stream_reports(tmp_path / "a.nmea", lambda time: 120)))
    assert (reports.time.tolist(), reports.lat.tolist()) == ([UNIX + 1], [47.582833])
    assert "1 of 2 rows could not be read" in caplog.text


@pytest.mark.parametrize("heading", ["Time (UTC+1),NMEA", "Pilot station\nTime zone: +01:00\nTime,NMEA"])
def test_a_table_of_sentences_may_state_its_zone(heading, tmp_path):
    pytest.importorskip("pyais")
    (tmp_path / "a.csv").write_text(f'{heading}\n2023-02-01 11:05:07,"{sentence(f"1,1,,B,{PAYLOAD}")}"')
    assert read(tmp_path / "a.csv").time.tolist() == [UNIX]


def test_a_published_sentence(tmp_path):
    """The example of gpsd's description of AIVDM."""
    pytest.importorskip("pyais")
    (tmp_path / "a.nmea").write_text("\\c:1241544035*4A\\!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C\n")
    expected = [[477553000, 1241544035, -122.345833, 47.582833, 0, 51, NAN]]
    np.testing.assert_allclose(np.column_stack(read(tmp_path / "a.nmea")[:7]), expected, rtol=0, atol=1e-5)


def test_nmea_is_thinned_for_each_ship_before_it_is_decoded(tmp_path):
    encode_dict = pytest.importorskip("pyais.encode").encode_dict
    sentences = [encode_dict({"type": 1, "mmsi": mmsi, "lon": 1, "lat": 1})[0] for mmsi in (219000001, 219000002)]
    lines = [f"{sentence},{UNIX + second}" for second in range(9000) for sentence in sentences]
    (tmp_path / "a.nmea").write_text("\n".join(lines))
    reports = joined(list(stream_reports(tmp_path / "a.nmea", lambda time: 100 if time >= UNIX + 8800 else np.inf)))
    assert (reports.time - UNIX).tolist() == [8800, 8800, 8900, 8900]


def test_what_cannot_be_read_is_counted(tmp_path, caplog):
    (tmp_path / "a.csv").write_text(
        MARINE_CADASTRE + "219000003,yesterday,1,1,,,,,,\nabc,2023-02-01T10:05:07,1,1,,,,,,"
    )
    assert_expected(read(tmp_path / "a.csv"))
    assert "2 of 4 rows could not be read" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lon,lat\na,1,2", "neither NMEA nor a table"),
        ("", "neither NMEA nor a table"),
        ("!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C", "with no time"),
        (f"!AIVDM,1,1,,B,{PAYLOAD},0*5C\n$GPTXT,01\n$GPTXT,02", "1 of 1 rows cannot be read"),
        (f"!AIVDM,1,1,,B,{PAYLOAD},0*5C,{UNIX}\nA?%VDM,1\n,,B,177", "2 of 3 rows cannot be read"),
        (f"time,nmea,tz\n2023-02-01 11:05:07,!AIVDM,1,1,,B,{PAYLOAD},0*5C,+01:00", "Put the zone in the title"),
        (f"mmsi,time,lon,lat\n1,{UNIX},1,2\n2,{UNIX},1,95\n3,{UNIX},400,2", "2 of 3 rows cannot be read"),
        (f"mmsi,time,lon,lat\n,{UNIX},1,2", "no MMSI"),
        (f"mmsi,time,lon,lat,x,y\n1,{UNIX},,,1,2", "none of its first reports has a position"),
        (f"mmsi,time,lon,lat\n2.19E+08,{UNIX},1,2", r"the MMSI '2\.19E"),
        (f"219000001,{UNIX},1,2", "the header is missing"),
        ("mmsi,Time (local),lon,lat\n1,2023-02-01 10:05:07,1,2", "how far it is from UTC"),
        ("Times are local\nmmsi,time,lon,lat\n1,2023-02-01 10:05:07,1,2", "how far it is from UTC"),
        ("mmsi,time,tz,lon,lat\n1,2023-02-01 10:05:07,-300,1,2", "how far it is from UTC"),
        ("mmsi,time,lon,lat\n1,44971.42,1,2", "the time '44971.42'"),
        ("mmsi,time,lon,lat\n1,01/02/2023 10:05,1,2", "the day or the month first"),
    ],
)
def test_faults_show_before_any_search(text, message, tmp_path):
    if "!AIVDM" in text:
        pytest.importorskip("pyais")
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ais_files([tmp_path / "a.csv"])
