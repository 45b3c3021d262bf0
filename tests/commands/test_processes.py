"""How the command sets up its processes: the allocator, and messages."""

import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from sartorch import cli as entry
from sartorch.commands import allocator, load, train
from sartorch.commands.console import showing_messages
from sartorch.core.runtime import threads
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


def test_jobs_in_other_processes_show_their_messages(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    words = ["train", "-m", *SMALL, "seed=0,x", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    result = subprocess.run([sys.executable, "-m", "sartorch", *words], capture_output=True, text=True, cwd=tmp_path)
    assert "Job 0: experiment=binary_svm" in result.stderr
    assert "error: Job 1: seed" in result.stderr
    assert "accuracy" in result.stdout


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Four cores, of which this process may use three. Call it to let time pass, with so many of those taken."""
    statistics, spent = tmp_path / "stat", {"wall": 0.0, "ticks": 0}

    def wait(seconds, taken):
        spent["wall"] += seconds
        spent["ticks"] += round(100 * seconds * taken)
        elsewhere = round(100 * spent["wall"])
        lines = ["cpu 9 9 9 9", f"cpu0 {spent['ticks']} 0 0 7", f"cpu1 0 {elsewhere} 0 7", f"cpu3 {elsewhere} 0 0 7"]
        statistics.write_text("\n".join(lines))

    limits = []
    wait(0, 0)
    for name in load._USERS_CHOICE:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(load, "_STATISTICS", statistics)
    monkeypatch.setattr(load, "_last", [])
    monkeypatch.setattr(load, "time", SimpleNamespace(monotonic=lambda: spent["wall"]))
    monkeypatch.setattr(load.os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "threads_at_most", lambda count: limits.append(count) or nullcontext())
    return SimpleNamespace(wait=wait, limits=limits)


@pytest.mark.parametrize(("seconds", "taken", "limits"), [(100, 0.2, []), (100, 0.9, [2]), (100, 3, [1]), (0.1, 2, [])])
def test_cores_that_others_keep_busy_are_left_to_them(seconds, taken, limits, machine):
    load.start_watching()
    machine.wait(seconds, taken)
    load.on_free_cores()
    assert machine.limits == limits


@pytest.mark.parametrize(
    ("words", "chosen", "limits"), [([], "", [2]), ([], "3", []), (["deterministic=true"], "", [])]
)
def test_the_user_can_fix_the_number_of_threads(words, chosen, limits, machine, cli, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    monkeypatch.setattr(entry, "start_watching", lambda: load.start_watching() or machine.wait(1000, 1))
    assert ("1 of 3 cores busy" in cli("train", *SMALL, *words).err) == bool(limits)
    assert machine.limits == limits
