"""A model reads new files in the band and on the scale that it learnt, unless the user says otherwise."""

import numpy as np
import pytest
import rasterio
import torch

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import NearestNeighbors
from sartorch.data import read_chips, read_scenes
from sartorch.detect import Detector, Instances, Tiling
from sartorch.io import open_scene
from sartorch.preprocess import CenterCrop
from tests.helpers import table

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
LEVELS = {"a": {"VV": 10, "VH": 20}, "b": {"VV": 20, "VH": 10}}  # so that the wrong band gets every chip wrong


def write(path, planes, names=(), dtype="uint16"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", *planes[0].shape[::-1], len(planes), dtype=dtype) as file:
        file.write(np.stack(planes).astype(dtype))
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)
    return path


def chips(root, order=("VV", "VH"), named=True, stored=lambda amplitude: amplitude, dtype="uint16"):
    rng = np.random.default_rng(len(root.name))
    for label, levels in LEVELS.items():
        for number in range(4):
            planes = [stored(levels[band] * rng.uniform(0.8, 1.2, (16, 16))) for band in order]
            write(root / label / f"{number}.tif", planes, order if named else (), dtype)
    return root


def saved(path, data):
    sartorch.save(Pipeline(CenterCrop(16), NearestNeighbors(1)).fit(data), path)
    return path


def accuracy(cli, *words):
    return np.mean([f"/{row['label']}/" in row["path"] for row in table(cli("predict", *words).out)])


@pytest.mark.parametrize("band", ["VH", 2, None])
def test_a_chip_model_finds_its_polarisation_wherever_a_file_has_it(band, cli, tmp_path):
    model = saved(tmp_path / "m", read_chips(chips(tmp_path / "train"), band=band))
    own, other = ("VH", "VV") if band else ("VV", "VH")
    for name, order, named in [("same", ["VV", "VH"], True), ("swapped", ["VH", "VV"], True), ("only", [own], False)]:
        folder = chips(tmp_path / name, order, named)
        assert accuracy(cli, model, folder) == 1
        assert sartorch.load(model).predict(read_chips(folder)) == read_chips(folder).labels
    assert accuracy(cli, model, tmp_path / "same", "--band", other) == 0
    assert "--band" in cli("predict", model, chips(tmp_path / "other", [other]), status=2).err


def test_training_remembers_for_evaluate_and_the_export(train, cli, tmp_path):
    steps = "experiment=binary_svm", "steps.binarize=null", "steps.align=null", "protocol=random"
    train(*steps, f"data.root={chips(tmp_path / 'train')}", "data.band=VH")
    assert "100.00%" in cli("evaluate", "run", chips(tmp_path / "fresh chips")).out
    cli("export", "run", "-o", "m.pt")
    assert torch.jit.load(tmp_path / "m.pt").bands == ["VH"]


def test_bands_that_are_listed_by_number_are_read_in_that_order(cli, tmp_path):
    model = saved(tmp_path / "m", read_chips(chips(tmp_path / "train", named=False), bands="all"))
    swapped = chips(tmp_path / "swapped", ["VH", "VV"], named=False)
    assert accuracy(cli, model, swapped, "--band", "2,1") == 1
    assert accuracy(cli, model, swapped) == 0


@pytest.mark.parametrize(("scale", "stored"), [("power", np.square), ("db", lambda values: 20 * np.log10(values))])
def test_a_chip_model_reads_files_like_its_own_on_their_scale(scale, stored, cli, tmp_path):
    options = {"order": ["VV"], "named": False}
    floats = options | {"stored": stored, "dtype": "float32"}
    model = saved(tmp_path / "m", read_chips(chips(tmp_path / "train", **floats), scale=scale))
    assert accuracy(cli, model, chips(tmp_path / "like", **floats)) == 1
    assert sartorch.load(model).predict(read_chips(tmp_path / "like")) == [*"aaaabbbb"]
    assert accuracy(cli, model, chips(tmp_path / "counts", **options)) == 1
    assert accuracy(cli, model, tmp_path / "like", "--scale", "amplitude") == 0.5


class Brightest(Detector):
    """The brightest pixel, with its amplitude as the score."""

    def tiling(self):
        return Tiling(halo=0)

    def propose(self, tile):
        corner = (tile.pixels == tile.pixels.max()).nonzero()[:1].flip(1).float()
        return Instances(torch.cat([corner, corner + 1], 1), tile.pixels.max()[None])


def test_a_detector_searches_its_band_on_its_scale(tmp_path):
    planes = np.full((2, 32, 32), 4.0)
    planes[0, 5, 5], planes[1, 20, 20] = 400, 100
    scene = write(tmp_path / "scenes/s.tif", planes, ["VV", "VH"])
    (tmp_path / "scenes/boxes.csv").write_text("image,xmin,ymin,xmax,ymax\ns.tif,18,18,22,22\n")
    sartorch.save(Brightest().fit(read_scenes(tmp_path / "scenes", band="VH", scale="power")), tmp_path / "m")
    model = sartorch.load(tmp_path / "m", steps=[Brightest])
    assert sartorch.find_targets(scene, model)[["x", "score"]].to_numpy().tolist() == [[20.5, 10]]
    assert sartorch.find_targets(scene, model, band="VV", scale="amplitude").score.tolist() == [400]
    assert sartorch.find_targets(scene, model, band="all").score.tolist() == [20, 10]
    with open_scene(scene, scale="power") as opened:
        assert model.search(opened).scores.tolist() == [10]


def test_cfar_names_its_detections_in_the_chip_models_band(cli, tmp_path):
    model = saved(tmp_path / "m", read_chips(chips(tmp_path / "train"), band="VH"))
    planes = np.array([10, 20])[:, None, None] * np.random.default_rng(0).uniform(0.8, 1.2, (2, 100, 100))
    planes[:, 49:51, 49:51] += 150
    [row] = table(cli("cfar", write(tmp_path / "s.tif", planes, ["VV", "VH"]), "--classify", model).out)
    assert row["label"] == "a"


def test_a_model_that_took_power_for_amplitude_names_no_detections(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(8):
        write(tmp_path / f"train/{number % 2}/{number}.tif", [rng.gamma(4, 1, (48, 48))], dtype="float32")
    with pytest.raises(InputError, match=r"data\.scale=power"):
        sartorch.find_targets(np.ones((64, 64)), "cfar", classify=saved(tmp_path / "m", read_chips(tmp_path / "train")))
