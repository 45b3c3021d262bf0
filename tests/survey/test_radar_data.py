"""``cfar`` on what real radars give: fine pixels, sidelobes, subtracted noise, ghosts and several polarisations."""

import numpy as np
import pytest
import torch

from sartorch import InputError, find_targets
from sartorch.detect import CellAveragingCFAR, OrderedStatisticCFAR, Prescreener, TwoParameterCFAR
from tests.helpers import rayleigh, table, write_npy, write_tiff
from tests.scenes import SHAPE, SHIPS, UTM, centres, counts, sea, write_bands


def edges(target):
    return target.xmin, target.ymin, target.xmax, target.ymax


@pytest.mark.parametrize(("metres", "length", "side"), [(0.5, 150, 600), (1, 390, 1000), (3, 300, 500)])
def test_a_long_ship_is_one_box_at_any_resolution(metres, length, side, tmp_path):
    power = np.random.default_rng(0).exponential(0.01, (side, side))
    half_length, half_width = round(length / metres / 2), round(length / metres / 14)
    box = side // 2 - half_width, side // 2 - half_length, side // 2 + half_width, side // 2 + half_length
    power[box[1] : box[3], box[0] : box[2]] *= 100
    grid = {"crs": UTM["crs"], "transform": (metres, 0, 500_000, 0, -metres, 5_700_000)}
    [ship] = find_targets(write_tiff(tmp_path / "a.tif", counts(power), **grid), "cfar").itertuples()
    assert edges(ship) == pytest.approx(box, abs=2)
    assert ship.length_m == pytest.approx(length, rel=0.12)
    [tiled] = find_targets(
        write_tiff(tmp_path / "b.tif", counts(power)), "cfar", resolution=metres, tile=256
    ).itertuples()
    assert edges(tiled) == edges(ship)


@pytest.mark.parametrize("kind", [CellAveragingCFAR, TwoParameterCFAR, OrderedStatisticCFAR])
def test_sparse_windows_hold_their_rate(kind):
    cfar = kind(0.01, 5, 15, step=4)
    assert float(cfar(rayleigh(1, 601, 703)).mean()) == pytest.approx(0.01, rel=0.1)
    with pytest.raises(InputError, match="power of two"):
        kind(step=3)


def with_cross(power, peak, resolution, degrees):
    """A sinc response is added at (200, 200), coherently."""
    down, right = np.indices(power.shape) - 200.2
    turn = np.radians(degrees)
    along, across = right * np.cos(turn) + down * np.sin(turn), down * np.cos(turn) - right * np.sin(turn)
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random(power.shape))
    field = np.sqrt(power) * phases + np.sqrt(peak) * np.sinc(along / resolution) * np.sinc(across / resolution)
    return torch.from_numpy(np.abs(field)).float()


@pytest.mark.slow
@pytest.mark.parametrize(("peak", "resolution", "degrees"), [(1e4, 2.2, 0), (1e3, 1.3, 0), (3e3, 3, 0), (1e4, 2.2, 12)])
def test_sidelobes_are_no_ships_and_hide_none(peak, resolution, degrees):
    ships = [(200, 200), (300, 202), (250, 250)]
    image = with_cross(sea(ships, ship=3, shape=(400, 400)), peak, resolution, degrees)
    detector = Prescreener(drop_sidelobes=True)
    boxes = detector.search(image).boxes
    plain = Prescreener().search(image).boxes
    assert len(plain) > 3 or (plain[0, 2:] - plain[0, :2]).min() > 20
    np.testing.assert_allclose(sorted(((boxes[:, :2] + boxes[:, 2:]) / 2).tolist()), sorted(ships), atol=2.5)
    assert (boxes[:, 2:] - boxes[:, :2]).max() <= 14
    assert torch.equal(detector.search(image, tile=64).boxes, boxes)
    assert torch.equal(torch.jit.script(detector)(image)[0], boxes)


def test_a_bright_point_on_a_hull_takes_nothing_from_it():
    power = sea([], shape=(200, 200))
    power[85:115, 97:103] = 1
    power[100, 100] = 3000
    assert Prescreener(drop_sidelobes=True).search(np.sqrt(power)).boxes.tolist() == [[97, 85, 103, 115]]


@pytest.mark.parametrize(("excess", "scale"), [(1.26, "power"), (2, "power"), (1.26, "db")])
def test_a_floor_left_by_noise_subtraction_raises_no_alarms(excess, scale, tmp_path):
    power = np.maximum(sea(level=0.0031, ship=0.3) - np.float32(0.003 * excess), np.float32(1e-7))
    path = write_npy(tmp_path / "a.npy", power if scale == "power" else 10 * np.log10(power))
    assert centres(find_targets(path, "cfar", scale=scale)) == SHIPS


def haunted(path, ghosts):
    power = sea([(100, 300)], ship=316, shape=(600, 280))
    for x, y in [*ghosts, (200, 330)]:
        power[y - 5 : y + 5, x - 2 : x + 2] = 1
    return write_tiff(path, counts(power), **UTM)


def test_a_pair_of_ghosts_is_flagged_by_itself_and_one_alone_by_its_offset(tmp_path, cli):
    pair = [(60, 100), (140, 500)]
    found = find_targets(haunted(tmp_path / "a.tif", pair), "cfar")
    assert centres(found[found.ghost]) == pair
    assert centres(found[found.ghost.isna()]) == [(200, 330)]
    single = haunted(tmp_path / "b.tif", pair[:1])
    for words, expected in (([], []), (["--ghost-offset", "2040"], []), (["--ghost-offset", "2040,-11"], pair[:1])):
        assert centres(row for row in table(cli("cfar", single, *words).out) if row["ghost"] == "True") == expected


ROUGH = sea(SHIPS[:2], 0.1, 10)  # it hides the third ship
CROSS = sea(level=0.002, ship=0.2, seed=1)
ANGLE = np.tile(np.linspace(30, 45, SHAPE[1], dtype=np.float32), (SHAPE[0], 1))


def test_named_polarisations_give_one_list(tmp_path, cli):
    path = write_bands(tmp_path / "a.tif", {"angle": ANGLE, "VV": 10 * np.log10(ROUGH), "VH": 10 * np.log10(CROSS)})
    assert centres(table(cli("cfar", path).out)) == SHIPS
    assert centres(table(cli("cfar", path, "--band", "vv").out)) == SHIPS[:2]
    assert centres(table(cli("cfar", path, "--band", "3").out)) == SHIPS
    assert "not a radar image" in cli("cfar", path, "--band", "angle", status=2).err


def test_bands_without_names_count_if_they_have_speckle(tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.stack([np.sqrt(ROUGH), ANGLE, np.sqrt(CROSS)]))
    assert find_targets(path, "cfar").set_index("x").bands.to_dict() == {
        130: "1+3",
        170: "1+3",
        230: "3",
    }
    assert centres(find_targets(write_tiff(path, np.stack([ANGLE, np.sqrt(CROSS)])), "cfar")) == SHIPS


def test_files_of_one_scene_give_one_list_and_their_companions_none(tmp_path):
    for name, power in {"VV_dB.tif": ROUGH, "VH_dB.tif": CROSS}.items():
        write_tiff(tmp_path / name, (10 * np.log10(power)).round().astype("i2"), nodata=-32768, **UTM)
    write_tiff(tmp_path / "bathymetry.tif", -10 * ANGLE, **UTM)
    elsewhere = {"crs": "EPSG:32632", "transform": UTM["transform"]}
    write_tiff(tmp_path / "other_vv.tif", counts(sea([(20, 20)])), **UTM)
    write_tiff(tmp_path / "other_vh.tif", counts(sea([(20, 20)])), **elsewhere)
    found = find_targets(tmp_path, "cfar")
    assert (len(found.attrs["scenes"]), found.attrs["failed"]) == (3, {})
    assert centres(found) == [(20, 20), (20, 20), *SHIPS]
    assert found.image[found.x == 230].item() == str(tmp_path / "VH_dB.tif")
    assert centres(find_targets(tmp_path, "cfar", band="VV")) == [(20, 20), *SHIPS[:2]]
