"""An analyst's whole round, as docs/analyst.md has it."""

import json

import numpy as np
import pandas
import pytest

from tests.helpers import write_tiff
from tests.scenes import UTM, counts, sea, utm_moved

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

SHAPE = (256, 256)


def write_scene(path, number):
    """Six ships, and six fish cages, which are square and which ``ships`` takes for ships. Return the ships' boxes."""
    cells = np.random.default_rng(number).permutation([(x, y) for x in range(32, 256, 64) for y in range(32, 256, 64)])
    power = sea(cells[:6], shape=SHAPE, seed=number)
    for x, y in cells[6:12]:
        power[y - 3 : y + 3, x - 3 : x + 3] = 0.3
    write_tiff(path, counts(power), **utm_moved(5000 * number))
    east, north = 500_000 + 5000 * number + 10 * cells[:6, 0], 5_700_000 - 10 * cells[:6, 1]
    return list(shapely.box(east - 20, north - 50, east + 20, north + 50))


@pytest.mark.slow
def test_detect_edit_score_fine_tune_and_score_better(cli, train, tmp_path):
    ships = [box for number in range(3) for box in write_scene(tmp_path / f"corrected/{number}.tif", number)]
    new_ships = [box for number in (3, 4) for box in write_scene(tmp_path / f"new/{number}.tif", number)]
    geopandas.GeoDataFrame(geometry=new_ships, crs=UTM["crs"]).to_file("truth.gpkg")

    def f1(model):
        cli("detect", model, "new", "-o", "found.gpkg")
        return json.loads(cli("score", "found.gpkg", "truth.gpkg").out)["f1"]

    cli("detect", "ships", "corrected", "-o", "corrected/ships.gpkg")
    layer = geopandas.read_file("corrected/ships.gpkg").to_crs(UTM["crs"])
    kept = layer[layer.intersects(shapely.MultiPolygon(ships))][1:]
    drawn = [box for box in ships if not kept.intersects(box).any()]
    pandas.concat([kept, geopandas.GeoDataFrame(geometry=drawn, crs=UTM["crs"])]).to_file("corrected/ships.gpkg")

    before = f1("ships")
    train(
        "experiment=dense",
        "data.root=corrected",
        "detector.start=ships",
        "trainer.max_epochs=2",
        "trainer.batch_size=8",
    )
    assert f1("run") > before + 0.1
