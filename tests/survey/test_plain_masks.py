"""Masks over scenes that are not on the map."""

from contextlib import ExitStack

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import distance_transform_edt

from sartorch import find_targets
from sartorch.detect import Prescreener
from sartorch.io.formats import picture
from sartorch.io.mask_image import MaskImage
from sartorch.survey.bitmask import rasterise
from tests.helpers import write_npy
from tests.scenes import LAND_COLUMNS, SHAPE, SHIPS, centres, coast, counts, sea

LAND = np.tile(np.arange(SHAPE[1]) < LAND_COLUMNS, (SHAPE[0], 1)).astype(np.uint8)


def painted(colours, indices):
    image = Image.fromarray(indices).convert("P")
    image.putpalette(colours)
    return image


def channels(*each):
    return Image.fromarray(np.dstack(np.broadcast_arrays(*each)).astype(np.uint8))


PICTURES = {
    "grey": Image.fromarray(LAND),
    "one bit": Image.fromarray(LAND > 0),
    "colour": channels(0, 0, LAND),
    "blue sea": painted([0, 0, 255, 0, 160, 0], LAND),
    "white first": painted([255, 255, 255, 0, 0, 0], 1 - LAND),
}
FILES = {f"{name}{ending}": image for name, image in PICTURES.items() for ending in (".png", ".bmp")} | {
    "deep.png": Image.fromarray(256 * LAND.astype(np.uint16)),
    "grey and alpha.png": channels(9, LAND),
    "colour and alpha.png": channels(9, 0, 0, LAND),
}


def marks(path):
    with ExitStack() as opened:
        return MaskImage(path, opened).marks(*(slice(0, side) for side in SHAPE))


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_picture_covers_the_same_pixels(name, tmp_path):
    FILES[name].save(tmp_path / name)
    np.testing.assert_array_equal(marks(tmp_path / name), LAND)
    assert centres(find_targets(write_npy(tmp_path / "a.npy", coast()), "cfar", mask=tmp_path / name)) == SHIPS


@pytest.mark.parametrize("name", [*FILES, "grey.jpg", "colour.jpg"])
def test_a_picture_that_is_left_to_gdal_marks_the_same(name, tmp_path, monkeypatch):
    pytest.importorskip("rasterio")
    jpegs = {"grey.jpg": Image.fromarray(255 * LAND), "colour.jpg": channels(*3 * [255 * LAND])}
    (FILES | jpegs)[name].save(tmp_path / name)
    through_pillow = marks(tmp_path / name)
    monkeypatch.setattr(picture, "_WHOLE", 0)
    np.testing.assert_array_equal(marks(tmp_path / name), through_pillow)


@pytest.mark.parametrize("radii", [(3, 3), (40, 9), (150, 150)])
def test_widening_is_by_distance_whatever_the_blocks(radii):
    marks = np.random.default_rng(0).random((1100, 700)) < 1e-5
    padded = np.pad(marks, 300)
    mask = rasterise(
        lambda rows, columns: padded[rows.start + 300 : rows.stop + 300, columns.start + 300 : columns.stop + 300],
        marks.shape,
        radii,
    )
    distances = distance_transform_edt(~marks, sampling=(1 / radii[0], 1 / radii[1]))
    widened = mask[:, :].numpy()
    assert widened[distances <= 0.96].all()
    assert not widened[distances > 1.04].any()
    np.testing.assert_array_equal(mask[301:777, 13:650], widened[301:777, 13:650])


@pytest.mark.parametrize("model", ["cfar", "ships"])
def test_masked_tiles_are_not_examined_and_change_nothing(model, monkeypatch):
    import sartorch

    detector = Prescreener(max_size=40) if model == "cfar" else sartorch.load(model)
    image = torch.from_numpy(counts(sea([(900, 60), (1010, 200)], shape=(300, 1100))).astype(np.float32))
    mask = (torch.arange(1100) < 880).expand(300, -1)
    whole, _ = detector(image.masked_fill(mask, torch.nan))
    examine = detector._use_up
    has_data = []
    monkeypatch.setattr(
        detector, "_use_up", lambda tile: has_data.append(tile.pixels.isfinite().any()) or examine(tile)
    )
    torch.testing.assert_close(detector.search(image, mask, tile=128).boxes, whole, atol=0.01, rtol=0)
    assert len(whole) == 2
    assert set(map(bool, has_data)) == {True}
    has_data.clear()
    assert len(detector.search(image, torch.ones_like(mask)).boxes) == len(has_data) == 0
