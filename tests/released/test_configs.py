"""Configurations that version 0.1.0 saved still run.

That version wrote the files in configs/, on simulated data. They stand for the files that users hold, so they are never
edited or made again.
"""

import json
import logging
from pathlib import Path

import pytest
import yaml

import sartorch
from tests.helpers import table

CONFIGS = Path(__file__).parent / "configs"
RUNS = sorted(path.parent.name for path in CONFIGS.glob("*/config.yaml"))
SAVED_SWEEP = ["--config-dir", CONFIGS / "sweep", "--config-name", "multirun"]


@pytest.fixture(autouse=True)
def root_logger_restored():
    """A saved file does not switch off Hydra's logging, which would keep this test's captured stream."""
    root = logging.getLogger()
    level = root.level
    handlers = list(root.handlers)
    yield
    for added in set(root.handlers) - set(handlers):
        added.close()
    root.handlers = handlers
    root.setLevel(level)


def metrics_in(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_runs_again(name, cli, tmp_path):
    cli("train", "--config-path", CONFIGS / name, "--config-name", "config", "hydra.run.dir=run")
    saved = yaml.safe_load((CONFIGS / name / "config.yaml").read_text())
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text()) == saved
    metrics = metrics_in(tmp_path / "run")
    assert (metrics["experiment"], metrics["protocol"]) == (name, saved["protocol"]["name"])
    assert sartorch.load(tmp_path / "run/model.safetensors").is_fitted()


@pytest.mark.parametrize("flags", [("--config-dir", "--config-name"), ("-cd", "-cn"), ("-cp", "-cn")])
def test_each_way_to_name_it_takes_overrides(flags, cli, tmp_path):
    folder_flag, name_flag = flags
    cli("train", folder_flag, CONFIGS / "kpca_lda", name_flag, "config.yaml", "seed=3")
    [model] = tmp_path.glob("outputs/**/model.safetensors")
    metrics = metrics_in(model.parent)
    assert (metrics["experiment"], metrics["seed"]) == ("kpca_lda", 3)


def test_a_run_can_be_swept(cli, tmp_path):
    cli("train", "-cd", CONFIGS / "kpca_lda", "-cn", "config", "-m", "seed=4,5", "hydra.sweep.dir=s")
    assert [metrics_in(tmp_path / "s" / job)["seed"] for job in ("0", "1")] == [4, 5]


def test_a_sweep_runs_again_and_is_summed_up(cli, tmp_path):
    cli("train", *SAVED_SWEEP, "hydra.sweep.dir=again")
    rows = table((tmp_path / "again/sweep.csv").read_text())
    assert [(row["seed"], row["error"]) for row in rows] == [("0", ""), ("1", "")]


def test_a_sweep_runs_as_one_job(cli, tmp_path):
    cli("train", *SAVED_SWEEP, "hydra.mode=RUN", "hydra.run.dir=run")
    assert metrics_in(tmp_path / "run")["experiment"] == "recognizer"
