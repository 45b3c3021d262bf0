import json
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from sartorch import InputError, find_targets
from sartorch.io.atomic import cache_folder
from sartorch.io.geo.coastline import kept_coastline, start_unpacking
from sartorch.io.scene import Scene
from sartorch.survey.masks import Mask
from tests.helpers import write_png, write_tiff
from tests.scenes import LAND_COLUMNS, SHAPE, SHIPS, UTM, centres, coast

rasterio = pytest.importorskip("rasterio")
shapely = pytest.importorskip("shapely")
ogr = pytest.importorskip("pyogrio.raw")
warp = pytest.importorskip("rasterio.warp")
rasterize = pytest.importorskip("rasterio.features").rasterize
GroundControlPoint = pytest.importorskip("rasterio.control").GroundControlPoint
Affine = rasterio.Affine

LAND = np.tile(np.arange(SHAPE[1]) < LAND_COLUMNS, (SHAPE[0], 1)).astype(np.uint8)
SHORE = shapely.box(400_000, 5_600_000, 500_900, 5_800_000).segmentize(500)


def in_crs(shape, crs):
    return shapely.geometry.shape(warp.transform_geom(UTM["crs"], crs, shape))


def write_layer(path, shapes, crs, **options):
    ogr.write(path, shapely.to_wkb(shapes), [], [], crs=crs, geometry_type="Unknown", **options)


def shifted_grid(path):
    write_tiff(path, np.roll(LAND, 100, 1), crs=UTM["crs"], transform=Affine(10, 0, 499_000, 0, -10, 5_700_000))


def coarse_grid(path):
    write_tiff(
        path, LAND[::30, ::30].astype("i2"), crs=UTM["crs"], transform=Affine(300, 0, 500_000, 0, -300, 5_700_000)
    )


def other_crs(path):
    transform = Affine(2e-5, 0, 2.99, 0, -2e-5, 51.46)
    drawn = rasterize([in_crs(SHORE, "EPSG:4326")], (2000, 2000), transform=transform, dtype="uint8")
    write_tiff(path, drawn, crs="EPSG:4326", transform=transform)


def control_points(path):
    corners = [GroundControlPoint(x, y, 500_000 + 10 * x, 5_700_000 - 10 * y) for x in (0, 280) for y in (0, 240)]
    write_tiff(path, LAND.T, gcps=corners, crs=UTM["crs"])


def blue_sea(path):
    with rasterio.open(write_tiff(path, LAND, **UTM), "r+") as file:
        file.write_colormap(1, {0: (0, 0, 255, 255), 1: (0, 0, 0, 255)})


def painted(colours, indices):
    def write(path):
        picture = Image.fromarray(indices).convert("P")
        picture.putpalette(colours)
        picture.save(path)

    return write


def geojson(path):
    features = [{"type": "Feature", "geometry": each} for each in (None, in_crs(SHORE, "EPSG:4326").__geo_interface__)]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8-sig")


def older_geojson(path):
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}
    path.write_text(json.dumps(SHORE.__geo_interface__ | {"crs": crs}))


def two_layers(path):
    north, south = (shapely.clip_by_rect(SHORE, 0, edge, 1e6, edge + 1e5) for edge in (5_698_000, 5_599_000))
    write_layer(path, [north, shapely.Point(501_300, 5_699_600)], UTM["crs"], layer="north")
    write_layer(path, [in_crs(south, "EPSG:3857")], "EPSG:3857", layer="south")


def zipped_shapefile(path):
    write_layer(path.with_suffix(".shp"), [SHORE], UTM["crs"])
    with zipfile.ZipFile(path, "w") as archive:
        for ending in (".shp", ".shx", ".dbf", ".prj"):
            archive.write(path.with_suffix(ending), f"coast/land{ending}")


MASKS = {
    "shifted.tif": shifted_grid,
    "coarse.tif": coarse_grid,
    "degrees.tif": other_crs,
    "turned.tif": control_points,
    "palette.tif": blue_sea,
    "nodata.tif": lambda path: write_tiff(path, 255 * LAND, nodata=255, **UTM),
    "heights.tif": lambda path: write_tiff(path, np.where(LAND, 12, -32768).astype("i2"), nodata=-32768),
    "plain.png": lambda path: write_png(path, LAND),
    "blue.png": painted([0, 0, 255, 0, 160, 0], LAND),
    "white_first.png": painted([255, 255, 255, 0, 0, 0], 1 - LAND),
    "array.npy": lambda path: np.save(path, LAND > 0),
    "land.geojson": geojson,
    "older.json": older_geojson,
    "land.shp": lambda path: write_layer(path, [SHORE], UTM["crs"]),
    "land.gpkg": two_layers,
    "land.zip": zipped_shapefile,
}


def laid(scene, mask, buffer=0):
    with Scene([scene]) as opened_scene, ExitStack() as opened:
        return Mask(Path(mask), buffer, opened).over(opened_scene)[:, :].numpy()


@pytest.fixture
def scene(tmp_path):
    return write_tiff(tmp_path / "scene.tif", coast(), **UTM)


@pytest.mark.slow
@pytest.mark.parametrize("name", MASKS)
def test_every_kind_of_mask_covers_the_same_pixels(name, scene, tmp_path):
    MASKS[name](tmp_path / name)
    np.testing.assert_array_equal(laid(scene, tmp_path / name), LAND)
    np.testing.assert_array_equal(laid(scene, tmp_path / name, 205)[9], np.arange(280) < LAND_COLUMNS + 20)
    assert centres(find_targets(scene, "cfar", mask=tmp_path / name)) == SHIPS


def test_holes_and_outlines_that_cross_themselves(scene, tmp_path):
    bow_tie = shapely.Polygon([(501_000, 5_700_000), (502_000, 5_699_000), (502_000, 5_700_000), (501_000, 5_699_000)])
    lagoon = shapely.Point(500_400, 5_698_500).buffer(300)
    shapes = [SHORE - lagoon, bow_tie]
    write_layer(tmp_path / "a.gpkg", shapes, UTM["crs"])
    row, column = np.indices(SHAPE) + 0.5
    expected = shapely.contains_xy(
        shapely.union_all(shapely.make_valid(shapes)), 500_000 + 10 * column, 5_700_000 - 10 * row
    )
    assert (laid(scene, tmp_path / "a.gpkg") != expected).mean() < 0.004


def test_a_buffer_reaches_in_from_land_beyond_the_scene(scene, tmp_path):
    write_layer(tmp_path / "a.shp", [shapely.box(400_000, 5_600_000, 498_000, 5_800_000)], UTM["crs"])
    assert laid(scene, tmp_path / "a.shp", 3000).sum(1) == pytest.approx(100, abs=12)


@pytest.mark.parametrize("name", ["a.geojson", "a.tif"])
def test_masks_meet_a_scene_across_the_antimeridian(name, tmp_path):
    scene = write_tiff(tmp_path / "s.tif", coast(), crs="EPSG:4326", transform=Affine(1e-3, 0, 179.9, 0, -1e-3, 0))
    halves = shapely.MultiPolygon([shapely.box(179.95, -1, 180, 1), shapely.box(-180, -1, -179.95, 1)])
    (tmp_path / "a.geojson").write_text(shapely.to_geojson(halves))
    world = np.zeros((2, 7200), np.uint8)
    world[:, [0, -1]] = 1
    write_tiff(tmp_path / "a.tif", world, crs="EPSG:4326", transform=Affine(0.05, 0, -180, 0, -1, 1))
    assert laid(scene, tmp_path / name)[100].nonzero()[0].tolist() == list(range(50, 150))


@pytest.mark.slow
def test_the_worlds_land_holds_dover_and_calais_and_not_the_strait(tmp_path, monkeypatch):
    strait = Affine(0.003, 0, 1.2, 0, -0.0015, 51.2)
    land = laid(write_tiff(tmp_path / "s.tif", coast(), crs="EPSG:4326", transform=strait), "land")
    places = {(1.30, 51.14): True, (1.86, 50.93): True, (1.55, 51.03): False, (1.9, 51.1): False}
    assert {place: land[rasterio.transform.rowcol(strait, *place)] for place in places} == places
    [kept] = cache_folder().glob("coastline-*")
    monkeypatch.setattr("roaring_landmask.Shapes", None)  # the second time, it is not unpacked
    assert np.array_equal(laid(tmp_path / "s.tif", "land"), land)
    kept.unlink()


def test_the_coastline_is_unpacked_in_another_process_and_only_once(tmp_path, monkeypatch):
    pytest.importorskip("roaring_landmask")
    (tmp_path / "roaring_landmask.py").write_text(
        "class LandmaskProvider: Gshhg = 'land'\nclass Shapes: wkb = str.encode"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    start_unpacking()
    assert kept_coastline().read_bytes() == b"land"
    monkeypatch.setattr("subprocess.Popen", None)
    start_unpacking()


def test_what_a_mask_cannot_do_is_said(scene, tmp_path, caplog):
    plain = write_tiff(tmp_path / "plain.tif", coast())
    geojson(tmp_path / "land.geojson")
    mask = write_png(tmp_path / "land.png", LAND)
    with pytest.raises(InputError, match=r"plain.tif has no georeference"):
        find_targets(plain, "cfar", mask=tmp_path / "land.geojson")
    with pytest.raises(InputError, match="Give --resolution"):
        find_targets(plain, "cfar", mask=mask, buffer=500)
    assert centres(find_targets(plain, "cfar", mask=mask, buffer=500, resolution=10)) == SHIPS[1:]
    for content, message in [
        (shapely.to_geojson(SHORE), "not degrees"),
        (shapely.to_geojson(shapely.Point(3, 51)), "no polygons"),
        ("[]", "not GeoJSON"),
        ("<OGRVRTDataSource/>", "not valid GeoJSON"),
        ('{"type": "Polygon",\n"coordinates": [[3, 51] [4, 51]]}', "line 2.*Correct that"),
        ('{"type": "FeatureCollection"}', "has no 'features'"),
        ('{"type": "Polygon", "coordinates": [[[3, 51], [4, "n/a"], [4, 52], [3, 51]]]}', "n/a.*Correct that"),
    ]:
        (tmp_path / "bad.geojson").write_text(content)
        with pytest.raises(InputError, match=f"bad.geojson.*{message}"):
            find_targets(scene, "cfar", mask=tmp_path / "bad.geojson")
    (tmp_path / "far.geojson").write_text(shapely.to_geojson(shapely.box(100, 0, 101, 1)))
    find_targets(scene, "cfar", mask=tmp_path / "far.geojson")
    assert "leaves out nothing" in caplog.text
