"""``Recognizer`` from Python."""

import pytest
import torch
from sklearn.model_selection import GridSearchCV

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import LDA, Member, Network, Recognizer
from sartorch.data import simulate_scenes
from sartorch.detect import TwoStageDetector
from sartorch.features import PCA
from sartorch.nn import Trainer
from tests.helpers import hulls, rand
from tests.own_network import sequential

NAMES = ["short", "long"] * 8


def ships(seed):
    return hulls([14, 30] * 8, 64, degrees=180 * rand(16, seed=seed), seed=seed)


def names(model):
    return [member.name for member in model[-1].classifier]


@pytest.fixture(scope="module")
def fitted():
    return Recognizer().fit(ships(0), NAMES)


def test_it_names_chips_and_comes_back_from_its_file(fitted, tmp_path):
    assert fitted.predict(ships(1)) == NAMES
    sartorch.save(fitted, tmp_path / "model.safetensors")
    loaded = sartorch.load(tmp_path / "model.safetensors")
    assert type(loaded) is Recognizer
    assert loaded.settings() == fitted.settings() == fitted.clone().settings()
    assert torch.equal(loaded.scores(ships(1)), fitted.scores(ships(1)))
    assert not fitted.clone().is_fitted()


@pytest.mark.slow
def test_it_exports(fitted, tmp_path):
    sartorch.export(fitted, tmp_path / "model.pt")
    torch.testing.assert_close(torch.jit.load(tmp_path / "model.pt")(ships(1)), fitted(ships(1)))


def test_members_are_left_out_and_added():
    own = Member(Pipeline(PCA(3), LDA()), "own")
    assert names(Recognizer(without="plain")) == ["vehicle", "target", "level", "edges", "texture"]
    assert names(Recognizer(["template", own, LDA()], network="resnet18")) == ["template", "own", "", "network"]
    assert names(Recognizer(["edges", own], without=["own", "plain"])) == ["edges"]
    assert Recognizer([own]).clone().members[0] is not own


def test_a_member_with_a_users_network_is_saved(tmp_path):
    model = Recognizer([Network(sequential(), Trainer(max_epochs=1))]).fit(ships(0), NAMES)
    sartorch.save(model, tmp_path / "model.safetensors")
    torch.testing.assert_close(sartorch.load(tmp_path / "model.safetensors")(ships(1)), model(ships(1)))


def test_it_is_a_stage_of_a_cascade():
    *training, scene = simulate_scenes(3, size=512, named=True).scenes
    stage = Recognizer(["target"], turns=[], gated=False)
    cascade = sartorch.Cascade(TwoStageDetector(), stage, stage.clone(), folds=2)
    labels = [each.targets.names for each in training]
    cascade.fit([each.image for each in training], [each.boxes for each in training], labels=labels)
    assert len(cascade.search(scene.image)) > 0


def test_scikit_learn_searches_its_arguments():
    estimator = sartorch.as_estimator(Recognizer(["edges", "texture"], gated=False))
    best = GridSearchCV(estimator, {"without": ["edges"]}, cv=2).fit(ships(0).numpy(), NAMES).best_estimator_
    assert names(best.step_) == ["texture"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"members": ["edge"]}, "no member 'edge'"),
        ({"members": []}, "one classifier or more"),
        ({"members": [PCA()]}, "wraps a classifier"),
        ({"early_exit": "scout"}, "no member 'scout'"),
        ({"network_file": "weights.pth"}, "name too"),
        ({"side": None, "zoom": 0.5}, "Give a side"),
        ({"other_angles": [95]}, "other_angles"),
    ],
)
def test_a_bad_argument_is_named(arguments, said):
    with pytest.raises(InputError, match=said):
        Recognizer(**arguments)
