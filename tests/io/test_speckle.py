"""A search tells amplitude, power and dB apart, or asks."""

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from sartorch import InputError, find_targets
from sartorch.data import read_scenes
from sartorch.data.protocols.clutter import read_clutter
from sartorch.io import open_scene, read_image
from sartorch.io.speckle import judge_scale, scale_by_speckle
from tests.helpers import write_npy
from tests.scenes import SHIPS, centres, counts, sea

FORMS = {"amplitude": np.sqrt, "power": np.asarray, "db": lambda power: 10 * np.log10(power) + 60}
SMALL = sea([(20, 20)], shape=(36, 36))


@pytest.mark.parametrize("scale", FORMS)
@pytest.mark.parametrize("looks", [1, 2, 4.4, 10, 20])
def test_a_sea_shows_its_scale_at_any_number_of_looks(looks, scale):
    power = np.random.default_rng(0).gamma(looks, 0.01 / looks, (300, 300))
    assert scale_by_speckle(FORMS[scale](power)) == scale


@pytest.mark.parametrize("scale", FORMS)
def test_so_does_an_oversampled_sea(scale):
    parts = gaussian_filter(np.random.default_rng(0).normal(size=(4, 300, 300)), (0, 0.8, 0.8), mode="wrap")
    assert scale_by_speckle(FORMS[scale](np.square(parts).sum(0))) == scale


def test_power_less_its_noise_is_not_taken_for_amplitude():
    denoised = np.maximum(sea(seed=1) - 0.004, 1e-5)
    assert scale_by_speckle(denoised) is None
    assert centres(find_targets(np.stack([denoised / 4, sea()]), "cfar")) == SHIPS  # the brighter band tells


@pytest.mark.parametrize("scale", FORMS)
def test_a_file_and_an_array_give_what_they_give_with_their_scale(scale, tmp_path):
    stored = FORMS[scale](sea())
    expected = find_targets(stored, "cfar", scale=scale).score.tolist()
    assert len(expected) == 3
    for given in (stored, write_npy(tmp_path / "a.npy", stored)):
        assert find_targets(given, "cfar").score.tolist() == expected


def test_squared_counts_are_power():
    assert judge_scale(np.square(counts(SMALL).astype(np.float32)), "", "a", False).scale == "power"


def test_where_the_speckle_leaves_doubt_a_name_decides_or_the_search_asks(tmp_path, cli):
    write_npy(tmp_path / "a.npy", SMALL)
    assert "--scale" in cli("cfar", "a.npy", status=2).err
    assert "needs --scale" in cli("info", "a.npy").out
    with pytest.raises(InputError, match="amplitude, power or dB"):
        find_targets(SMALL, "cfar")
    with open_scene(write_npy(tmp_path / "a_sigma0.npy", SMALL)) as scene:
        assert scene.polarisations[0].scale == "power"
    np.testing.assert_array_equal(read_image(tmp_path / "a.npy"), SMALL)  # as a chip model reads it


def test_training_reads_a_doubtful_tile_as_the_others_and_asks_if_there_are_none(tmp_path):
    write_npy(tmp_path / "a.npy", SMALL)
    with pytest.raises(InputError, match=r"data\.scale"):
        read_scenes(tmp_path)[0]
    write_npy(tmp_path / "b.npy", sea())
    np.testing.assert_allclose(read_scenes(tmp_path)[0][0][0], np.sqrt(SMALL))
    clutter = read_clutter(tmp_path).source
    with clutter.open(clutter.scenes[1]) as image:  # for a chip model, and so read as its chips are
        np.testing.assert_array_equal(image[:, :], sea())


@pytest.mark.slow
def test_no_block_of_a_real_scene_is_misread(real_data):
    scenes = read_scenes(real_data / "ls_ssdd")
    powers = (np.square(0.01 * scenes[index][0][0].numpy()).clip(1e-5) for index in range(0, len(scenes), 3))
    verdicts = [{scale: scale_by_speckle(form(power)) for scale, form in FORMS.items()} for power in powers]
    for scale in FORMS:
        told = [each[scale] for each in verdicts if each[scale]]  # a block of towns may be in doubt
        assert set(told) == {scale}
        assert len(told) > len(verdicts) / 2


def test_a_real_picture_of_amplitude_with_weak_speckle_is_not_taken_for_db(real_data):
    [file] = (real_data / "ssdd").rglob("000891.jpg")
    with Image.open(file) as picture, open_scene(file) as scene:
        np.testing.assert_allclose(
            scene.polarisations[0][:, :], np.asarray(picture).reshape(*picture.size[::-1], -1).mean(2), atol=1
        )
