import numpy as np
import pytest

from sartorch import InputError, find_targets
from sartorch.io.image import Image
from tests.helpers import table, write_tiff
from tests.scenes import LAND_COLUMNS, SHAPE, SHIPS, UTM, centres, coast, counts, sea

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

WATER = np.tile(100 * (np.arange(SHAPE[1]) >= LAND_COLUMNS), (SHAPE[0], 1)).astype(np.uint8)


def in_utm(path, left, top, right, bottom):
    """A layer with a box that is given in the scene's pixels."""
    box = shapely.box(500_000 + 10 * left, 5_700_000 - 10 * bottom, 500_000 + 10 * right, 5_700_000 - 10 * top)
    geopandas.GeoDataFrame(geometry=[box], crs=UTM["crs"]).to_file(path)
    return path


@pytest.fixture
def scene(tmp_path):
    return write_tiff(tmp_path / "scene.tif", coast(), **UTM)


def test_a_raster_or_polygons_mark_what_to_search(scene, tmp_path):
    water = write_tiff(tmp_path / "water.tif", WATER, **UTM)
    assert centres(find_targets(tmp_path, "cfar", aoi=water)) == SHIPS
    assert centres(find_targets(scene, "cfar", aoi=in_utm(tmp_path / "a.gpkg", 90, 0, 200, 999))) == SHIPS[:2]


@pytest.mark.parametrize(("west", "bounds"), [(-5.1, "-5,-1,-4.9,1"), (179.85, "179.95,-1,-179.95,1")])
def test_bounds_in_the_west_and_across_the_antimeridian(west, bounds, tmp_path, cli):
    write_tiff(tmp_path / "s.tif", coast(), crs="EPSG:4326", transform=(1e-3, 0, west, 0, -1e-3, 0))
    assert centres(table(cli("cfar", "s.tif", "--aoi", bounds).out)) == SHIPS[:2]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cfar", "ships"])
def test_little_else_is_read_and_the_targets_are_the_whole_scenes(model, tmp_path, monkeypatch):
    inside = [(1502, 1300), (1600, 1400)]  # the area's edge passes through the first
    scene = write_tiff(tmp_path / "s.tif", counts(sea([*inside, (1450, 1350), (99, 99)], shape=(2000, 2200))), **UTM)
    whole = [each for each in find_targets(scene, model).itertuples() if each.x > 1500]
    read = []
    stored = Image.stored
    monkeypatch.setattr(Image, "stored", lambda *given: read.append((pixels := stored(*given)).numel()) or pixels)
    outputs = {"report": tmp_path / "r.html", "picture": tmp_path / "p.png"}
    part = find_targets(scene, model, aoi=in_utm(tmp_path / "a.shp", 1501, 1250, 1700, 1450), **outputs)
    assert len(whole) == 2
    assert {(each.id, each.length_m, each.contrast_db) for each in part.itertuples()} == {
        (each.id, each.length_m, each.contrast_db) for each in whole
    }
    assert max(read) < 2000 * 2200 / 10


def test_a_scene_outside_is_skipped(scene, tmp_path, cli):
    said = cli("cfar", scene, "--aoi", "10,10,11,11", "-o", "a.gpkg", "--report", "a.html").err
    assert "scene.tif lies outside the area of interest, and is skipped" in said
    assert len(geopandas.read_file("a.gpkg")) == 0
    assert find_targets(scene, "cfar", aoi=(10, 10, 11, 11)).attrs["skipped"] == [str(scene)]
    (tmp_path / "ais.csv").write_text("mmsi,timestamp,lon,lat\n7,2024-01-01T05:50:00Z,3,51")
    assert "0 matched to AIS, 0 dark." in cli("cfar", scene, "--aoi", "10,10,11,11", "--ais", "ais.csv").err


def test_masks_add_up_and_a_buffer_widens_them_alone(scene, tmp_path, cli):
    write_tiff(tmp_path / "land.tif", 100 - WATER)
    in_utm(tmp_path / "port.geojson", 168, 80, 172, 90)
    in_utm(tmp_path / "aoi.gpkg", 0, 35, 999, 999)
    words = "cfar", scene, "--mask", "land.tif", "--mask", "port.geojson"
    assert centres(table(cli(*words).out)) == SHIPS
    assert centres(table(cli(*words, "--aoi", "aoi.gpkg", "--buffer", 300).out)) == [SHIPS[0], SHIPS[2]]


@pytest.mark.parametrize("aoi", ["1,2,3", "3,52,4,51", "500000,5600000,510000,5700000", (1, 2, 1, 3)])
def test_bounds_that_are_none(aoi, scene):
    with pytest.raises(InputError, match="--aoi"):
        find_targets(scene, "cfar", aoi=aoi)


def test_the_contrast_and_an_id_that_a_move_does_not_change(scene, tmp_path):
    found = find_targets(scene, "cfar", aoi=write_tiff(tmp_path / "water.tif", WATER))
    assert found.contrast_db.tolist() == pytest.approx([20.3] * 3, abs=0.4)  # over the median of 4.4 looks
    (tmp_path / "moved").mkdir()
    again = find_targets(scene.rename(tmp_path / "moved/scene.tif"), "cfar", tile=64)
    assert set(found.id) < set(again.id)
