"""No command costs the user a file, and no output is left half written."""

import os
import resource
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pytest

from sartorch import InputError, find_targets
from sartorch.io.geo.layers import write_frame
from tests.format1.make import HERE
from tests.helpers import write_npy, write_png, write_tiff
from tests.scenes import UTM, counts, sea, write_safe

VRT = """<VRTDataset rasterXSize="280" rasterYSize="240"><VRTRasterBand dataType="UInt16" band="1"><SimpleSource>
<SourceFilename relativeToVRT="1">{}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"""


def layer(shape, **columns):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(columns, geometry=[shape], crs=4326)


@pytest.fixture
def files(tmp_path):
    """One input of each kind that is not on the map."""
    picture = (250 * np.sqrt(sea())).clip(0, 255)
    write_npy(tmp_path / "scene.npy", counts(sea()))
    write_png(tmp_path / "scene.png", picture)
    for name in ("kpca_lda", "dense"):
        shutil.copy(HERE / f"{name}.safetensors", tmp_path / f"{name}.pt")
    for name in ("a/0.png", "b/1.png"):
        write_png(tmp_path / "chips" / name, picture[:96, :96])
    (tmp_path / "chips/chips.csv").write_text("path,label\na/0.png,a\nb/1.png,b\n../scene.png,b")
    write_png(tmp_path / "scenes/0.png", picture)
    (tmp_path / "scenes/detections.csv").write_text("image,xmin,ymin,xmax,ymax\n0.png,128,35,132,45")
    (tmp_path / "soft.csv").symlink_to("dense.pt")
    return tmp_path


@pytest.fixture
def map_files(files, tmp_path):
    """Those, and one of each kind that is."""
    rasterio = pytest.importorskip("rasterio")
    shapely = pytest.importorskip("shapely")
    write_tiff(tmp_path / "scene.tif", counts(sea()), **UTM)
    (tmp_path / "scene.pgw").write_text("10\n0\n0\n-10\n500005\n5699995\n")
    (tmp_path / "scene.prj").write_text(rasterio.CRS.from_epsg(32631).to_wkt())
    (tmp_path / "scene.json").write_text('{"shapes": []}')
    (tmp_path / "inner.vrt").write_text(VRT.format("scene.png"))
    (tmp_path / "outer.vrt").write_text(VRT.format("inner.vrt"))
    write_safe(tmp_path / "S1.SAFE", {"VV": counts(sea())})
    layer(shapely.box(3, 51.44, 3.001, 51.46)).to_file(tmp_path / "land.shp")
    os.link(tmp_path / "scene.tif", tmp_path / "hard.csv")
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "cfar scene.png -o scene.shp",
        "cfar scene.png --report scene.pgw",
        "cfar scene.tif -o hard.csv",
        "cfar scene.tif -o scene.json",
        "cfar scene.tif --mask land.shp --report land.dbf",
        "cfar outer.vrt --picture chips/../scene.png",
        "cfar S1.SAFE/manifest.safe --report S1.SAFE/annotation/s1a-iw-grd-vv-001.xml",
        "cfar scene.tif -o new.shp --report new.dbf",
        "info outer.vrt -o scene.png",
    ],
)
def test_an_output_replaces_no_part_of_a_product_or_a_layer(command, map_files, cli):
    before = contents(map_files)
    assert "Cannot write" in cli(*command.split(), status=2).err
    assert contents(map_files) == before


@pytest.mark.parametrize(
    "command",
    [
        "cfar scenes -o scenes/detections.csv",
        "cfar scene.npy -o new.csv --report chips/../new.csv",
        "detect dense.pt scene.npy -o soft.csv",
        "detect ships scene.npy --classify kpca_lda.pt --report kpca_lda.pt",
        "predict kpca_lda.pt chips -o kpca_lda.pt",
        "predict kpca_lda.pt chips -o chips/a/0.png",
        "predict kpca_lda.pt chips/a -o chips/chips.csv",
        "export dense.pt -o dense.pt",
        "evaluate ships scenes -o scenes",
        "info chips -o chips/b/1.png",
        "info chips -o scene.png",
    ],
)
def test_an_output_replaces_no_input_and_no_other_output(command, files, cli):
    before = contents(files)
    assert "Cannot write" in cli(*command.split(), status=2).err
    assert contents(files) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "cfar a/scene.tif -o a/scene.shp",
        "cfar a -o a/found.json",
        "cfar a -o a/found.csv",
        "evaluate ships scenes -o scenes/run",
    ],
)
def test_an_earlier_result_beside_the_inputs_is_replaced(command, map_files, cli):
    write_tiff(map_files / "a/scene.tif", counts(sea()), **UTM)
    assert cli(*command.split()).out == cli(*command.split()).out


def test_the_record_of_a_training_is_kept(train, files, cli):
    train("experiment=kpca_lda", "data.simulate.per_class=3", "stress=0")
    before = contents(files / "run")
    assert "run/evaluation" in cli("evaluate", "run/model.safetensors", "chips", "-o", "run", status=2).err
    assert contents(files / "run") == before
    shutil.copy(files / "dense.pt", files / "run/model.safetensors")
    words = "experiment=dense", "detector.start=run/model.safetensors", "hydra.run.dir=run"
    assert "Cannot write" in cli("train", *words, status=2).err


@pytest.mark.parametrize(("theirs", "ours"), [("roads", "project"), ("Project", "project_found")])
def test_a_geopackage_keeps_its_other_layers(theirs, ours, map_files, cli):
    geopandas = pytest.importorskip("geopandas")
    pyogrio = pytest.importorskip("pyogrio")
    shapely = pytest.importorskip("shapely")
    roads = layer(shapely.LineString([(3, 51), (3.1, 51.1)]), name=["A1"])
    roads.to_file("project.gpkg", layer=theirs)
    for _ in range(2):
        cli("cfar", "scene.tif", "-o", "project.gpkg")
    assert pyogrio.list_layers("project.gpkg")[:, 0].tolist() == [theirs, ours]
    assert geopandas.read_file("project.gpkg", layer=theirs).equals(roads)
    assert len(geopandas.read_file("project.gpkg", layer=ours)) == 3
    with closing(sqlite3.connect("project.gpkg")) as database:
        database.executescript("PRAGMA journal_mode=WAL; CREATE TABLE unsaved (a)")
        assert "has it open" in cli("cfar", "scene.tif", "-o", "project.gpkg", status=2).err


def edit(path):
    if path.suffix in (".gpkg", ".shp"):
        pytest.importorskip("geopandas").read_file(path).assign(label="tanker").to_file(path)
    else:
        path.write_text(path.read_text().replace("target", "tanker"))


@pytest.mark.parametrize("ending", [".csv", ".geojson", ".gpkg", ".shp", ".kml"])
def test_a_result_is_replaced_until_a_person_edits_it(ending, map_files, cli):
    output = map_files / f"out/ships{ending}"
    for words in (["--min-pixels", 99], []):
        cli("cfar", "scene.tif", "-o", output, *words)
    edit(output)
    before = contents(output.parent)
    assert "has been edited" in cli("cfar", "scene.tif", "-o", output, status=2).err
    assert contents(output.parent) == before


def test_a_layer_added_beside_ours_is_no_edit_of_it(map_files, cli):
    cli("cfar", "scene.tif", "-o", "ships.gpkg")
    layer(pytest.importorskip("shapely").Point(3, 51), label=["rig"]).to_file("ships.gpkg", layer="notes")
    cli("cfar", "scene.tif", "-o", "ships.gpkg", "--min-pixels", 99)
    read = pytest.importorskip("geopandas").read_file
    assert [len(read("ships.gpkg", layer=name)) for name in ("ships", "notes")] == [0, 1]


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("predict kpca_lda.pt chips/a -o out.csv", "out.csv"),
        ("match found.csv --ais ais.csv -o out.csv", "out.csv"),
        ("match found.csv --ais ais.csv -o out.csv", "out_unseen.csv"),
        ("score found.csv found.csv -o out.json", "out.json"),
        ("score found.csv found.csv -o out.json", "out_errors.geojson"),
    ],
)
def test_no_command_replaces_an_edited_table(command, output, map_files, cli):
    (map_files / "found.csv").write_text("lon,lat,time\n3,51,2024-01-15T05:50:00Z\n")
    (map_files / "ais.csv").write_text("mmsi,timestamp,lon,lat\n244030457,2024-01-15T05:50:00Z,3,51\n")
    for _ in range(2):
        cli(*command.split())
    with (map_files / output).open("a") as file:
        file.write("checked\n")
    before = contents(map_files)
    assert "has been edited" in cli(*command.split(), status=2).err
    assert contents(map_files) == before


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ending", [".csv", ".geojson", ".gpkg", ".shp", ".kml"])
def test_an_output_is_whole_or_absent_when_the_disk_fills(ending, map_files):
    found = find_targets(map_files / "scene.tif", "cfar")
    write_frame(found, map_files / f"whole/a{ending}")
    largest = max(map(len, contents(map_files / "whole").values()))
    for size in [*np.geomspace(10, largest, 12, endpoint=False, dtype=int).tolist(), largest - 20]:
        with pytest.raises(InputError, match="Cannot write"), files_of_at_most(size):
            write_frame(found, map_files / f"cut/a{ending}")
        assert not contents(map_files / "cut")
