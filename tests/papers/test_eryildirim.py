"""Eryildirim and Cetin's report, and the shared runs behind its tables."""

from dataclasses import replace

import pytest
import torch

from sartorch.data import simulate_chips
from sartorch.errors import InputError
from sartorch.experiment.build import build_pipeline
from sartorch.experiment.config import compose
from sartorch.features import GridCepstrum
from sartorch.papers import eryildirim
from sartorch.papers.eryildirim import Runs
from sartorch.papers.eryildirim_figures import reduced_log_spectrum
from sartorch.papers.report import Reproduction
from sartorch.papers.study import Study, mistakes

SMALL = ["steps.crop.size=32", "steps.classifier.C=1", "steps.classifier.gamma=0.1"]


@pytest.fixture(scope="module")
def study():
    """A study of chips in which three kinds of vehicle stand for clutter, so that every model makes errors."""
    chips = simulate_chips(8, size=32)
    study = Study("eryildirim", torch.device("cpu"), ["data.root=chips", *SMALL])
    is_clutter = chips.classes[:3].__contains__
    study.chips = chips.of(replace(chip, label="clutter") if is_clutter(chip.label) else chip for chip in chips)
    return study


def test_shared_runs_give_what_plain_runs_give(study):
    runs, config = Runs(study), study.config("improved")
    [split] = study.splits("improved")
    plain = {"cepstrum": config, "PCA": compose(["experiment=pca_svm", "name=pca", *SMALL])}
    for features, own in plain.items():
        wrong = mistakes(build_pipeline(own), split)
        assert wrong.any() and torch.equal(runs.run("improved", features=features).wrong, wrong)


def test_the_changes_are_all_that_parts_the_presets(study):
    published = study.config("published")
    words = " ".join(eryildirim.CHANGES.values()).format(**published.protocol).split()
    assert study.config("improved", *words) == published


def test_a_grid_of_single_frequencies_gives_the_log_spectrum():
    x = torch.rand(2, 16, 16, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    torch.testing.assert_close(reduced_log_spectrum(GridCepstrum(), x), torch.fft.fft2(x).abs().log())


def test_data_without_clutter_is_refused(study):
    without = Study("eryildirim", study.device, study.words)
    without.chips = study.chips.where(lambda chip: chip.label != "clutter")
    with pytest.raises(InputError, match="--clutter"):
        eryildirim.reproduce(without, Reproduction(""))


@pytest.mark.slow
def test_the_report_has_every_table_and_figure(study, monkeypatch):
    monkeypatch.setattr(eryildirim, "CHANGES", {})
    monkeypatch.setattr(eryildirim, "_WINDOWS", ())
    monkeypatch.setattr(eryildirim, "failed_control", lambda metrics: ["Grass is called target."])
    report = Reproduction(eryildirim.TITLE)
    eryildirim.reproduce(study, report)
    tables = {f"table_{name}" for name in (1, 2, 3, "windows", "changes")}
    assert set(report.pictures) == tables | {f"figure_{number}" for number in range(2, 8)}
    assert len(report.claims) == 9
    assert [claim.holds for claim in report.claims[:5]] == [None] * 5 and "grass control" in report.notes[0]
    assert [claim.holds for claim in report.claims if "gain" in claim.claim] == [True]
    first = report.tables["table_2"].iloc[0]
    assert first["Pd (%)"] == pytest.approx(100 * (1 - first["Missed"] / 24))
