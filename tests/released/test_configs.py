"""Configurations that a release saved still run.

Each release wrote the files in its folder under configs/, on simulated data. They stand for the files that users hold,
so they are never edited or made again.
"""

import json
import shutil
from pathlib import Path

import pytest
import yaml

import sartorch
from tests.helpers import table, tiny_weights

CONFIGS = Path(__file__).parent / "configs"
RUNS = sorted(path.parent for path in CONFIGS.glob("*/*/config.yaml"))


@pytest.fixture(params=sorted(CONFIGS.iterdir()), ids=lambda folder: folder.name)
def release(request):
    return request.param


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize("folder", RUNS, ids=lambda folder: f"{folder.parent.name}-{folder.name}")
def test_a_run_folder_runs_again(folder, cli, tmp_path):
    shutil.copy(tiny_weights(), tmp_path)  # which the pretrained experiment names
    cli("train", "--config-path", folder, "--config-name", "config", "hydra.run.dir=run")
    saved = yaml.safe_load((folder / "config.yaml").read_text())
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text()) == saved
    metrics = metrics_in(tmp_path / "run")
    assert (metrics["experiment"], metrics["protocol"]) == (folder.name, saved["protocol"]["name"])
    assert sartorch.load(tmp_path / "run/model.safetensors").is_fitted()


@pytest.mark.parametrize("flags", [("--config-dir", "--config-name"), ("-cd", "-cn"), ("-cp", "-cn")])
def test_each_way_to_name_it_takes_overrides(flags, release, cli, tmp_path):
    folder_flag, name_flag = flags
    cli("train", folder_flag, release / "kpca_lda", name_flag, "config.yaml", "seed=3")
    [model] = tmp_path.glob("outputs/**/model.safetensors")
    metrics = metrics_in(model.parent)
    assert (metrics["experiment"], metrics["seed"]) == ("kpca_lda", 3)


def test_a_run_can_be_swept(release, cli, tmp_path):
    cli("train", "-cd", release / "kpca_lda", "-cn", "config", "-m", "seed=4,5", "hydra.sweep.dir=s")
    assert [metrics_in(tmp_path / "s" / job)["seed"] for job in ("0", "1")] == [4, 5]


def test_a_sweep_runs_again_and_is_summed_up(release, cli, tmp_path):
    cli("train", "--config-dir", release / "sweep", "--config-name", "multirun", "hydra.sweep.dir=again")
    rows = table((tmp_path / "again/sweep.csv").read_text())
    assert [(row["seed"], row["error"]) for row in rows] == [("0", ""), ("1", "")]


def test_a_sweep_runs_as_one_job(release, cli, tmp_path):
    cli("train", "--config-dir", release / "sweep", "--config-name", "multirun", "hydra.mode=RUN", "hydra.run.dir=run")
    assert metrics_in(tmp_path / "run")["experiment"] == "recognizer"
