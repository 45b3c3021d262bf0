"""Enderli's report, and the sweep behind its curves."""

import pytest
import torch

from sartorch.data import simulate_chips
from sartorch.errors import InputError
from sartorch.experiment.build import build_pipeline
from sartorch.features import Tanh
from sartorch.papers import enderli
from sartorch.papers.enderli import LDA, NN, KernelSweep
from sartorch.papers.report import Reproduction
from sartorch.papers.study import Study, mistakes


@pytest.fixture(scope="module")
def chips():
    return simulate_chips(24, size=48)


def study_of(chips, *words):
    study = Study("enderli", torch.device("cpu"), ["steps.crop.size=48", "estimate_azimuth=false", *words])
    study.chips = chips
    return study


def test_the_sweep_gives_what_plain_runs_give(chips):
    study = study_of(chips)
    config = study.config()
    [split] = study.splits()
    sweep = KernelSweep(study.model("published"), split)
    config.steps.kpca.kernel = {"_target_": "sartorch.features.Tanh", "kappa": 2.0}
    for name, classifier, energy in ((LDA, "LDA", 0.9), (NN, "NearestNeighbors", 0.5)):
        config.steps.kpca.energy = energy
        config.steps.classifier = {"_target_": f"sartorch.classify.{classifier}"}
        wrong = mistakes(build_pipeline(config), split)
        assert wrong.any() and torch.equal(sweep.wrong(name, Tanh(2.0), energy), wrong)


def test_the_changes_are_all_that_parts_the_presets(chips):
    study = study_of(chips)
    assert study.config("improved", *enderli.CHANGES.values()) == study.config("published")


def test_chips_without_an_azimuth_are_refused():
    blank = simulate_chips(2, size=16)
    blank.chips[0].azimuth = None
    with pytest.raises(InputError, match="1 have none"):
        enderli.reproduce(study_of(blank, "protocol=given"), Reproduction(""))


@pytest.mark.slow
def test_the_report_has_every_table_and_figure(chips, monkeypatch):
    monkeypatch.setattr(enderli, "DEGREES", (1, 5, 15))
    monkeypatch.setattr(enderli, "KAPPAS", {"published": (0.1, 2.0, 2.2, 3.0, 7.0), "improved": (2.0, 2.2)})
    monkeypatch.setattr(enderli, "CHANGES", {})
    report = Reproduction(enderli.TITLE)
    enderli.reproduce(study_of(chips), report)
    assert set(report.pictures) == {"table_1", "figure_1", "figure_2a", "figure_2b", "table_errors", "table_changes"}
    assert len(report.claims) == 8
    of_the_sweep = report.tables["table_errors"].iloc[1][["Published (%)", "Improved (%)"]]
    assert of_the_sweep.tolist() == report.tables["table_changes"]["Error (%)"].tolist()
