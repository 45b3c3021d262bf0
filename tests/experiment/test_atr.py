"""``experiment=atr``, from the command line."""

import json
from importlib.resources import files

import numpy as np
import pytest
import torch
import yaml

from sartorch import compare, load
from sartorch.cli import main
from sartorch.data import simulate_scenes
from sartorch.io import read_image
from tests.helpers import EXPERIMENTS, run_python, table, tiny_finetune, tiny_pretrained, write_png, write_tiff
from tests.scenes import UTM

pytestmark = pytest.mark.slow

OF_CHIPS = sorted(set(EXPERIMENTS) - {"atr", "dense", "detector", "two_stage"})
PAPERS = ["prescreener=two_stage", "discriminator=pca_svm", "classifier=kpca_lda"]
FEW_MEMBERS = ["recognizer.without=[vehicle,level,plain,texture]", "recognizer.turns=[]"]
QUICK = {
    "recognizer": FEW_MEMBERS,
    "pretrained": [*FEW_MEMBERS, *tiny_pretrained()],
    "finetune": tiny_finetune(),
    "aconvnet": ["trainer.min_steps=30", "trainer.max_epochs=1", "trainer.batch_size=8", "steps.crop.size=88"],
    "best_mlp": ["trainer.max_epochs=20"],
    "som": ["steps.classifier.som.grid=21", "steps.classifier.som.epochs=10"],
    "dense": ["trainer.max_epochs=8", "trainer.batch_size=8"],
    "detector": ["trainer.min_steps=60", "trainer.max_epochs=1", "detector.max_clutter=1000"],
}
# A discriminator has its prescreener trained again for each fold, so most stand behind one that learns nothing.
PRESCREENERS = {"finetune": "dense", "recognizer": "detector", "kpca_lda": "two_stage", "none": "two_stage"}
# Every choice of every stage but one, each in one run. As a discriminator, finetune would be traced in each fold.
SYSTEMS = [
    (PRESCREENERS.get(discriminator, "cfar"), "none" if discriminator == "finetune" else discriminator, classifier)
    for discriminator, classifier in zip(["none", *OF_CHIPS][::-1], [*OF_CHIPS, "none"], strict=True)
]


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    root = tmp_path_factory.mktemp("named scenes")
    rows = ["image,xmin,ymin,xmax,ymax,label"]
    for scene in simulate_scenes(4, size=640, seed=2, named=True):
        name = scene.name.removeprefix("simulated/") + ".png"
        write_png(root / name, (60 * scene.image).clamp(0, 255))
        labelled = zip(scene.targets.boxes.tolist(), scene.targets.names, strict=True)
        rows += [",".join(map(str, [name, *box, label])) for box, label in labelled]
    (root / "boxes.csv").write_text("\n".join(rows))
    return root


def test_every_chip_experiment_is_a_choice_of_both_groups():
    for group in ("discriminator", "classifier"):
        choices = [entry.name.removesuffix(".yaml") for entry in (files("sartorch.conf") / group).iterdir()]
        assert sorted(choices) == sorted([*OF_CHIPS, "none"])


@pytest.mark.parametrize("system", SYSTEMS, ids="-".join)
def test_every_stage_runs_and_its_export_gives_what_detect_does(system, scenes, train, cli):
    words = []
    for stage, choice in zip(("prescreener", "discriminator", "classifier"), system, strict=True):
        words += [f"{stage}={choice}", *(f"{stage}.{word}" for word in QUICK.get(choice, []))]
    if system[2] in ("aconvnet", "finetune"):  # whose names need not be right
        words.append("classifier.trainer.min_steps=10")
    metrics = train("experiment=atr", f"data.root={scenes}", "cascade.folds=2", "cascade.max_candidates=100", *words)
    assert metrics["f1"] > 0.5
    assert ("pcc" in metrics) == (system[2] != "none")
    compared = dict(compare("run").runs[["figure", "value"]].to_numpy())
    expected_figures = {key: metrics[key] for key in ("f1", "named_f1", "precision", "recall") if key in metrics}
    assert compared == pytest.approx(expected_figures)

    scene = scenes / "test/scene004.png"
    rows = table(cli("detect", "run/model.safetensors", scene).out)
    cli("export", "run/model.safetensors", "-o", "m.pt")
    deployed = torch.jit.load("m.pt")
    found = deployed.measure(read_image(scene))
    columns = ("xmin", "ymin", "xmax", "ymax", "score")
    expected = torch.tensor([[float(row[name]) for name in columns] for row in rows])
    torch.testing.assert_close(torch.cat([found.boxes, found.scores[:, None]], 1), expected, atol=0.01, rtol=0)
    if system[2] != "none":
        assert [deployed.classes[position] for position in found.classes] == [row["label"] for row in rows]
        assert found.label_scores.tolist() == pytest.approx([float(row["label_score"]) for row in rows], abs=0.01)


@pytest.fixture(scope="module")
def run(scenes, chip_folder, tmp_path_factory):
    """A finished run of the papers' stages, with a library of chips."""
    folder = tmp_path_factory.mktemp("atr")
    words = [f"data.root={scenes}", f"data.chips={chip_folder}", "data.resolution=0.2", "reject_rate=0.05"]
    words += [
        "classifier.steps.kpca.kernel.degree=3",
        "cascade.folds=2",
        "cascade.max_candidates=200",
        f"hydra.run.dir={folder}",
    ]
    assert main(["train", "experiment=atr", *PAPERS, *words]) == 0
    return folder


def test_a_run_is_scored_as_the_field_does_and_can_be_repeated(run, scenes, cli, tmp_path):
    metrics = json.loads((run / "metrics.json").read_text())
    confusion = np.array(metrics["confusion"])
    detections = table((run / "detections.csv").read_text())
    assert (confusion[:-1].sum(), confusion[:, :-1].sum()) == (metrics["n_targets"], len(detections))
    assert metrics["named_f1"] == pytest.approx(2 * confusion.trace() / (metrics["n_targets"] + len(detections)))
    assert metrics["pd"] == confusion[:-1, :-1].sum() / metrics["n_targets"]
    assert metrics["megapixels"] == pytest.approx(2 * 0.64**2)
    assert metrics["false_alarms_per_km2"] == pytest.approx(25 * metrics["false_alarms_per_mpx"])
    assert metrics["classes"][-1] == "unknown"
    assert list(metrics["stages"]) == ["prescreener", "discriminator", "classifier"]
    assert all(stage["seconds"] > 0 for stage in metrics["stages"].values())
    assert "The library lacks" in " ".join(metrics["notes"])
    report = (run / "report.html").read_text()
    assert all(title in report for title in ("Confusion matrix", "Pd against false alarms", "Misnamed", "seconds"))
    assert read_image(run / "targets.png").shape == (640, 640)

    saved = yaml.safe_load((run / "config.yaml").read_text())
    assert saved["classifier"]["steps"]["kpca"]["kernel"]["degree"] == 3
    cli("train", "--config-path", run, "--config-name", "config", "hydra.run.dir=again")
    cli("evaluate", run / "model.safetensors", scenes, "--resolution", 0.2, "-o", "evaluated")
    for folder in ("again", "evaluated"):
        repeated = json.loads((tmp_path / folder / "metrics.json").read_text())
        assert (repeated["confusion"], repeated["false_alarms_per_km2"]) == (
            metrics["confusion"],
            metrics["false_alarms_per_km2"],
        )


def test_it_maps_its_names(run, scenes, cli, tmp_path):
    pixels = read_image(scenes / "test/scene004.png").byte().numpy()
    write_tiff("located.tif", pixels, **UTM | {"transform": (0.2, 0, 500_000, 0, -0.2, 5_700_000)})
    cli("detect", run, "located.tif", "-o", "map.geojson", "--report", "map.html", "--picture", "p.png")
    mapped = [each["properties"] for each in json.loads((tmp_path / "map.geojson").read_text())["features"]]
    assert all(0 < each["label_score"] <= 1 for each in mapped)
    plain = table(cli("detect", run, scenes / "test/scene004.png").out)
    assert [each["label"] for each in mapped] == [row["label"] for row in plain]
    assert len(mapped) > 3


def test_its_export_needs_torch_alone(run, scenes, cli):
    pixels = read_image(scenes / "test/scene004.png")
    found = table(cli("detect", run, scenes / "test/scene004.png").out)
    cli("export", run / "model.safetensors", "-o", "m.pt")
    torch.save(pixels, "pixels.pt")
    script = """
import sys
sys.modules["sartorch"] = sys.modules["torchvision"] = None
import torch
model = torch.jit.load("m.pt")
print(*(model.classes[position] for position in model.measure(torch.load("pixels.pt")).classes))
"""
    assert run_python("-c", script).split() == [row["label"] for row in found]
    assert len(found) > 3


@pytest.mark.parametrize(
    "launcher",
    [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.launcher.batch_size=2"]],
    ids=["plain", "joblib"],
)
def test_classifiers_are_one_sweep(launcher, scenes, cli, tmp_path):
    if launcher:
        pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    words = ["prescreener=cfar", "discriminator=none", "classifier=kpca_lda,kpca_nn", f"data.root={scenes}"]
    cli("train", "-m", "experiment=atr", *words, *launcher, "hydra.sweep.dir=sweep")
    rows = table((tmp_path / "sweep/sweep.csv").read_text())
    assert [row["classifier"] for row in rows] == ["kpca_lda", "kpca_nn"]
    assert all(float(row["named_f1"]) > 0 for row in rows)


def test_the_demo_learns_a_library_and_says_that_all_is_simulated(train, tmp_path):
    small = ["data.simulate.scenes=2", "data.simulate.library=5", "discriminator=none", "classifier=kpca_nn"]
    metrics = train("preset=demo", *small)
    assert metrics["simulated"] and "n_library_copies" not in metrics
    assert load(tmp_path / "run/model.safetensors").notes["n_chips"] == 5 * 6


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["classifier=som"], "Add experiment=atr"),
        (["experiment=dense", "data.chips=chips"], "Add experiment=atr"),
        (["data.simulate.library=5"], "Add experiment=atr"),
        (["preset=demo", "data.simulate.library=0"], "data.simulate.library"),
        (["preset=demo", "data.simulate.shapes=ships"], "library is of vehicles"),
        (["experiment=atr", "classifier=kpca"], "Did you mean kpca_"),
        (["experiment=atr", "classifier.recognizer.shfit=1"], "no key classifier.recognizer.shfit"),
        (["experiment=atr", "discriminator.experiment=dense"], "must be a chip experiment"),
        (["experiment=atr", "classifier.views.edges=null"], "no key classifier.views"),
        (["experiment=atr", "classifier.recognizer.crop=0"], "classifier: recognizer: crop"),
        (["experiment=atr", "classifier=som", "classifier.steps.crop.size=0"], "classifier: steps.crop"),
        (["experiment=atr", "pfa=0.1"], "cross-validation"),
        (["experiment=atr", "data.simulate.shapes=ships", "data.simulate.scenes=2"], "classifier=none"),
    ],
)
def test_a_mistake_is_named(words, said, cli):
    assert said in cli("train", *words, status=2).err
