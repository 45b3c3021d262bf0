import gzip
import zipfile
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from sartorch import InputError
from sartorch.io.ais.files import ais_files, stream_reports
from sartorch.io.ais.reports import joined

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
    "gzip": gzip.compress(MARINE_CADASTRE.encode()),
    "zstd": pa.compress(MARINE_CADASTRE.encode(), "zstd", asbytes=True),
}


def read(path):
    [file] = ais_files([path])
    return joined(list(stream_reports(file, lambda time: 0)))


def assert_expected(reports):
    located = reports.taken(np.isfinite(reports.lon))
    np.testing.assert_allclose(np.column_stack(located), EXPECTED, rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", TABLES)
def test_each_layout_gives_the_same_reports(name, tmp_path, caplog):
    (tmp_path / "ais.csv").write_bytes(TABLES[name])
    assert_expected(read(tmp_path / "ais.csv"))
    assert not caplog.records


def test_a_zip_with_a_readme(tmp_path):
    with zipfile.ZipFile(tmp_path / "day.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.md", "Tracks")
        archive.writestr("day/aisdk.csv", DANISH)
    assert_expected(read(tmp_path / "day.zip"))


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


@pytest.mark.parametrize(
    "line",
    [
        "\\s:2573535,c:{unix}*08\\{sentence}",
        "\\c:{unix}000*08\\{sentence}",
        "{sentence},r003669945,{unix}",
        "2023-02-01 10:05:07 {sentence}",
        "$PGHP,1,2023,2,1,10,5,7,0,219,,2190047,1,1A*00\r\n{sentence}",
    ],
)
def test_nmea_with_each_kind_of_time(line, tmp_path):
    encode_dict = pytest.importorskip("pyais.encode").encode_dict
    messages = [
        {"type": 1, "mmsi": 219000001, "lon": -10.5, "lat": 56.25, "speed": 12.3, "course": 245.6},
        {"type": 5, "mmsi": 219000001, "to_bow": 100, "to_stern": 20},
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
    assert_expected(reports._replace(length=np.array([120, NAN, NAN])))


def test_a_published_sentence(tmp_path):
    """The example of gpsd's description of AIVDM."""
    pytest.importorskip("pyais")
    (tmp_path / "a.nmea").write_text("\\c:1241544035*4A\\!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C\n")
    expected = [[477553000, 1241544035, -122.345833, 47.582833, 0, 51, NAN]]
    np.testing.assert_allclose(np.column_stack(read(tmp_path / "a.nmea")), expected, rtol=0, atol=1e-5)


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
    assert "2 values in 4 rows could not be read" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lon,lat\na,1,2", "neither NMEA nor a table"),
        ("", "neither NMEA nor a table"),
        ("!AIVDM,1,1,,B,177KQJ5000G?tO`K>RA1wUbN0TKH,0*5C", "with no time"),
        ("mmsi,time,lon,lat\n1,44971.42,1,2", "the time '44971.42'"),
        ("mmsi,time,lon,lat\n1,01/02/2023 10:05,1,2", "the day or the month first"),
    ],
)
def test_faults_show_before_any_search(text, message, tmp_path):
    if text.startswith("!"):
        pytest.importorskip("pyais")
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ais_files([tmp_path / "a.csv"])
