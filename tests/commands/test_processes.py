"""How the command sets up the messages of its processes."""

import subprocess
import sys

import pytest

SMALL = [
    "experiment=binary_svm",
    "protocol=few_shot",
    "protocol.k=2",
    "protocol.repeats=1",
    "data.simulate.per_class=2",
]


@pytest.mark.slow
def test_jobs_in_other_processes_show_their_messages(tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    words = ["train", "-m", *SMALL, "seed=0,x", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    result = subprocess.run([sys.executable, "-m", "sartorch", *words], capture_output=True, text=True, cwd=tmp_path)
    assert "Job 0: experiment=binary_svm" in result.stderr
    assert "error: Job 1: seed" in result.stderr
    assert "accuracy" in result.stdout
