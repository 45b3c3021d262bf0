"""What a notebook has gives what a file of the same content gives."""

import numpy as np
import pandas
import pytest
import torch

from sartorch import InputError, find_targets, match_targets, score_targets
from tests.helpers import write_npy, write_tiff
from tests.scenes import LAND_COLUMNS, SHAPE, SHIPS, UTM, centres, coast, counts, sea

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
xarray = pytest.importorskip("xarray")

LAND = np.indices(SHAPE)[1] < LAND_COLUMNS
EAST, NORTH = 500_005 + 10 * np.arange(SHAPE[1]), 5_699_995 - 10 * np.arange(SHAPE[0])
MEASURES = ["x", "y", "score", "lon", "lat", "length_m", "bearing", "contrast_db"]
TIME = "2024-01-01T05:50:00Z"


def labelled(values, *dims, **coords):
    """Return a ``DataArray`` on the grid of ``UTM``, as rioxarray makes it."""
    mapping = xarray.DataArray(0, attrs={"crs_wkt": geopandas.GeoSeries(crs=UTM["crs"]).crs.to_wkt()})
    return xarray.DataArray(values, {"y": NORTH, "x": EAST, "spatial_ref": mapping, **coords}, (*dims, "y", "x"))


def shore():
    return geopandas.GeoSeries([shapely.box(499_000, 5_690_000, 500_900, 5_710_000)], crs=UTM["crs"]).segmentize(500)


@pytest.fixture
def scene(tmp_path):
    return write_tiff(tmp_path / "20240101T055000.tif", coast(), **UTM)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, lambda each: torch.tensor(each)[None].requires_grad_()])
def test_an_array_or_a_tensor_is_a_scene_and_is_left_as_it_was(convert, tmp_path):
    values = np.sqrt(sea())
    values[:, :20] = -9999
    given = convert(values)
    found = find_targets(given, "cfar", resolution=10)
    expected = find_targets(write_npy(tmp_path / "a.npy", values), "cfar", resolution=10)
    assert isinstance(found, geopandas.GeoDataFrame)
    assert centres(found) == SHIPS
    assert found.drop(columns=["image", "id"]).equals(expected.drop(columns=["image", "id"]))
    assert given.flatten().tolist() == values.flatten().tolist()


def test_several_arrays_have_a_name_each(tmp_path):
    found = find_targets([counts(sea([ship])) for ship in SHIPS], "cfar", report=tmp_path / "a.html", picture=tmp_path)
    assert found.image.tolist() == ["array 0", "array 1", "array 2"]
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.parametrize("turn", [lambda each: each, lambda each: each.T, lambda each: each.expand_dims(band=[1])])
def test_a_data_array_brings_its_georeference(turn, scene):
    found, expected = (find_targets(each, "cfar") for each in (turn(labelled(coast())), scene))
    assert found.crs == "EPSG:4326"
    assert found[MEASURES].equals(expected[MEASURES])
    assert found.geometry.equals(expected.geometry)


def test_a_cut_or_flipped_data_array_and_coordinates_in_degrees_give_the_same_places(scene):
    expected = find_targets(scene, "cfar", mask=LAND).sort_values("lon")[["lon", "lat"]]
    nodes = geopandas.points_from_xy(*map(np.ravel, np.meshgrid(EAST, NORTH)), crs=UTM["crs"]).to_crs(4326)
    degrees = {name: (("row", "column"), each.reshape(SHAPE)) for name, each in (("lon", nodes.x), ("lat", nodes.y))}
    for array in (labelled(coast())[::-1], xarray.DataArray(coast(), degrees, ("row", "column"))):
        found = find_targets(array[:, 100:], "cfar").sort_values("lon")
        np.testing.assert_allclose(found[["lon", "lat"]], expected, atol=2e-7, rtol=0)


def test_a_cube_gives_dates_polarisations_and_nodata():
    values = np.array([[counts(sea([SHIPS[0], ship], seed=seed)) for seed in (0, 1)] for ship in SHIPS[1:]])
    values[..., 200:204, 50:54] = 5000
    days = np.array(["2024-01-01T05:50", "2024-01-13T05:50"], "datetime64[ns]")
    cube = labelled(values, "time", "band", time=days, band=["vv", "vh"]).assign_attrs(_FillValue=5000)
    found = find_targets(cube, "cfar").sort_values(["time", "x"])
    assert found.x.tolist() == [130, 170, 130, 230]
    assert found.time.tolist() == 2 * [TIME] + 2 * ["2024-01-13T05:50:00Z"]
    assert found.fixed.tolist() == [True, False, True, False]
    assert set(found.bands) == {"VV+VH"}


@pytest.mark.parametrize(
    "land",
    [
        lambda: LAND,
        lambda: torch.from_numpy(LAND),
        lambda: labelled(LAND)[::-1, :150],
        shore,
        lambda: shore().to_frame("outline"),
        lambda: shore().to_crs(4326)[0],
    ],
)
def test_masks_and_areas_in_memory(land, scene):
    assert centres(find_targets(scene, "cfar", mask=land())) == SHIPS
    assert centres(find_targets(scene, "cfar", aoi=land())) == [(30, 50), (50, 150)]


def test_bounds_as_an_array_and_paths_as_a_series(scene):
    assert len(find_targets(pandas.Series([scene]), "cfar", aoi=shore().to_crs(4326).total_bounds)) == 2


def test_frames_are_matched_and_keep_their_index(scene):
    found = find_targets(scene, "cfar", mask=LAND).set_index("id")
    places = [*found[["lon", "lat"]].to_numpy()[:2], found[["lon", "lat"]].mean()]
    reports = pandas.DataFrame(np.array(places), columns=["lon", "lat"]).assign(mmsi=[7, 8, 9], timestamp=TIME)
    layer = geopandas.GeoDataFrame(reports[["mmsi", "timestamp"]], geometry=shapely.points(places), crs=4326)
    plain = found[["lon", "lat"]].assign(time=pandas.Timestamp(TIME))
    for detections, ais in ((found.to_crs(3857), reports), (plain, layer.to_crs(UTM["crs"]))):
        matched = match_targets(detections, ais)
        assert matched.crs == "EPSG:4326"
        assert matched.index.equals(found.index)
        assert matched.mmsi[:2].tolist() == [7, 8]
    at_once = find_targets(scene, "cfar", mask=LAND, ais=reports.iloc[:2])
    assert at_once[at_once.dark].id.tolist() == [found.index[2]]
    assert len(pandas.concat([at_once, at_once])) == 6


@pytest.mark.slow
def test_an_empty_result_is_matched_and_scored(scene, tmp_path):
    found = find_targets(scene, "cfar", mask=LAND)
    for ending in ("csv", "geojson", "gpkg"):
        nothing = find_targets(scene, "cfar", threshold=99, output=tmp_path / f"nothing.{ending}")
        for given in (nothing, tmp_path / f"nothing.{ending}"):
            assert match_targets(given, found[["lon", "lat", "time"]].assign(mmsi=7)).empty
            assert score_targets(given, found).errors.error.tolist() == 3 * ["miss"]
            assert score_targets(found, given).metrics["false_alarms"] == 3


def test_arrays_frames_and_shapes_are_scored(scene):
    found = find_targets(scene, "cfar", mask=LAND)
    boxes = torch.tensor([[x - 2, y - 5, x + 2, y + 5] for x, y in SHIPS])
    points = shapely.multipoints(found[["lon", "lat"]].to_numpy())
    for detections, truth in [
        (found, boxes),
        (boxes.float(), np.array(SHIPS)),
        (found[["x", "y"]], pandas.DataFrame(SHIPS, columns=["x", "y"])),
        (found, points),
        (found.to_crs(3857), found.geometry),
    ]:
        assert score_targets(detections, truth).metrics["f1"] == 1
    errors = score_targets(found[1:], points).errors
    assert (errors.error.tolist(), errors.crs) == (["miss"], "EPSG:4326")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: find_targets(np.ones(9), "cfar"), "two dimensions"),
        (lambda: find_targets(pandas.DataFrame({"a": [1, 2]}), "cfar"), "not a DataFrame"),
        (lambda: find_targets(np.ones((9, 9, 9)), "cfar"), "shape"),
        (lambda: find_targets(labelled(coast())[:, [0, 1, 2, 99]], "cfar"), "not evenly spaced"),
        (lambda: find_targets(labelled(coast()), "cfar", mask=shore()[0]), "not degrees"),
        (lambda: find_targets(labelled(coast()), "cfar", aoi=shapely.Point(3, 51)), "no polygons"),
        (lambda: find_targets(coast(), "cfar", mask=pandas.DataFrame({"a": [1, 2]})), "mask must be"),
        (lambda: match_targets(np.array(SHIPS)), "place and a time"),
        (lambda: score_targets(np.ones((2, 3)), np.array(SHIPS)), "Cannot take"),
    ],
)
def test_what_cannot_be_used_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
