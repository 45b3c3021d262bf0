"""The default experiment on targets of other kinds and sizes."""

import json

import pytest
import torch
from hydra import compose, initialize_config_module
from scipy import ndimage
from sklearn.metrics import balanced_accuracy_score

import sartorch
from sartorch.classify import SVM, Augmentation, KernelRidge, Recognizer, TestTimeAugmentation
from sartorch.experiment.build import build_pipeline
from sartorch.features import HOG
from sartorch.preprocess import CenterCrop, CenterOnTarget, RemoveBackground
from tests.helpers import hulls, rand, rayleigh, table, write_png


def built(*overrides):
    with initialize_config_module("sartorch.conf", version_base="1.3"):
        return build_pipeline(compose("train", list(overrides)))


def write_classes(root, **classes):
    for label, chips in classes.items():
        for index, chip in enumerate(chips):
            write_png(root / label / f"{index}.png", (10 * chip).clamp(0, 255))
    return f"data.root={root}"


@pytest.mark.slow
@pytest.mark.parametrize(("side", "lengths"), [(32, (10, 18)), (512, (14, 24)), (512, (260, 400))])
def test_ships_of_any_size_are_told_apart(side, lengths):
    def ships(seed):
        return hulls(list(lengths) * 12, side, degrees=180 * rand(24, seed=seed), seed=seed)

    model = built("recognizer.turns=[]").fit(ships(0), ["short", "long"] * 12)
    assert model.predict(ships(1)) == ["short", "long"] * 12
    torch.testing.assert_close(model.scores(1e-3 * ships(1)), model.scores(ships(1)), atol=0.01, rtol=0)


@pytest.mark.slow
def test_ground_that_gives_the_class_away_is_not_used(train, tmp_path):
    def ships(length, grain):
        ground = torch.from_numpy(ndimage.gaussian_filter(rayleigh(30, 64, 64, seed=length), (0, grain, grain)))
        bright = hulls([length] * 30, 64, degrees=180 * rand(30), seed=length, gain=12)
        return torch.where(bright > 4, bright, ground)

    metrics = train(write_classes(tmp_path / "data", short=ships(16, 0), long=ships(36, 1)), "stress=0")
    assert metrics["accuracy"] == 1
    assert metrics["notes"] == []
    assert "without the background" in (tmp_path / "run/report.html").read_text()
    swapped = torch.cat([ships(16, 1), ships(36, 0)])
    assert sartorch.load(tmp_path / "run/model.safetensors").predict(10 * swapped) == ["short"] * 30 + ["long"] * 30


@pytest.mark.slow
def test_relying_on_the_whole_chip_is_reported(train, tmp_path):
    def fields(stripes, seed):
        chips = hulls([20] * 40, 96, degrees=180 * rand(40, seed=seed), seed=seed)
        chips[:, :16] *= stripes(torch.arange(96))
        return chips

    plain, ploughed = fields(torch.ones_like, 0), fields(lambda columns: 0.1 + 1.8 * (columns % 4 < 2), 1)
    metrics = train(write_classes(tmp_path / "data", plain=plain, ploughed=ploughed), "stress=0", "recognizer.turns=[]")
    assert metrics["accuracy"] > 0.95
    assert "relies on the whole chip" in metrics["notes"][0]
    report = (tmp_path / "run/report.html").read_text()
    assert "relies on the whole chip" in report
    for member in ("vehicle", "target", "level", "plain", "edges", "texture"):
        assert f"{member}: what it sees" in report


def test_a_model_no_better_than_the_largest_class_says_so(cli, tmp_path):
    root = write_classes(tmp_path / "data", many=rayleigh(40, 32, 32), few=rayleigh(10, 32, 32, seed=1))
    result = cli(
        "train", root, "stress=0", "recognizer.turns=[]", "recognizer.members=[target,edges]", "hydra.run.dir=run"
    )
    assert "no better than always answering the largest class" in result.err
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    rows = table((tmp_path / "run/predictions.csv").read_text())
    assert metrics["majority"] == 0.8
    expected = balanced_accuracy_score([row["truth"] for row in rows], [row["label"] for row in rows])
    assert metrics["balanced_accuracy"] == pytest.approx(expected)


def test_the_keys_are_the_arguments_with_their_defaults():
    assert built().settings() == Recognizer().settings()
    with initialize_config_module("sartorch.conf", version_base="1.3"):
        keys = set(compose("train", ["experiment=pretrained"]).recognizer)
    assert keys - {"_target_"} == set(Recognizer().settings()) - {"reject_rate"}


def test_the_keys_reach_the_vehicle_member():
    keys = {"crop": 200, "window": 90, "area": 300, "shift": 3, "angles": [35], "cell": 7, "alpha": 0.2, "gamma": 3}
    model = built(*(f"recognizer.{key}={value}" for key, value in keys.items()), "reject_rate=0.1")
    size, calibrated = model
    vehicle = {type(step): step for step in calibrated.classifier.members[0].modules()}
    assert size.room_for == vehicle[CenterCrop].size == (200, 200)
    assert (vehicle[CenterOnTarget].size, vehicle[RemoveBackground].area) == ((90, 90), 300)
    assert (vehicle[TestTimeAugmentation].shift, vehicle[Augmentation].angles, vehicle[HOG].cell) == (3, [35], 7)
    assert (vehicle[KernelRidge].alpha, vehicle[KernelRidge].gamma, calibrated.reject_rate) == (0.2, 3, 0.1)
    assert model.reject_rate == 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["recognizer.members=[vehicle]", "recognizer.side=null"],
        ["recognizer.without=[level,vehicle]", "recognizer.side=null"],
        ["recognizer.members=[template,edges]", "pfa=0.2", "reject_rate=0.0"],
        [f"recognizer.members=[target,{{_target_:sartorch.classify.{SVM.__name__}}}]"],
    ],
)
def test_members_can_be_dropped_or_replaced(overrides):
    x, y = hulls([14, 30] * 8, 64), [0, 1] * 8
    model = built(*overrides, "recognizer.turns=[]").fit(x, y)
    assert model.predict(hulls([14, 30], 64, seed=1)).tolist() == [0, 1]


@pytest.mark.slow
def test_members_can_be_swept(cli, tmp_path):
    words = ["recognizer.members=[edges,texture]", "recognizer.without=edges,texture", "data.simulate.per_class=3"]
    cli("train", "-m", *words, "stress=0", "hydra.sweep.dir=sweep")
    models = [sartorch.load(tmp_path / "sweep" / run) for run in "01"]
    assert [[member.name for member in model[-1].classifier] for model in models] == [["texture"], ["edges"]]


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("recognizer.without=egdes", "no member 'egdes'"),
        ("recognizer.members=[3]", "no member 3"),
        ("recognizer.window=0", "recognizer: window"),
        ("recognizer=null", "group of keys"),
        ("+views.edges=null", "recognizer.without"),
        ("+steps.crop.size=64", "does not read steps"),
    ],
)
def test_a_mistake_is_named(word, said, cli):
    assert said in cli("train", word, status=2).err
