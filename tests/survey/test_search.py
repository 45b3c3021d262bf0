import os

import numpy as np
import pandas
import pytest

import sartorch
from sartorch import InputError, find_targets
from sartorch.detect import Prescreener, SceneCFAR
from sartorch.survey.search import Search
from tests.helpers import hulls, rayleigh, table, torchrun, write_npy, write_png, write_tiff
from tests.scenes import SHIPS, UTM, centres, counts, sea

PLACED = {"crs": "EPSG:4326", "transform": (0.001, 0, 10, 0, -0.001, 50)}
HEADER = "image,x,y,xmin,ymin,xmax,ymax,score,label,lon,lat,length,width,heading,length_m,width_m,bearing,ghost"


def one_target():
    image = rayleigh(100, 120)
    image[50:54, 30:36] = 40
    return image.numpy()


def test_scenes_are_searched_and_located_without_a_word(tmp_path, capsys):
    plain = write_tiff(tmp_path / "plain.tif", one_target())
    placed = write_tiff(tmp_path / "placed.tif", one_target(), **PLACED)
    broken = tmp_path / "broken.tif"
    broken.write_bytes(b"II*\0")
    found = find_targets([plain, broken, placed], Prescreener(), output=tmp_path / "a.csv")
    assert found.attrs["scenes"] == [str(plain), str(placed)]
    assert "damaged" in found.attrs["failed"][str(broken)]
    assert (found.x[1], found.y[1]) == (33, 52)
    assert (found.lon[1], found.lat[1]) == pytest.approx((10.033, 49.948))
    assert found.geometry[1].exterior.coords[:4] == [(10.03, 49.946), (10.036, 49.946), (10.036, 49.95), (10.03, 49.95)]
    assert found.geometry[0] is None
    assert found.crs == "EPSG:4326"
    assert [row["lon"] for row in table((tmp_path / "a.csv").read_text())] == ["", "10.033"]
    assert capsys.readouterr().out == ""
    with pytest.raises(InputError, match=r"plain.tif has no georeference"):
        find_targets(plain, Prescreener(), output=tmp_path / "a.gpkg")
    with pytest.raises(InputError, match=r"broken.tif"):
        find_targets(broken)


def test_the_mask_is_not_a_scene(tmp_path):
    scene = write_npy(tmp_path / "scene.npy", one_target())
    mask = write_png(tmp_path / "land.png", np.eye(100, 120))
    assert find_targets(tmp_path, "cfar", mask=mask).attrs["scenes"] == [str(scene)]


@pytest.mark.parametrize(
    "grid",
    [
        {"crs": "EPSG:4326", "transform": (1e-4, 0, 10, 0, -1e-4, 60)},  # twice as high as wide on the ground
        {"crs": "EPSG:3413", "transform": (7, 0, 1e6, 0, -7, -5e5)},  # north is far from up
        {"crs": "EPSG:32631", "transform": (0, -8, 7e5, -8, 0, 6e6)},  # mirrored
    ],
)
def test_lengths_and_bearings_are_those_on_the_ground(grid, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    warp = pytest.importorskip("rasterio.warp")
    pyproj = pytest.importorskip("pyproj")
    [image] = hulls([60], 200, 4, degrees=-30, gain=300)
    [ship] = find_targets(write_tiff(tmp_path / "a.tif", image.numpy(), **grid), Prescreener(), tile=512).itertuples()
    turn = np.radians(ship.heading)
    ends = np.array([[ship.x], [ship.y]]) + np.outer([np.sin(turn), -np.cos(turn)], [-0.5, 0.5]) * ship.length
    lon, lat = warp.transform(
        grid["crs"], "EPSG:4326", *rasterio.transform.xy(rasterio.Affine(*grid["transform"]), *ends[::-1], offset="ul")
    )
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])
    assert ship.length_m == pytest.approx(metres, rel=0.01)
    assert ship.bearing == pytest.approx(bearing % 180, abs=0.5)


@pytest.mark.parametrize("name", ["a b.geojson", "ships.gpkg", "ships.shp", "SHIPS.SHP", "ships.kml"])
def test_every_map_format_reads_back(name, tmp_path, cli):
    geopandas = pytest.importorskip("geopandas")
    scene = write_tiff(tmp_path / "é & <b>.tif", counts(sea()), **UTM)
    expected = find_targets(scene, "cfar")
    cli("cfar", scene, "-o", name)
    written = geopandas.read_file(tmp_path / name)
    assert written.crs == "EPSG:4326"
    assert written.geometry.force_2d().normalize().geom_equals_exact(expected.normalize(), 1e-7).all()
    assert written.image.tolist() == 3 * [str(scene)]
    assert written.length_m.astype(float).tolist() == expected.length_m.tolist()
    cli("cfar", scene, "-o", name, "--threshold", 99)
    assert (
        "Polygon" not in (tmp_path / name).read_text()
        if name.endswith("kml")
        else geopandas.read_file(tmp_path / name).empty
    )


@pytest.mark.parametrize("name", ["a.csv", "a.geojson", "a.gpkg", "a.shp", "a.kml"])
def test_a_round_target_has_no_heading_in_any_format(name, tmp_path, cli):
    geopandas = pytest.importorskip("geopandas")
    power = sea(SHIPS[:1])
    power[150:156, 200:206] = 1
    cli("cfar", write_tiff(tmp_path / "a.tif", counts(power), **UTM), "-o", name, "--report", "a.html")
    written = geopandas.read_file(tmp_path / name).sort_values("x")
    for column in ("heading", "bearing"):
        assert pandas.to_numeric(written[column]).isna().tolist() == [False, True]
    assert ">nan<" not in (tmp_path / "a.html").read_text().lower()


@pytest.mark.parametrize("command", [("cfar",), ("detect", "ships")])
def test_lengths_are_limited_in_metres(command, tmp_path, cli):
    power = sea(SHIPS[:1])
    power[150:154, 180:210] = 1

    def found(*words, **profile):
        scene = write_tiff(tmp_path / "a.tif", counts(power), **profile)
        return sorted(round(float(row["x"]), -1) for row in table(cli(*command, scene, *words).out))

    assert found(**UTM) in ([130, 190], [130, 200])
    assert found("--max-length", 200, **UTM) == [130]
    assert found("--min-length", 200, **UTM) in ([190], [200])
    assert found("--max-length", 20, "--resolution", 1) == [130]
    assert "Give --resolution" in cli(*command, "a.tif", "--min-length", 5, status=2).err
    assert "Swap them" in cli(*command, "a.tif", "--min-length", 9, "--max-length", 5, status=2).err


def test_no_ship_is_a_kilometre_long_unless_the_user_says_so(tmp_path):
    scene = write_npy(tmp_path / "a.npy", hulls([100], 300, 14, degrees=30)[0].numpy())
    ships = sartorch.load("ships")
    assert len(find_targets(scene, ships)) == len(find_targets(scene, ships, resolution=3)) == 1
    assert len(find_targets(scene, ships, resolution=10, max_length=2000)) == 1
    assert len(find_targets(scene, ships, resolution=10)) == 0


def test_exhaustive_looks_past_the_gate_and_leaves_the_model_as_it_was(tmp_path, cli):
    scene = write_npy(tmp_path / "a.npy", counts(sea(shape=(1030, 1030))))
    shut = sartorch.load("ships")
    shut.gate.threshold.fill_(1e9)
    assert len(find_targets(scene, shut, exhaustive=True)) == 3
    sartorch.save(shut, tmp_path / "shut")
    assert len(table(cli("detect", "shut", scene).out)) == 0
    assert len(table(cli("detect", "shut", scene, "--exhaustive").out)) == 3


def test_a_scene_with_nothing_in_it_keeps_its_columns(tmp_path, cli):
    assert (
        cli("cfar", write_tiff(tmp_path / "sea.tif", rayleigh(100, 120).numpy(), **PLACED)).out
        == f"{HEADER},id,contrast_db\n"
    )


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg"])
def test_a_box_is_cut_at_the_antimeridian(name, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapely = pytest.importorskip("shapely")
    scene = write_tiff(tmp_path / "a.tif", counts(sea()), crs="EPSG:4326", transform=(1e-4, 0, 179.9829, 0, -1e-4, 0))
    find_targets(scene, "cfar", output=tmp_path / name)
    shapes = geopandas.read_file(tmp_path / name).sort_values("x").geometry.array
    assert shapely.get_num_geometries(shapes).tolist() == [1, 2, 1]
    assert shapely.area(shapes) == pytest.approx(40e-8)
    assert shapely.total_bounds(shapes)[::2].tolist() == [-180, 180]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "a.xlsx"], "ending is unknown"),
        (["--report", "a.npy"], "which this command reads"),
        (["-o", "a.csv", "--report", "a.csv"], "writes a.csv too"),
        (["--buffer", "100"], "Give --mask"),
        (["--mask", "none.shp"], "none.shp"),
        (["--ghost-offset", "far"], "5200"),
        (["--guard", "40"], "odd"),
    ],
)
def test_faults_are_found_before_any_work(words, message, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(Search, "_search", lambda *_: pytest.fail("a scene was searched"))
    assert message in cli("cfar", write_npy(tmp_path / "a.npy", one_target()), *words, status=2).err


@pytest.fixture
def many(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "scenes").mkdir()
    return [write_npy(tmp_path / f"scenes/{index}.npy", counts(sea([ship]))) for index, ship in enumerate(SHIPS)]


def test_located_scenes_come_back_from_the_journal_as_they_were(tmp_path, caplog):
    for day, ships in enumerate([SHIPS, SHIPS[:1], []], 1):
        write_tiff(tmp_path / f"scenes/2024-01-0{day}.tif", counts(sea(ships)), **UTM)
    caplog.set_level("INFO", "sartorch")
    first, second = (find_targets(tmp_path / "scenes", "cfar", output=tmp_path / "a.csv") for _ in range(2))
    assert "3 scenes were finished before" in caplog.text
    assert first.fixed.sum() == 2
    assert second.equals(first)


@pytest.mark.parametrize("output", [["-o", "a.csv", "--report", "a.html"], []])
def test_a_stopped_search_goes_on_where_it_was(output, many, cli, tmp_path, monkeypatch):
    searched = []
    search = Search._search

    def stopping(self, where, *rest):
        searched.append(where.files[0].name)
        if searched == ["0.npy", "1.npy", "2.npy"]:
            raise KeyboardInterrupt
        return search(self, where, *rest)

    monkeypatch.setattr(Search, "_search", stopping)
    cli("cfar", "scenes", *output, status=130)
    write_npy(many[0], counts(sea([(20, 20)])))
    os.utime(many[0], (0, 0))
    resumed = cli("cfar", "scenes", *output).out or (tmp_path / "a.csv").read_text()
    assert searched[3:] == ["0.npy", "2.npy"]
    assert centres(table(resumed)) == [(20, 20), *SHIPS[1:]]
    assert resumed == cli("cfar", "scenes").out
    assert len(list(tmp_path.rglob("*.scene"))) == (3 if output else 0)


def test_other_settings_do_not_take_what_was_kept(many, cli):
    for words in (
        ["cfar", "--pfa", 0.001],
        ["cfar", "--threshold", 3],
        ["cfar", "--report", "a.html"],
        ["detect", "ships"],
    ):
        cli("cfar", "scenes", "-o", "a.csv")
        assert "3 scenes were finished before" in cli("cfar", "scenes", "-o", "a.csv", "--tile", 64).err
        assert "finished before" not in cli(*words, "scenes", "-o", "a.csv").err


def test_a_scene_that_is_added_to_a_finished_folder_is_searched_alone(tmp_path, monkeypatch):
    searched = []
    search = Search._search
    monkeypatch.setattr(Search, "_search", lambda *given: searched.append(given[1].files[0].stem) or search(*given))
    folder = tmp_path / "scenes"
    outputs = {"output": folder / "a.gpkg", "report": tmp_path / "a.html", "picture": tmp_path / "pictures"}
    results = []
    for day, ships in enumerate([SHIPS, SHIPS[:2], SHIPS[:1]], 1):
        write_tiff(folder / f"2024-01-0{day}.tif", counts(sea(ships)), **UTM)
        results.append(find_targets(folder, "cfar", **outputs))
    assert searched == ["2024-01-01", "2024-01-02", "2024-01-03"]
    assert results[2].object_id[:5].equals(results[1].object_id)
    assert results[2].equals(find_targets(folder, "cfar"))

    searched.clear()
    (folder / "2024-01-03.tif").unlink()
    min(outputs["picture"].iterdir()).unlink()
    assert find_targets(folder, "cfar", **outputs).equals(results[1])
    assert searched == ["2024-01-01"]
    assert len(list((folder / ".a.gpkg.scenes").iterdir())) == 2


def test_nothing_is_kept_of_a_finished_search_by_a_class_of_the_users(many, tmp_path):
    class Own(SceneCFAR):
        pass

    find_targets(many, Own(), output=tmp_path / "a.csv")
    assert not list(tmp_path.rglob("*.scene"))


SLOW_WORKER = """
import datetime, functools, os, sys, time
import torch.distributed as dist
import sartorch
from sartorch.survey.search import Search

dist.init_process_group("gloo")
dist.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=0.5))
search = Search._search
Search._search = lambda *given: time.sleep(3 * dist.get_rank()) or search(*given)
assert len(sartorch.find_targets("scenes", "cfar", output="a.csv")) == 3
dist.destroy_process_group()
"""


@pytest.mark.slow
@pytest.mark.usefixtures("workers_end_cleanly")
def test_workers_may_finish_further_apart_than_the_groups_timeout(many, tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_WORKER)
    torchrun("slow.py", cwd=tmp_path)
    assert centres(table((tmp_path / "a.csv").read_text())) == SHIPS
