import numpy as np
import pytest

import sartorch
from sartorch.data import simulate_chips
from tests.helpers import write_png


@pytest.fixture(scope="session")
def few_chips():
    """Eight simulated chips of each of three classes."""
    return list(simulate_chips(4, size=64).where(lambda chip: chip.label in ("tank", "truck", "dozer")))


@pytest.fixture
def pool(few_chips, tmp_path):
    """A flat folder of 00.png to 23.png, with no label."""
    for number, chip in enumerate(few_chips):
        write_png(tmp_path / f"my pool, [é]/{number:02}.png", (chip.image * 80).clamp(0, 255))
    return tmp_path / "my pool, [é]"


@pytest.fixture
def search(tmp_path):
    """Searches a sea of 10 m pixels with six ships into a file of this name."""

    def into(name, georeferenced=True):
        sea = np.random.default_rng(0).gamma(4, 1 / 4, (400, 600)).astype("float32") ** 0.5
        for left in range(40, 520, 80):
            sea[200:206, left : left + 14] = 12
        scene = tmp_path / ("sea.tif" if georeferenced else "sea.npy")
        if georeferenced:
            rasterio = pytest.importorskip("rasterio")
            place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)}
            with rasterio.open(scene, "w", "GTiff", 600, 400, 1, dtype="float32", **place) as file:
                file.write(sea, 1)
        else:
            np.save(scene, sea)
        assert len(sartorch.find_targets(scene, "cfar", output=tmp_path / name, scale="amplitude")) == 6
        return tmp_path / name

    return into
