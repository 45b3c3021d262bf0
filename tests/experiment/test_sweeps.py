import json
import os
import shutil
from types import SimpleNamespace

import pytest
import torch
from omegaconf import OmegaConf

from sartorch.cli import main
from sartorch.core.runtime import threads
from sartorch.data import decoding, read_chips
from sartorch.experiment import application
from sartorch.experiment.build import build_pipeline
from tests.helpers import table, write_png


@pytest.fixture
def quick(chip_folder):
    return [f"data.root={chip_folder}", "protocol=given", "estimate_azimuth=false", "hydra.sweep.dir=s"]


@pytest.fixture
def decoded(monkeypatch):
    files, original = [], decoding.decode
    monkeypatch.setattr(decoding, "decode", lambda file, *options: files.append(file) or original(file, *options))
    return files


def assert_one_failed(sweep, reason):
    failed, good = table((sweep / "sweep.csv").read_text())
    assert reason in failed["error"]
    assert 0 < float(good["accuracy"]) == pytest.approx(json.loads((sweep / "1/metrics.json").read_text())["accuracy"])
    assert "data:image/png" in (sweep / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_a_failed_job_costs_no_other_its_result(launcher, quick, cli, tmp_path):
    if launcher == "submitit_local":
        pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    words = ["experiment=kpca_nn", f"hydra/launcher={launcher}", "steps.kpca.kernel.kappa=-1,2"]
    assert "1 of 2 jobs failed" in cli("train", "-m", *words, *quick, status=2).err
    assert_one_failed(tmp_path / "s", "kappa must be")


@pytest.mark.slow
@pytest.mark.usefixtures("root_logger_restored")
def test_jobs_under_joblib_fail_alone_show_their_messages_and_start_processes(quick, capfd, tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    monkeypatch.chdir(tmp_path)
    words = ["experiment=best_mlp", "steps.best.n_components=2", "trainer.max_epochs=1", "trainer.devices=2"]
    words += ["seed=x,0", "device=cpu", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    assert main(["train", "-m", *words, *quick]) == 2
    out, err = capfd.readouterr()
    assert "Job 1: experiment=best_mlp" in err
    assert "error: Job 0: seed" in err
    assert "1 of 2 jobs failed" in err
    assert "Traceback" not in err
    assert "accuracy" in out
    assert_one_failed(tmp_path / "s", "seed")


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_optuna_optimises_the_validation_figure(direction, quick, cli, tmp_path):
    optuna = pytest.importorskip("optuna")
    optuna.logging.disable_default_handler()  # it would keep this test's captured stream
    sweeper = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    ]
    cli(
        "train",
        "-m",
        "experiment=kpca_nn",
        "steps.kpca.energy=interval(0.05,0.9)",
        f"hydra.sweeper.direction={direction}",
        *sweeper,
        *quick,
    )
    best = max(float(row["validation"]) for row in table((tmp_path / "s/sweep.csv").read_text()))
    found = OmegaConf.load(tmp_path / "s/optimization_results.yaml").best_value
    assert found == pytest.approx(best if direction == "maximize" else 1 - best, abs=1e-5)


@pytest.mark.slow
def test_a_study_in_sqlite_is_resumed(quick, cli, tmp_path):
    optuna = pytest.importorskip("optuna")
    optuna.logging.disable_default_handler()
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    sweeper = ["n_trials=1", "n_jobs=1", f"storage='{storage}'", "study_name=kept"]
    words = ["experiment=kpca_nn", "steps.kpca.energy=interval(0.05,0.9)", "hydra/sweeper=optuna", *quick]
    for _ in range(2):
        cli("train", "-m", *words, *(f"hydra.sweeper.{setting}" for setting in sweeper))
    assert [trial.state.name for trial in optuna.load_study("kept", storage).trials] == ["COMPLETE"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "jobs"), [("degree", 15), ("kappa", 12), ("training_size", 25)])
def test_the_shipped_sweeps_compose(name, jobs, cli, tmp_path, monkeypatch):

    seen = set()

    def only_build(config, *_):
        seen.add(f"{build_pipeline(config)}{config.protocol}")
        metrics = {"accuracy": 1.0, "simulated": True, "protocol": config.protocol.name, "classes": ["a", "b"]}
        return SimpleNamespace(headline="", files={}, metrics=metrics)

    monkeypatch.setattr(application, "run_job", only_build)
    cli("train", f"sweep={name}")
    assert len(seen) == jobs


@pytest.mark.slow
def test_a_sweep_decodes_each_file_once(quick, cli, decoded, tmp_path):
    cli("train", "-m", "experiment=kpca_nn,kpca_lda", *quick)
    assert len(decoded) == len(set(decoded)) == 240
    assert not (tmp_path / "s" / application.CACHE).exists()


def test_the_cache_notices_a_changed_file(chip_folder, decoded, tmp_path):
    root = shutil.copytree(chip_folder / "test", tmp_path / "data")
    changed = root / "dozer/0000.png"
    first, times = read_chips(root, cache=tmp_path / "cache").images, changed.stat()
    write_png(changed)
    os.utime(changed, ns=(times.st_atime_ns, times.st_mtime_ns))
    second = read_chips(root, cache=tmp_path / "cache").images
    assert decoded[120:] == [changed]
    assert [torch.equal(a, b) for a, b in zip(first, second, strict=True)] == [False] + [True] * 119


@pytest.mark.parametrize(
    ("launcher", "share"), [({}, 16), ({"n_jobs": 4}, 4), ({"n_jobs": -1}, 1), ({"cpus_per_task": None}, 1)]
)
def test_jobs_share_the_cores(launcher, share, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 16)
    assert threads.thread_share(OmegaConf.create(launcher)) == share
