import numpy as np
import pandas
import pytest

from sartorch import InputError, find_targets
from sartorch.data import read_scenes
from tests.helpers import write_tiff
from tests.scenes import SHIPS, UTM, counts, place_of, sea, utm_moved, write_bands, write_safe, zipped

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
affinity = pytest.importorskip("shapely.affinity")

BOXES = [(x - 2, y - 5, x + 2, y + 5) for x, y in SHIPS]


def layer(shapes, east=0, **columns):
    """Of shapes in the pixels of a scene that lies so many metres east of ``UTM``'s."""
    on_map = [affinity.affine_transform(shape, [10, 0, 0, -10, 500_000 + east, 5_700_000]) for shape in shapes]
    return geopandas.GeoDataFrame(columns, geometry=on_map, crs=UTM["crs"])


def write_scene(path, east=0):
    return write_tiff(path, counts(sea()), **utm_moved(east))


def corners(scene):
    return np.array(sorted(scene.targets.boxes.tolist())).round(1).tolist()


@pytest.mark.parametrize(("name", "crs"), [("geojson", 4326), ("json", 3857), ("gpkg", 3035), ("shp", 32632)])
def test_a_layer_beside_each_scene_in_any_crs(name, crs, tmp_path):
    for count in (0, 2, 3):
        write_scene(tmp_path / f"s{count}.tif")
        shapes = layer([shapely.box(*box) for box in BOXES[:count]], Class=["ship"] * count).to_crs(crs)
        shapes.to_file(tmp_path / f"s{count}.{name}", driver="GeoJSON" if "json" in name else None)
    write_scene(tmp_path / "unlabelled.tif")
    scenes = read_scenes(tmp_path)
    assert [corners(scene) for scene in scenes] == [list(map(list, BOXES[:count])) for count in (0, 2, 3)]
    assert scenes.classes == ["ship"]
    assert not any(polygon for scene in scenes for polygon in scene.targets.polygons)


def test_one_layer_for_many_with_points_and_polygons(tmp_path):
    write_scene(tmp_path / "a.tif")
    write_scene(tmp_path / "b.tif", east=9000)
    hull = affinity.rotate(shapely.box(100, 98, 120, 102), 30)
    first = layer([hull, shapely.Point(50, 60)], label=["ship", "rig"], ignore=[False, True])
    second = layer([shapely.Point(50, 60)], east=9000, label=["ship"], length_m=[200])
    pandas.concat([first, second]).to_file(tmp_path / "project.gpkg", layer="targets")
    layer([shapely.LineString([(0, 0), (9, 9)])]).to_file(tmp_path / "project.gpkg", layer="roads")
    layer([shapely.box(0, 0, 90, 90)]).to_file(tmp_path / "land.geojson")
    layer([shapely.box(0, 0, 900, 900)]).to_file(tmp_path / "bay.geojson")
    a, b = read_scenes(tmp_path)
    [ship], [rig] = a.targets.polygons, a.ignored.boxes.tolist()
    assert shapely.Polygon(ship).symmetric_difference(hull).area < 0.5
    assert rig == pytest.approx((46, 56, 54, 64), abs=0.01)
    assert a.ignored.names == ["rig"]
    assert corners(b) == [[40, 50, 60, 70]]


@pytest.mark.slow
@pytest.mark.parametrize("sea_level", [False, True])
@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
def test_a_corrected_search_of_a_product_is_a_training_set(ending, sea_level, tmp_path):
    product = zipped(write_safe(tmp_path / "S1A.SAFE", {"VV": counts(sea()), "VH": counts(sea(seed=1))}, hill=200))
    (tmp_path / "set").mkdir()
    file = tmp_path / f"set/ships.{ending}"
    find_targets(product.rename(tmp_path / "set/S1A.zip"), "cfar", sea_level=sea_level, output=file)
    found = geopandas.read_file(file).sort_values("x")
    drawn = geopandas.GeoDataFrame(geometry=[shapely.box(*place_of(56, 204), *place_of(64, 196))], crs=4326)
    moved = found[1:2].set_geometry(found[1:2].translate(10 / 7000, 0))
    pandas.concat([found[:1], moved, drawn]).to_file(file)
    [scene] = read_scenes(tmp_path / "set")
    x = 80 if sea_level else 60  # at sea level, a place is 200 m further from the radar than on the hill
    np.testing.assert_allclose(corners(scene), [[x - 4, 196, x + 4, 204], BOXES[0], [178, 105, 182, 115]], atol=0.2)
    assert {box.label for box in scene.targets} == {"target"}


def test_shapes_keep_to_their_own_date(tmp_path, caplog):
    for day, ships in (("01", SHIPS[:1]), ("13", SHIPS[1:])):
        write_tiff(tmp_path / f"202401{day}T055000.tif", counts(sea(ships)), **UTM)
    find_targets(tmp_path, "cfar", output=tmp_path / "ships.gpkg")
    found = geopandas.read_file(tmp_path / "ships.gpkg")
    for kept in (found, found.drop(columns="image")):
        pandas.concat([kept, layer([shapely.Point(20, 20)]).to_crs(4326)]).to_file(tmp_path / "ships.gpkg")
        scenes = read_scenes(tmp_path)
        assert [(len(scene.targets), len(scene.ignored)) for scene in scenes] == [(1, 1), (2, 1)]
    assert "1 shapes lie in scenes of several dates" in caplog.text


@pytest.mark.parametrize(("time", "expected"), [("2024-01-02", [0, 1]), ("2024-01-02T00:00:00Z", [1, 0])])
def test_a_date_alone_is_not_its_midnight(time, expected, tmp_path):
    for name in ("20240101T235000", "20240102T170000"):
        write_scene(tmp_path / f"{name}.tif")
    shapes = layer([shapely.Point(20, 20)], time=[time]).to_crs(4326)
    (tmp_path / "ships.geojson").write_text(shapes.to_json())
    assert [len(scene.targets) for scene in read_scenes(tmp_path)] == expected


def counted(root):
    return [len(scene.targets) for scene in read_scenes(root)]


@pytest.mark.parametrize("names", [("20240101T055000", "20240113T055000"), ("before", "after")])
def test_the_shapes_of_a_scene_that_was_moved_away_label_no_other(names, tmp_path):
    for name, ships in zip(names, (SHIPS[:1], SHIPS[1:]), strict=True):
        write_tiff(tmp_path / f"{name}.tif", counts(sea(ships)), **UTM)
    find_targets(tmp_path, "cfar", output=tmp_path / "ships.gpkg")
    (tmp_path / f"{names[1]}.tif").unlink()
    write_scene(tmp_path / "never_searched.tif", east=9000)
    assert counted(tmp_path) == [1]


@pytest.mark.parametrize("bands", [("20240101T055000_VV", "20240113T055000_VV"), ("1_VV", "2_VV")])
def test_a_stacks_first_date_gets_its_own_shapes_alone(bands, tmp_path):
    write_bands(tmp_path / "a.tif", dict(zip(bands, map(counts, [sea(SHIPS[:1]), sea(SHIPS[1:])]), strict=True)), **UTM)
    find_targets(tmp_path, "cfar", output=tmp_path / "a.gpkg")
    assert counted(tmp_path) == [1]


@pytest.mark.parametrize("names", [("20240101T055000", "20240113T055000"), ("before", "after")])
def test_an_undated_layer_over_several_dates_is_refused_unless_its_targets_are_fixed(names, tmp_path):
    for seed, name in enumerate(names):
        write_tiff(tmp_path / f"{name}.tif", counts(sea(SHIPS[seed : seed + 1], seed=seed)), **UTM)
    points = layer(shapely.points(SHIPS[:2]))
    points.to_file(tmp_path / "ships.geojson")
    with pytest.raises(InputError, match="none says which date"):
        read_scenes(tmp_path)
    points.assign(fixed=True).to_file(tmp_path / "ships.geojson")
    assert counted(tmp_path) == [2, 2]


def test_overlapping_tiles_are_one_date(tmp_path):
    write_scene(tmp_path / "a.tif")
    write_tiff(tmp_path / "b.tif", counts(sea())[:, 127:], **utm_moved(1270))
    layer(shapely.points(SHIPS)).to_file(tmp_path / "ships.geojson")
    assert counted(tmp_path) == [3, 3]


def seen_in_training(root):
    [example] = read_scenes(root)._training_set()
    height, width = example.image.shape
    return np.concatenate(list(example.image.strips(range(height), range(width)))) > 0


@pytest.mark.parametrize("name", ["ships.gpkg", "ships.shp", "boxes.csv"])
@pytest.mark.parametrize("argument", ["aoi", "mask"])
def test_what_was_not_searched_is_not_learnt(argument, name, tmp_path):
    write_scene(tmp_path / "a.tif")
    region = layer([shapely.box(0, 0, 280, 150) if argument == "aoi" else shapely.box(-9, 150, 290, 250)])
    assert len(find_targets(tmp_path, "cfar", output=tmp_path / name, **{argument: region})) == 2
    seen = seen_in_training(tmp_path)
    assert seen[:140].all()
    assert not seen[150:].any()


def test_a_corrected_copy_counts_in_place_of_the_search_and_knows_what_that_left_out(tmp_path):
    write_scene(tmp_path / "a/a.tif")
    find_targets(tmp_path / "a", "cfar", aoi=layer([shapely.box(0, 0, 280, 150)]), output=tmp_path / "a/found.gpkg")
    corrected = geopandas.read_file(tmp_path / "a/found.gpkg")[:1]
    corrected.to_file(tmp_path / "a/corrected.geojson")
    assert counted(tmp_path / "a") == [1]
    assert not seen_in_training(tmp_path / "a")[150:].any()
    write_scene(tmp_path / "b/a.tif")
    corrected.to_file(tmp_path / "b/corrected.geojson")
    with pytest.raises(InputError, match="search of part of its scenes"):
        read_scenes(tmp_path / "b")


def test_a_box_across_the_antimeridian(tmp_path):
    write_tiff(tmp_path / "s.tif", counts(sea()), crs="EPSG:4326", transform=(1e-4, 0, 179.987, 0, -1e-4, 0))
    find_targets(tmp_path, "cfar", output=tmp_path / "ships.geojson")
    assert corners(read_scenes(tmp_path).scenes[0]) == list(map(list, BOXES))


def test_a_scene_with_no_georeference_and_a_label_file_as_an_output(tmp_path):
    write_tiff(tmp_path / "s.tif", counts(sea()))
    for ending in ("geojson", "shp"):
        layer([shapely.Point(5, 5)], label=["ship"]).to_file(tmp_path / f"s.{ending}")
        with pytest.raises(InputError, match="which this command reads"):
            find_targets(tmp_path, "cfar", output=tmp_path / f"s.{ending}")
    with pytest.raises(InputError, match="has no georeference"):
        read_scenes(tmp_path)


def test_a_layer_keeps_to_its_folder_and_doubts_are_named(tmp_path, caplog):
    for name, east in (("train/a", 0), ("train/empty", 9000), ("test/b", 0)):
        write_scene(tmp_path / f"{name}.tif", east)
    for name, count in (("train/found", 1), ("train/corrected", 2), ("test/ships", 3)):
        layer([shapely.box(*box) for box in BOXES[:count]]).to_file(tmp_path / f"{name}.gpkg")
    assert [(scene.split, len(scene.targets)) for scene in read_scenes(tmp_path)] == [
        ("test", 3),
        ("train", 2),
        ("train", 0),
    ]
    assert "a.tif has labels in both" in caplog.text
    assert "1 scenes have no shape" in caplog.text
