"""How the command sets up its processes: the allocator, and messages."""

import subprocess
import sys

import pytest

from sartorch import cli as entry
from sartorch.commands import allocator, train
from sartorch.commands.console import showing_messages
from tests.helpers import write_png

SMALL = [
    "experiment=binary_svm",
    "protocol=few_shot",
    "protocol.k=2",
    "protocol.repeats=1",
    "data.simulate.per_class=2",
]


def test_showing_messages_leaves_the_allocator_alone(monkeypatch):
    monkeypatch.setattr(allocator.ctypes, "CDLL", lambda *_: pytest.fail("the C library was opened"))
    with showing_messages():
        pass


def test_a_command_tunes_its_process(cli, monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr(entry, "keep_freed_memory", lambda: calls.append("tuned"))
    cli("info", write_png(tmp_path / "chip.png"))
    assert calls == ["tuned"]


def test_each_job_of_a_sweep_tunes_whatever_process_it_is_in(cli, monkeypatch):
    calls = []
    monkeypatch.setattr(train, "keep_freed_memory", lambda: calls.append("tuned"))
    cli("train", "-m", *SMALL, "seed=0,1")
    assert calls == ["tuned", "tuned"]


@pytest.mark.slow
def test_jobs_in_other_processes_show_their_messages(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    words = ["train", "-m", *SMALL, "seed=0,x", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    result = subprocess.run([sys.executable, "-m", "sartorch", *words], capture_output=True, text=True, cwd=tmp_path)
    assert "Job 0: experiment=binary_svm" in result.stderr
    assert "error: Job 1: seed" in result.stderr
    assert "accuracy" in result.stdout
