import shutil
import zipfile

import numpy as np
import pytest

from benchmarks.orbit import Orbit, on_ellipsoid
from sartorch import InputError, find_targets
from sartorch.io import open_image, read_image
from sartorch.io.formats import gdal
from sartorch.io.geo.frames import rows_of
from tests.helpers import write_tiff
from tests.scenes import SHAPE, SHIPS, calibration_factors, centres, counts, place_of, sea, write_safe, zipped

rasterio = pytest.importorskip("rasterio")
GroundControlPoint = pytest.importorskip("rasterio.control").GroundControlPoint
inflating = pytest.importorskip("sartorch.io.formats.inflating")

IMAGES = {"VH": counts(sea(level=0.002, ship=0.3, seed=1)), "VV": counts(sea(SHIPS[:2]))}
FORMS = {
    "folder": lambda root: root,
    "manifest": lambda root: root / "manifest.safe",
    "folder above": lambda root: root.parent,
    "stored": lambda root: zipped(root, zipfile.ZIP_STORED),
    "deflated": zipped,
}


@pytest.fixture
def product(tmp_path):
    return write_safe(tmp_path / "my data/S1A_IW_GRDH_1SDV.SAFE", IMAGES)


@pytest.mark.parametrize("form", FORMS)
def test_a_product_is_one_scene_with_each_ship_once(form, product):
    found = find_targets(FORMS[form](product), "cfar")
    assert len(found.attrs["scenes"]) == 1
    assert centres(found) == SHIPS
    assert {each.x: each.bands for each in found.itertuples()} == {130: "VV+VH", 170: "VV+VH", 230: "VH"}
    for each in found.itertuples():
        assert (each.lon, each.lat) == pytest.approx(place_of(each.x, each.y), abs=1e-6)
        assert each.time == "2021-12-23T05:11:22Z"
        assert (each.length_m, each.width_m) == pytest.approx((101, 40), abs=0.5)


def test_a_band_is_calibrated_in_any_window(product):
    with open_image(zipped(product), band="vh") as image:
        expected = IMAGES["VH"] / calibration_factors(SHAPE)
        np.testing.assert_allclose(image[90:130, 30:], expected[90:130, 30:], rtol=1e-5)
        assert image.metadata["resolution"] == (10, 10)
    with pytest.raises(InputError, match=r"HH is not in it. Give one of VV, VH"):
        open_image(product, band="HH")


@pytest.mark.parametrize(
    ("layout", "is_plain"),
    [({}, True), ({"endianness": "big"}, True), ({"compress": "lzw"}, False), ({"tiled": True}, False)],
)
def test_windows_of_a_zip_in_any_order_are_those_of_the_folder(layout, is_plain, product, monkeypatch):
    write_tiff(next(product.glob("measurement/*-vv-*")), IMAGES["VV"], **layout)
    monkeypatch.setattr(inflating, "_CHUNK_BYTES", 7 * 2 * SHAPE[1])
    whole = read_image(product)
    if is_plain:
        monkeypatch.setattr(gdal, "read_stored", None)
    with open_image(zipped(product)) as image:
        for window in (np.s_[100:130, 5:90], np.s_[3:4, :], np.s_[:, 9:11]):
            np.testing.assert_array_equal(image[window], whole[window])


def test_a_wrong_checksum_in_a_zip_is_refused(product):
    path = zipped(product)
    with zipfile.ZipFile(path) as archive:
        [checksum] = (each.CRC for each in archive.infolist() if each.filename.endswith("-vv-001.tiff"))
    path.write_bytes(path.read_bytes().replace(checksum.to_bytes(4, "little"), b"oops"))
    with pytest.raises(InputError, match="damaged"):
        read_image(path)


def test_the_border_has_no_data(tmp_path):
    image = IMAGES["VV"].copy()
    image[:, :9] = 0
    assert read_image(write_safe(tmp_path / "a", {"VV": image})).isnan().sum() == 9 * len(image)


def test_missing_parts_are_named_and_the_rest_is_used(product, caplog):
    shutil.rmtree(product / "annotation")
    next(product.glob("measurement/*-vh-*")).unlink()
    corners = [GroundControlPoint(y, x, *place_of(x, y)) for x in (0, 280) for y in (0, 240)]
    write_tiff(next(product.glob("measurement/*")), IMAGES["VV"], gcps=corners, crs="EPSG:4326")
    found = find_targets(product, "cfar")
    assert centres(found) == SHIPS[:2]
    assert (found.lon[0], found.lat[0]) == pytest.approx(place_of(found.x[0], found.y[0]))
    assert "VH image is missing" in caplog.text
    assert "no calibration" in caplog.text


def test_what_cannot_be_searched_is_refused_with_a_remedy(product, tmp_path):
    with pytest.raises(InputError, match=r"SLC.*Download the GRD.*Deburst"):
        open_image(zipped(write_safe(tmp_path / "slc.SAFE", IMAGES, "slc")))
    with pytest.raises(InputError, match=r"a zip archive\. Unpack"):
        open_image(zipped(product / "preview"))
    whole = zipped(product)
    whole.write_bytes(whole.read_bytes()[:9000])
    with pytest.raises(InputError, match="truncated"):
        open_image(whole)
    next(product.glob("annotation/calibration/*-vv-*")).write_text("<calibration>")
    with pytest.raises(InputError, match=r"calibration-s1a.*damaged"):
        read_image(product)


def test_info_shows_a_product_and_no_classes(product, cli):
    assert "2 (VV, VH)" in cli("info", product).out
    assert "class" not in cli("info", product.parent).out


def test_sea_level_lies_nearer_to_the_radar_than_a_hill(tmp_path):
    hilly = write_safe(tmp_path / "a.SAFE", {"VV": counts(sea(SHIPS[:1]))}, hill=500)
    [on_hill], [at_sea] = (find_targets(hilly, "cfar", sea_level=choice).itertuples() for choice in (False, True))
    assert np.linalg.norm(
        on_ellipsoid(on_hill.lon, on_hill.lat) - on_ellipsoid(at_sea.lon, at_sea.lat)
    ) == pytest.approx(500, abs=1)
    assert at_sea.lon < on_hill.lon


def test_an_image_that_was_cut_is_placed_by_its_own_georeference(tmp_path):
    product = write_safe(tmp_path / "a.SAFE", {"VV": counts(sea())})
    west, north = place_of(100, 20)
    grid = {"crs": "EPSG:4326", "transform": (1 / 7000, 0, west, 0, -1 / 11000, north)}
    write_tiff(next(product.glob("measurement/*")), counts(sea(SHIPS[:1]))[20:, 100:], **grid)
    [ship] = find_targets(product, "cfar").itertuples()
    assert (ship.lon, ship.lat) == pytest.approx(place_of(*SHIPS[0]), abs=1e-6)


def test_a_model_of_ships_locates_at_sea_level_unless_told_not_to(tmp_path):
    hilly = write_safe(tmp_path / "a.SAFE", {"VV": counts(sea(SHIPS[:1]))}, hill=500)
    usual, at_sea, on_hill = (find_targets(hilly, "ships", sea_level=each).lon[0] for each in (None, True, False))
    assert usual == at_sea < on_hill


def test_ghosts_lie_where_each_sub_swath_has_them(tmp_path):
    """The source in the right half is masked, as a town would be. Two could have theirs beyond the image's edge."""
    power = sea([(50, 100), (220, 100)], ship=300)
    faint = {(50, 160): True, (50, 20): None, (220, 20): True, (220, 160): None, (130, 130): False}
    for x, y in faint:
        power[y - 5 : y + 5, x - 2 : x + 2] = 1
    mask = np.zeros(SHAPE, np.uint8)
    mask[90:110, 200:240] = 1
    found = find_targets(
        write_safe(tmp_path / "a", {"VV": counts(power)}), "cfar", mask=write_tiff(tmp_path / "m.tif", mask)
    )
    assert {(row["x"], row["y"]): row["ghost"] for row in rows_of(found)} == faint | {(50, 100): False}


@pytest.fixture
def real_product(real_data):
    [product] = (real_data / "products").glob("*.SAFE")
    return product


@pytest.mark.slow
def test_calibration_equals_xarray_sentinels(real_product, tmp_path):
    import xarray_sentinel

    product = shutil.copytree(real_product, tmp_path / real_product.name, copy_function=shutil.copyfile)
    rows, columns = slice(8000, 8040), slice(17000, 19000)
    profile = {"height": 16705, "width": 26102, "count": 1, "dtype": "uint16", "sparse_ok": True}
    with rasterio.open(next(product.glob("measurement/*")), "w", **profile) as file:
        file.write(counts(sea([], shape=(40, 2000))), 1, window=((8000, 8040), (17000, 19000)))
    stored = xarray_sentinel.open_sentinel1_dataset(product, group="IW/VV").measurement[rows, columns]
    table = xarray_sentinel.open_sentinel1_dataset(product, group="IW/VV/calibration").sigmaNought
    with open_image(product) as image:
        np.testing.assert_allclose(
            image[rows, columns] ** 2, xarray_sentinel.calibrate_intensity(stored, table), rtol=1e-5
        )


def test_real_positions_agree_with_the_grid_and_the_orbit(real_product):
    orbit = Orbit(next(real_product.glob("annotation/*.xml")))
    fields = ("pixel", "line", "longitude", "latitude")
    nodes = np.array(
        [[float(point.findtext(name)) for name in fields] for point in orbit.root.iter("geolocationGridPoint")]
    )
    x, y = nodes[:, :2].T + 0.5
    with open_image(real_product) as image:
        np.testing.assert_allclose(np.stack(image.source.locate(x, y), 1), nodes[:, 2:], atol=1e-7)
        at_sea = np.stack(image.source.locate_at_sea(x, y), 1)
        _, ghost_lines = image.source.ghost_offset(x, y)
    gaps = [
        np.linalg.norm(on_ellipsoid(*ours) - on_ellipsoid(*orbit.locate(*at)))
        for ours, *at in zip(at_sea, x, y, strict=True)
    ]
    assert max(gaps) < 10  # where the terrain is up to 1845 m high
    speed = np.linalg.norm(orbit.path(0, 1))
    near_range = 0.5 * 299_792_458 * 5.332632e-3
    assert 10 * ghost_lines[0] == pytest.approx(0.05547 * near_range * 1717.13 / (2 * speed), rel=0.02)
