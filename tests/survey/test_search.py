import pytest
from rasterio.transform import Affine

from sartorch.detect import Prescreener
from sartorch.survey.findings import as_csv
from sartorch.survey.search import Search, scene_files
from tests.helpers import rayleigh, table, write_png, write_tiff

PLACED = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, 10, 0, -0.001, 50)}


def write_scene(path, **profile):
    image = rayleigh(100, 120)
    image[50:54, 30:36] = 40
    return write_tiff(path, image.numpy(), **profile)


def test_scenes_are_searched_and_located_without_a_word(tmp_path, capsys, caplog):
    plain = write_scene(tmp_path / "plain.tif")
    placed = write_scene(tmp_path / "placed.tif", **PLACED)
    broken = tmp_path / "broken.tif"
    broken.write_bytes(b"II*\0")
    seen = []
    scenes = Search(Prescreener()).run([plain, broken, placed], lambda image, found: seen.append(image.path))
    assert [scene.name for scene in scenes] == [str(plain), str(placed)]
    assert seen == [plain, placed]
    [finding] = scenes[1].findings
    assert (finding.x, finding.y) == (33, 52)
    assert (finding.lon, finding.lat) == pytest.approx((10.033, 49.948))
    assert finding.outline == [[10.03, 49.95], [10.036, 49.95], [10.036, 49.946], [10.03, 49.946]]
    assert [row["lon"] for row in table(as_csv(scenes).decode())] == ["", "10.033"]
    assert "broken.tif" in caplog.text
    assert tuple(capsys.readouterr()) == ("", "")


def test_a_georeferenced_scene_with_nothing_in_it_keeps_its_columns(tmp_path):
    empty = write_tiff(tmp_path / "sea.tif", rayleigh(100, 120).numpy(), **PLACED)
    assert as_csv(Search(Prescreener()).run([empty])) == b"image,x,y,xmin,ymin,xmax,ymax,score,label,lon,lat\n"


def test_the_mask_is_not_a_scene(tmp_path):
    scene = write_scene(tmp_path / "scene.tif")
    mask = write_png(tmp_path / "land.png")
    assert scene_files([str(tmp_path)], str(mask)) == [scene]
