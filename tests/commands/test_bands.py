"""Bands, from the files to a model and back."""

import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import InputError
from sartorch.cli import main
from sartorch.data import read_chips, simulate_chips
from sartorch.detect import Prescreener
from tests.helpers import rand, table

PIXELS = (1 + 99 * rand(12, 2, 16, 16)).float().round().numpy()
LABELS = ["boat"] * 6 + ["buoy"] * 6


def save(path, array, names=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        return np.save(path, array)
    rasterio = pytest.importorskip("rasterio")
    with rasterio.open(path, "w", "GTiff", *array.shape[:0:-1], len(array), dtype=array.dtype) as file:
        file.write(array)
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)


def named_bands(root, label, number, chip):
    layers = [chip[1], np.full_like(chip[0], 30), chip[0]] if number else [*chip]
    save(
        root / label / f"{number:02}.tif", np.stack(layers), ["VH", "angle", "Amplitude_VV"] if number else ["VV", "VH"]
    )


def named_files(root, label, number, chip):
    for name, band in zip(["vv", "vh"], chip, strict=True):
        save(root / label / f"{number:02}_{name}.npy", band)


def named_folders(root, label, number, chip):
    for name, band in zip(["VV", "VH"], chip, strict=True):
        save(root / name / label / f"{number:02}.tif", band[None])


def channels_last(root, label, number, chip):
    save(root / label / f"{number:02}.npy", np.moveaxis(chip, 0, -1))


def one_stack(root, label, number, chip):
    np.savez(root / "chips.npz", images=PIXELS, labels=LABELS)


def named_stacks(root, label, number, chip):
    np.savez(root / "chips.npz", x_vh=PIXELS[:, 1], x_vv=PIXELS[:, 0], labels=LABELS)


def write(layout, root, pixels=PIXELS, labels=LABELS):
    root.mkdir(exist_ok=True)
    for number, (label, chip) in enumerate(zip(labels, pixels, strict=True)):
        layout(root, label, number, chip)
    return root


@pytest.mark.parametrize("layout", [named_bands, named_files, named_folders, named_stacks, channels_last, one_stack])
def test_each_layout_gives_the_same_chips(layout, tmp_path):
    write(layout, tmp_path)
    chips = read_chips(tmp_path, bands="all")
    names = ["VV", "VH"] if layout.__name__.startswith("named") else ["1", "2"]
    assert (chips.bands, chips.labels) == (names, LABELS)
    assert_close(torch.stack(chips.images), torch.from_numpy(PIXELS))
    assert_close(read_chips(tmp_path, bands=names[::-1])[3][0], torch.from_numpy(PIXELS[3]).flip(0))
    assert_close(read_chips(tmp_path, bands=names[1:]).images[3], torch.from_numpy(PIXELS[3, 1]))
    assert read_chips(tmp_path).images[0].shape == (16, 16)
    with pytest.raises(InputError, match="band HH"):
        read_chips(tmp_path, bands=[names[0], "HH"]).readable()


def test_the_cache_notices_a_change_in_either_file(tmp_path):
    root = write(named_files, tmp_path / "chips")
    read_chips(root, bands="all", cache=tmp_path / "cache").readable()
    named_files(root, "boat", 0, np.stack([PIXELS[0, 0], PIXELS[1, 1]]))
    save(root / "boat/01_vv.npy", PIXELS[0, 0])
    images = read_chips(root, bands="all", cache=tmp_path / "cache").images
    assert_close(images[:2], [torch.from_numpy(np.stack([PIXELS[0, 0], PIXELS[1, 1]]))] * 2)


TWINS = "data.simulate.shapes=twins", "data.simulate.per_class=30", "recognizer.turns=[]", "stress=8"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A recogniser of vehicles that differ in their second band alone."""
    folder = tmp_path_factory.mktemp("twins")
    assert main(["train", *TWINS, "data.bands=all", f"hydra.run.dir={folder}"]) == 0
    return folder


@pytest.mark.slow
def test_the_second_band_alone_tells_twins_apart_and_is_found_by_name(run, train, cli, tmp_path):
    assert train(*TWINS, "recognizer.members=[vehicle]", "recognizer.side=null")["accuracy"] < 0.3
    assert json.loads((run / "metrics.json").read_text())["accuracy"] > 0.75
    model = sartorch.load(run)
    chips = simulate_chips(1, seed=9, bands="all", twins=True)
    pixels = torch.stack(chips.images)
    for layout, flags in ((named_files, []), (channels_last, ["--band", "1,2"])):
        folder = write(layout, tmp_path / layout.__name__, pixels.numpy(), ["new"] * len(pixels))
        assert [row["label"] for row in table(cli("predict", run, folder, *flags).out)] == model.predict(pixels)
    (tmp_path / "named_files/new/03_vh.npy").unlink()
    assert "03_vv.npy has no band VH" in cli("predict", run, "named_files", status=2).err

    sartorch.export(model, tmp_path / "m.pt")
    deployed = torch.jit.load(tmp_path / "m.pt")
    assert deployed.bands == ["VV", "VH"]
    assert_close(deployed(pixels), model(pixels), atol=1e-4, rtol=0)
    with pytest.raises(InputError, match=r"data\.band in place of data\.bands"):
        sartorch.Cascade(Prescreener(), classifier=model)
    assert "one band" in cli("train", "experiment=atr", "data.bands=all", status=2).err


@pytest.mark.slow
def test_a_model_finds_its_bands_by_name_in_tiffs(run, cli, tmp_path):
    pixels = torch.stack(simulate_chips(1, seed=9, bands="all", twins=True).images)
    folder = write(named_bands, tmp_path / "new", pixels.numpy(), ["new"] * len(pixels))
    model = sartorch.load(run)
    assert [row["label"] for row in table(cli("predict", run, folder).out)] == model.predict(pixels)
    assert "takes 2 bands (VV, VH)" in cli("predict", run, folder, "--band", "VV", status=2).err


@pytest.mark.slow
def test_complex_files_reach_the_step_that_needs_their_phase(train, cli, tmp_path):
    chips = simulate_chips(6, size=64, bands="all", phase=True)
    pixels = torch.stack(chips.images)
    write(named_files, tmp_path / "complex", pixels.numpy(), chips.labels)
    words = "experiment=kpca_nn", "protocol=random", "data.root=complex", "data.bands=[VV,VH]", "channels=dual_pol"
    train(*words, "stress=4")
    model = sartorch.load(tmp_path / "run")
    assert sorted(row["label"] for row in table(cli("predict", "run", "complex").out)) == sorted(model.predict(pixels))
    cli("evaluate", "run", "complex")
    sartorch.export(model, tmp_path / "m.pt2")
    program = torch.export.load(tmp_path / "m.pt2").module()
    assert_close(program(pixels[:3], chips.azimuth[:3]), model(pixels[:3], chips.azimuth[:3]))
    write(named_files, tmp_path / "amplitude")
    assert "has no phase" in cli("predict", "run", "amplitude", status=2).err


def test_real_ships_have_two_bands(real_data):
    rasterio = pytest.importorskip("rasterio")
    chips = read_chips(real_data / "ais", bands="all", scale="power")
    assert chips.bands == ["1", "2"]
    with rasterio.open(chips.chips[0].file) as file:
        assert_close(chips.images[0], torch.from_numpy(file.read()).float().clamp_min(0).sqrt())
