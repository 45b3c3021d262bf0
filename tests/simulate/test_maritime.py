"""The maritime simulator, against closed forms and against what its images show."""

import math
import random

import numpy as np
import pytest
import torch
from matplotlib.path import Path

from sartorch.io.labels.shapes import Labels
from sartorch.simulate.maritime.fleet import Fleet
from sartorch.simulate.maritime.grids import Frame, Rng
from sartorch.simulate.maritime.hulls import Hull, draw_hull, is_visible, ship_box
from sartorch.simulate.maritime.imaging import correlated_speckle, focus, speckle
from sartorch.simulate.maritime.scene import maritime_scene, wide_swath_scene
from sartorch.simulate.maritime.setting import Product, Setting

SIZE = 256
SETTING = Setting(SIZE, 1, 4, (1, 1), 0.5, 0, Product("linear", 20), ship_length=40, ship_db=20)
EVERYWHERE = np.ones((SIZE, SIZE), bool)


@pytest.fixture(scope="module")
def crowded():
    """The seeds of those ``scenes`` that were given a crowd."""
    return set()


@pytest.fixture(scope="module")
def scenes(crowded):
    made, crowd = [], Fleet.crowd
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Fleet, "crowd", lambda fleet: crowded.add(len(made)) or crowd(fleet))
        for seed in range(100):
            made.append(maritime_scene(seed, SIZE))
    return made


def drawn(hull, seed=0):
    power = np.zeros((SIZE, SIZE), np.float32)
    draw_hull(Rng(seed), power, hull)
    return power


def test_a_seed_gives_one_scene_and_leaves_global_state_alone():
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    for seed in range(-2, 4):
        image, boxes = maritime_scene(seed, 128)
        again, boxes_again = maritime_scene(seed, 128)
        torch.testing.assert_close(image, again, rtol=0, atol=0, equal_nan=True)
        assert list(boxes) == list(boxes_again)
        assert not torch.equal(image, maritime_scene(seed + 1, 128)[0])
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())


@pytest.mark.parametrize("size", [128, 131, 600])
def test_any_size_gives_amplitude(size):
    for seed in range(5):
        image, _ = maritime_scene(seed, size)
        assert image.shape == (size, size)
        assert image.dtype == torch.float32
        assert not (image.isinf() | (image < 0)).any()


def test_too_small_a_size_is_refused():
    with pytest.raises(ValueError, match="at least 128"):
        maritime_scene(0, 127)


@pytest.mark.parametrize("land", [False, True])
def test_no_ships_means_no_boxes(land):
    assert not any(maritime_scene(seed, 128, ships=False, land=land)[1] for seed in range(20))


@pytest.mark.parametrize("looks", [1, 4.4, 10])
def test_speckle_has_its_number_of_looks(looks):
    amplitude = speckle(Rng(0), 512, looks).astype(float)
    power = amplitude**2
    assert power.mean() ** 2 / power.var() == pytest.approx(looks, rel=0.03)
    assert amplitude.mean() == pytest.approx(math.gamma(looks + 0.5) / math.gamma(looks) / looks**0.5, rel=0.01)


@pytest.mark.slow
def test_boxes_are_inside_the_image_and_bright(scenes):
    brighter = []
    for image, labels in scenes:
        assert isinstance(labels, Labels)
        assert all(labels.polygons)
        assert labels.names == ["ship"] * len(labels)
        for xmin, ymin, xmax, ymax in labels.boxes.tolist():
            assert 0 <= xmin < xmax <= SIZE
            assert 0 <= ymin < ymax <= SIZE
            pixels = image[int(ymin) : math.ceil(ymax), int(xmin) : math.ceil(xmax)]
            brighter.append(bool(pixels.nanquantile(0.95) > 1.5 * image.nanquantile(0.2)))
    assert np.mean(brighter) > 0.98


@pytest.mark.slow
def test_ships_are_sparse_but_for_the_few_scenes_with_a_crowd(scenes, crowded, monkeypatch):
    monkeypatch.setattr(Fleet, "crowd", lambda fleet: None)
    sparse = [maritime_scene(seed, SIZE) if seed in crowded else scene for seed, scene in enumerate(scenes)]
    counts = np.array([len(labels) for _, labels in sparse])
    assert 8 <= counts.mean() * (512 / SIZE) ** 2 <= 15
    assert 0.05 < np.mean(counts < [len(labels) for _, labels in scenes]) < 0.2


def test_there_are_8bit_images_counts_and_floats(scenes):
    images = [image.nan_to_num() for image, _ in scenes]
    peaks = [image.max() for image in images if torch.equal(image, image.round())]
    assert len(peaks) < len(images)
    assert 255 < max(peaks) <= 65535
    assert sum(peak <= 255 for peak in peaks) > len(images) / 2


@pytest.mark.parametrize("angle", [0, 0.5, 1.3, 2.4])
def test_an_oriented_box_has_the_second_moments_of_the_drawn_hull(angle):
    hull = Hull(Frame(120, 135, angle), length=120, beam=22, bow=0.15, level_db=20)
    rows, columns = np.nonzero(drawn(hull))
    variances, axes = np.linalg.eigh(np.cov(columns, rows))
    corners = np.array(ship_box(hull, EVERYWHERE, SETTING).polygon)
    along = corners[1] - corners[0]
    across = corners[2] - corners[1]
    # A uniform strip's variance is a twelfth of its length squared.
    assert np.sqrt(12 * variances) == pytest.approx([np.hypot(*across), np.hypot(*along)], rel=0.1)
    assert abs(axes[:, 1] @ along) / np.hypot(*along) > math.cos(0.02)
    assert corners.mean(0) == pytest.approx([columns.mean() + 0.5, rows.mean() + 0.5], abs=4)


def test_a_cut_ship_is_boxed_by_what_shows():
    hull = Hull(Frame(0, 128, 0.8), length=120, beam=16, bow=0.2, level_db=20)
    rows, columns = np.nonzero(drawn(hull))
    expected = (0, rows.min(), columns.max() + 1, rows.max() + 1)
    assert ship_box(hull, EVERYWHERE, SETTING).box == pytest.approx(expected, abs=3)


def test_a_ship_that_cannot_be_seen_is_not_labelled():
    hull = Hull(Frame(128, 128, 1), length=40, beam=8, bow=0.2, level_db=20)
    sea = np.full((SIZE, SIZE), 25.0)
    image = sea + 25 * np.sqrt(drawn(hull))
    assert is_visible(hull, image, EVERYWHERE, SETTING)
    assert not is_visible(hull, sea, EVERYWHERE, SETTING)
    assert not is_visible(hull, image, ~EVERYWHERE, SETTING)


def test_moored_ships_keep_off_the_quay_and_each_other():
    is_land = np.zeros((SIZE, SIZE), bool)
    is_land[:100] = True
    points = np.argwhere(EVERYWHERE)[:, ::-1] + 0.5
    moored = 0
    for seed in range(8):
        fleet = Fleet(Rng(seed), SETTING, is_land)
        fleet.moor([(Frame(0, 100, 0), SIZE)] * 3, land_db=10)
        moored += len(fleet.hulls)
        fleet.scatter()
        hulls_here = sum(Path(np.transpose(hull.corners())).contains_points(points) for hull in fleet.hulls)
        assert np.max(hulls_here + is_land.ravel()) == 1
    assert moored > 8


@pytest.mark.parametrize("sigma", [0.7, 1.1])
def test_wide_swath_speckle_has_its_looks_and_is_nearly_as_coarse_as_the_main_lobe(sigma):
    power = correlated_speckle(Rng(0), SETTING._replace(size=512, psf_sigma=sigma)).astype(float) ** 2
    assert power.mean() ** 2 / power.var() == pytest.approx(SETTING.looks, rel=0.05)
    correlation = np.corrcoef(power[1:].ravel(), power[:-1].ravel())[0, 1]
    assert correlation == pytest.approx(math.exp(-1 / (4 * (0.9 * sigma) ** 2)), abs=0.07)


def test_a_point_keeps_its_power_and_gets_a_cross_of_sidelobes():
    power = np.zeros((SIZE, SIZE), np.float32)
    power[128, 128] = 1e6
    image = focus(Rng(0), power, SETTING._replace(psf_sigma=1))
    assert image.sum() == pytest.approx(1e6, rel=0.01)
    assert min(image[128, 140:170].mean(), image[140:170, 128].mean()) > 100 * image[140:170, 140:170].mean()


def test_wide_swath_ships_have_the_sizes_of_real_ones():
    hulls = [hull for seed in range(12) for hull in wide_swath_scene(Rng(seed), SIZE, True, True)[2]]
    assert len(hulls) > 12
    assert all(20 <= 10 * hull.length <= 400 and 2.5 < hull.length / hull.beam < 10 for hull in hulls)
