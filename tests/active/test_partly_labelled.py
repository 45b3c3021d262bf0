"""``sartorch train`` on a folder in which most chips have no label. The chips are simulated."""

import csv

import pytest

from tests.helpers import stripes, write_png

pytestmark = pytest.mark.slow


@pytest.fixture
def root(tmp_path):
    for number, chip in enumerate(stripes({2: 20, 4: 20})):
        write_png(tmp_path / "chips" / ("unlabelled" if number % 4 else chip.label) / chip.name, chip.image)
    return tmp_path / "chips"


def test_the_recogniser_learns_all_and_is_measured_on_the_given_labels(train, root, tmp_path):
    metrics = train("recognizer.members=[edges,texture]", f"data.root={root}")
    counts = [metrics[name] for name in ("n_train", "n_test", "n_unlabelled", "n_propagated")]
    assert counts == [10, 10, 30, 30]
    for name in ("predictions.csv", "suspects.csv"):
        paths = [row["path"] for row in csv.DictReader((tmp_path / "run" / name).read_text().splitlines())]
        assert sorted(paths) == sorted(f"{file.parent.name}/{file.name}" for file in root.glob("w*/*.png"))


def test_a_fold_is_named_without_its_own_labels(train, root):
    (root / "w2/4.png").rename(root / "w4/4.png")
    assert train("recognizer.members=[edges,texture]", f"data.root={root}")["accuracy"] == pytest.approx(0.9)


def test_another_experiment_learns_the_labels_and_says_so(train, root):
    metrics = train("experiment=cepstrum_svm", f"data.root={root}", "protocol=all", "protocol.folds=0")
    assert (metrics["n_train"], metrics["n_propagated"]) == (10, 0)
    assert "30 unlabelled chips were not learnt" in metrics["notes"][0]
