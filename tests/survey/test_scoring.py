import json

import pytest

from sartorch import InputError, find_targets, score_targets
from sartorch.data import read_scenes, simulate_ships
from sartorch.detect import SceneCFAR
from sartorch.experiment.scenes import try_detector
from tests.helpers import table, write_npy, write_tiff
from tests.scenes import SHIPS, UTM, counts, sea


def write(path, *lines):
    path.write_text("\n".join(lines))
    return path


def counted(score):
    return [score.metrics[key] for key in ("found", "false_alarms", "n_targets")]


def test_the_figures_are_a_runs(tmp_path):
    lines = ["image,xmin,ymin,xmax,ymax,label"]
    for number, scene in enumerate(simulate_ships(3, size=256)):
        write_npy(tmp_path / f"set/{number}.npy", scene.image.nan_to_num(0).numpy())
        lines += [
            ",".join(map(str, [f"{number}.npy", *box, name]))
            for box, name in zip(scene.targets.boxes.tolist(), scene.targets.names, strict=True)
        ] or [f"{number}.npy"]
    boxes = write(tmp_path / "set/boxes.csv", *lines)
    scenes = read_scenes(tmp_path / "set")
    expected = try_detector(SceneCFAR(), scenes).metrics
    find_targets(tmp_path / "set", "cfar", output=tmp_path / "found.csv")
    keys = ["precision", "recall", "f1", "found", "false_alarms", "n_targets", "pd", "ap50", "false_alarms_per_mpx"]
    assert 0 < expected["f1"] < 1
    for truth in (boxes, boxes.parent):
        metrics = score_targets(tmp_path / "found.csv", truth).metrics
        assert [metrics[key] for key in keys] == pytest.approx([expected[key] for key in keys])


def test_on_the_map_with_lengths_and_a_layer_of_errors(tmp_path, cli):
    geopandas = pytest.importorskip("geopandas")
    shapely = pytest.importorskip("shapely")
    write_tiff(tmp_path / "s.tif", counts(sea()), **UTM)
    cli("cfar", "s.tif", "-o", "found.gpkg")
    places = [(500_000 + 10 * x + 50, 5_700_000 - 10 * y) for x, y in [*SHIPS[:2], (10, 10)]]
    truth = geopandas.GeoDataFrame({"length": [90, 130, 20]}, geometry=shapely.points(places), crs=UTM["crs"])
    truth.to_file("truth.shp")
    assert "2 of 3 found, 1 false alarms" in cli("score", "found.gpkg", "truth.shp", "-o", "score.json").err
    metrics = json.loads((tmp_path / "score.json").read_text())
    assert (metrics["length_error_m"], metrics["length_bias_m"]) == pytest.approx((20, -10))
    errors = geopandas.read_file("score_errors.geojson").to_crs(UTM["crs"])
    assert errors.error.tolist() == ["miss", "false_alarm"]
    assert errors.geometry.x.tolist() == pytest.approx([500_150, 502_300], abs=0.1)
    assert json.loads(cli("score", "found.gpkg", "truth.shp", "--within", 40).out)["found"] == 0
    assert counted(score_targets(find_targets("s.tif", "cfar"), truth)) == [2, 1, 3]


def test_as_many_are_paired_as_can_be_and_only_within_a_pass(tmp_path):
    pytest.importorskip("shapely")
    noon = "2024-01-01T12:00:00Z"
    found = write(
        tmp_path / "a.csv", "lon,lat,time", f"0.001,0,{noon}", f"-0.0015,0,{noon}", "1,1,2024-01-13T12:00:00Z"
    )
    truth = write(tmp_path / "b.csv", "lon,lat,date", "0,0,2024-01-01", "0.0025,0,2024-01-01", "1,1,2024-01-01")
    assert counted(score_targets(found, truth)) == [2, 1, 3]


def test_xview3s_table_with_its_doubtful_rows(tmp_path):
    found = write(
        tmp_path / "a.csv",
        "image,x,y",
        "data/s1/VH_dB.tif,100,100",
        "data/s1/VV_dB.tif,500,500",
        "data/s2/VV_dB.tif,9,9",
    )
    header = "scene_id,detect_scene_column,detect_scene_row,confidence"
    truth = write(tmp_path / "b.csv", header, "s1,110,105,HIGH", "s1,500,500,LOW", "s1,9,9,HIGH", "s2,900,900,LOW")
    assert counted(score_targets(found, truth)) == [1, 1, 2]


def test_names(tmp_path, cli):
    header = "image,xmin,ymin,xmax,ymax,label"
    write(tmp_path / "a.csv", header, "a.png,0,0,9,9,T72", "a.png,20,0,29,9,BMP2", "a.png,40,0,49,9,T72")
    write(tmp_path / "b.csv", header, "a,0,0,9,9,t72", "a,20,0,29,9,t72", "b,,,,,")
    cli("score", "a.csv", "b.csv", "-o", "s.json")
    metrics = json.loads((tmp_path / "s.json").read_text())
    assert (metrics["pcc"], metrics["named_f1"], metrics["confusion"]) == (0.5, 0.4, [[0, 0, 0], [1, 1, 0], [0, 1, 0]])
    assert [row["x"] for row in table((tmp_path / "s_errors.csv").read_text())] == ["44.5"]


@pytest.mark.parametrize("truth", [["lon,lat", "1,2"], ["image,xmin,ymin,xmax,ymax", "a,1,1,5,5"]])
def test_an_empty_search_misses_all(truth, tmp_path):
    if "lon,lat" in truth:
        pytest.importorskip("shapely")
    found = write(tmp_path / "a.csv", "image,x,y,lon,lat")
    assert counted(score_targets(found, write(tmp_path / "b.csv", *truth))) == [0, 0, 1]


@pytest.mark.parametrize(
    ("truth", "message"), [(["lon,lat", "1,2"], "cannot be compared"), (["image,x,y", "b,1,2"], "name no image alike")]
)
def test_tables_with_nothing_in_common(truth, message, tmp_path):
    with pytest.raises(InputError, match=message):
        score_targets(write(tmp_path / "a.csv", "image,x,y", "a,1,2"), write(tmp_path / "b.csv", *truth))


FIRST, SECOND = "2024-01-01T05:50:00Z", "2024-01-13T05:50:00Z"
BOX = "xmin,ymin,xmax,ymax"


def scored(tmp_path, found, truth, **options):
    """Score two tables whose lines are parted by spaces."""
    files = (write(tmp_path / name, *text.split()) for name, text in (("a.csv", found), ("b.csv", truth)))
    return score_targets(*files, **options)


@pytest.mark.parametrize(
    ("dates", "f1"), [((FIRST, SECOND), 1), ((SECOND, FIRST), 0), (("2024-01-01", "2024-01-13"), 1)]
)
def test_the_dates_of_a_stack_stay_apart_in_pixels(dates, f1, tmp_path):
    table = f"image,{BOX},time c.tif,1,1,9,9,{{}} c.tif,50,50,60,60,{{}}"
    metrics = scored(tmp_path, table.format(FIRST, SECOND), table.format(*dates)).metrics
    assert (metrics["f1"], metrics["ap50"]) == (f1, f1)


@pytest.mark.parametrize(
    ("found", "truth", "expected"),
    [
        ("image,x,y 2023/a.tif,200,200", "image,x,y 2023/a.tif,900,900 2024/a.tif,200,200", [0, 1, 2]),
        ("image,x,y 2023/a.tif,200,200 2024/a.tif,9,99", "image,x,y d/2024/a,200,200 d/2023/a,9,99", [0, 2, 2]),
        ("image,x,y d/a.tif,200,200 d/old/a.tif,9,99", "image,x,y a.tif,200,200 old/a.tif,9,99", [2, 0, 2]),
        ("image,x,y /home/me/set/a.tif,200,200", r"image,x,y C:\data\set\A.png,200,200", [1, 0, 1]),
        ("image,lon,lat 2023/a.tif,3,51", "image,lon,lat 2023/a.tif,4,51 2024/a.tif,3,51", [0, 1, 2]),
        (f"image,x,y,time 1/a,200,200,{FIRST} 2/a,9,99,{SECOND}", f"image,x,y,time a,9,99,{SECOND}", [1, 1, 1]),
        (f"image,lon,lat,time a,3,51,{FIRST}", "image,lon,lat,date a,3,51,2024-01-01T00:00:00", [1, 0, 1]),
        (f"image,lon,lat,time a,3,51,{FIRST} b,4,51,{FIRST}", "image,lon,lat,date b,3,51,2024-01-01", [0, 2, 1]),
        ("x,y,lon,lat 50,50,3.005,0.995", "X,Y 3.005,0.995", [1, 0, 1]),
        ("x,y,lon,lat 5,5,3.005,0.995", "x,y 3.05,0.995", [0, 1, 1]),
        ("X,Y 3,51", "X,Y 9,56", [0, 1, 1]),
        ("x,y -70.5,41", "x,y -70.501,41 -71,41", [1, 0, 2]),
        ("X,Y,lon,lat 3,51,3,51", "X,Y,lon,lat 9,56,9,56", [0, 1, 1]),
        (f"{BOX} 1,1,9,9", "X,Y 5,5", [1, 0, 1]),
        ("image,x,y a,200,200", "image,x,y a,200,200 a,900,900 Total,1100,1100", [1, 0, 2]),
        ("column,row 3.1,51.2", "column,row 9.3,56.4", [1, 0, 1]),
    ],
)
def test_folders_dates_and_degrees(found, truth, expected, tmp_path):
    pytest.importorskip("shapely")
    assert counted(scored(tmp_path, found, truth)) == expected


@pytest.mark.parametrize(
    ("found", "truth", "message"),
    [
        ("image,x,y train/0.png,200,200", "image,x,y test/0.png,200,200", "name no image alike"),
        ("image,x,y 1/a,200,200 2/a,9,99", "image,x,y a,200,200", "'a' may be '1/a' or '2/a'"),
        ("image,x,y a,200,200", "image,x,y 1/a,200,200 2/a,9,99", "'a' may be '2/a' or '1/a'"),
        (f"image,x,y,time c,200,200,{FIRST} c,9,99,{SECOND}", "image,x,y c,200,200", "several dates"),
        (f"lon,lat,time 3,51,{FIRST} 3,51,{SECOND}", "lon,lat 3,51", "several dates"),
        ("x,y 3.1,51.2", "x,y 9.3,56.4", "pixels or degrees"),
        ("X,Y 500000,5700000", "X,Y 500100,5700000", "metres of a map"),
    ],
)
def test_what_may_be_read_two_ways_is_refused(found, truth, message, tmp_path):
    pytest.importorskip("shapely")
    with pytest.raises(InputError, match=message):
        scored(tmp_path, found, truth)


def test_the_images_tell_a_copy_from_a_namesake_and_give_the_pixels_size(tmp_path):
    for folder, seed in (("train/images", 0), ("copy", 0), ("val/images", 1)):
        write_tiff(tmp_path / folder / "0.tif", counts(sea(seed=seed)), **UTM)
    found = "image,x,y train/images/0.tif,200,200"
    assert [
        scored(tmp_path, found, "image,x,y copy/0.tif,200,230", within=each).metrics["f1"] for each in (200, 400)
    ] == [0, 1]
    with pytest.raises(InputError, match="name no image alike"):
        scored(tmp_path, found, "image,x,y val/images/0.tif,200,200")
