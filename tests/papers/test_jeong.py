"""Jeong's report, and the shared clusters and features behind its tables."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from sartorch.data import simulate_scenes
from sartorch.detect import TwoStageDetector
from sartorch.errors import InputError
from sartorch.experiment.build import build_detector
from sartorch.experiment.load import scene_split
from sartorch.experiment.scenes import fit_detector, try_detector
from sartorch.papers import jeong
from sartorch.papers.jeong_runs import Runs
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Study


@pytest.fixture(scope="module")
def study():
    """A study of small scenes, whose test set has one new scene and a copy of a training scene."""
    scenes = simulate_scenes(3, size=512)
    copy = replace(scenes.scenes[0], name="copy $1", split="test")
    study = Study("jeong", torch.device("cpu"), [])
    study.scenes = scene_split(study.config(), replace(scenes, scenes=[*scenes, copy]))
    return study


@pytest.mark.parametrize("preset", PRESETS)
def test_shared_clusters_give_the_counts_of_a_plain_run(study, preset, monkeypatch):
    runs = Runs(study)
    config = study.config(preset)
    runs.run(config, columns=[0])
    with monkeypatch.context() as patch:
        patch.setattr(TwoStageDetector, "_prescreen", None)  # no scene is prescreened again
        run = runs.run(config)
    detector = build_detector(config)
    fit_detector(detector, study.scenes.train)
    stages = try_detector(detector, study.scenes.given).metrics["stages"]
    for stage, figures in enumerate(stages.values()):
        wanted = [figures[key] for key in ("found", "false_alarms", "n_targets")]
        assert run.counts(study.scenes.given.scenes, stage).sum(1).tolist() == wanted
    assert stages["fine"]["found"] > 0


@pytest.mark.slow
def test_the_report_has_every_table_and_figure_with_and_without_copies(study):
    report = Reproduction(jeong.TITLE)
    jeong.reproduce(study, report)
    tables = {f"table_{name}" for name in (1, 2, 3, 4, 5, "changes")}
    assert set(report.pictures) == tables | {f"figure_{number}" for number in range(4, 9)}

    fine = report.tables["table_3"].set_index(["Scenes", "Source"])["F1"]
    changes = report.tables["table_changes"].set_index("Method")["F1 (%)"]
    assert fine["Total", "paper"] == 0.9061
    assert changes["improved"] == pytest.approx(100 * fine["Total without copies", "improved"])

    bins = report.tables["figure_6"].query("Preset == 'published' and Feature == 'WRFR'")
    overlap = report.tables["table_2"].set_index("Feature").loc["WRFR", "Published"]
    assert np.minimum(bins["Targets"], bins["Clutter"]).sum() == pytest.approx(overlap, abs=1e-5)


@pytest.mark.parametrize(("hits", "verdict"), [(99, True), (90, None), (60, False)])
def test_a_bound_is_decided_only_beyond_chance(hits, verdict):
    scenes = np.full(20, hits) + np.tile([-1, 1], 10)
    assert jeong._exceeds("F1", jeong._ratio(scenes, np.full(20, 100)), 0.9)[0] is verdict


def test_chips_are_refused_before_the_work(study):
    on_chips = replace(study)
    on_chips.scenes = study.scenes._replace(given=replace(study.scenes.given, are_chips=True))
    with pytest.raises(InputError, match="scenes with boxes"):
        jeong.reproduce(on_chips, Reproduction(jeong.TITLE))
