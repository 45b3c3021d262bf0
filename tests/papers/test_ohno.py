"""Ohno's report, and the shared runs behind its tables."""

import pytest
import torch

from sartorch.classify import SOMClassifier
from sartorch.data import simulate_aircraft
from sartorch.errors import InputError
from sartorch.features import SOM
from sartorch.papers import ohno
from sartorch.papers.report import Reproduction
from sartorch.papers.study import Samples, Study, mistakes


@pytest.fixture(scope="module")
def chips():
    return simulate_aircraft().where(lambda chip: chip.azimuth % 5 == 0 and chip.label.startswith("B"))


def study_of(chips, *words):
    study = Study("ohno", torch.device("cpu"), ["steps.classifier.som.epochs=3", *words])
    study.chips = chips
    return study


def test_the_shared_runs_give_what_plain_runs_give(chips):
    study = study_of(chips)
    shared = ohno.Runs(study).run("published").right
    for right, words in ((shared["clean"], []), (shared["noisy"], ["protocol.snr=18"])):
        wrong = mistakes(study.model("published"), *study.splits("published", *words))
        assert wrong.any() and torch.equal(right[0], ~wrong)


def test_the_changes_are_all_that_parts_the_presets(chips):
    study = study_of(chips)
    assert study.config("improved", *ohno.CHANGES.values()) == study.config("published")


def test_the_nearest_mixture_finds_a_point_between_two_chips():
    train = torch.tensor([[-4.0, 0], [4, 0], [0, 1], [0, 2]])
    model = ohno.nearest_mixture(Samples(train, torch.tensor([0, 0, 1, 1]), torch.zeros(4)))
    assert model(torch.tensor([[0, 0.4], [0, 0.6]])).argmax(1).tolist() == [0, 1]


def test_the_full_search_counts_the_paths_of_a_lattice():
    model = SOMClassifier(SOM(9, 1)).fit(torch.eye(2), [0, 1])
    model.som.winners = torch.tensor([2 * 9 + 3, 8 * 9 + 8])  # 2 down and 3 across; 1 and 1 around the torus
    assert ohno.paths_compared(model, 0)[0] == 10 + 2


def test_an_aspect_without_chips_is_refused(chips):
    with pytest.raises(InputError, match=r"protocol\.aspects"):
        ohno.reproduce(study_of(chips, "protocol.aspects=[0,180]"), Reproduction(""))
