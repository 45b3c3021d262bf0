import json
import re

import pytest
import torch

import sartorch
from sartorch.experiment import config, device_check, job
from tests.helpers import EXPERIMENTS

pytestmark = pytest.mark.slow


def verdicts(out):
    return {line.split()[0]: re.split(r"\s{2,}|/s ", line)[-1] for line in out.splitlines()[2:]}


def test_the_cpu_agrees_with_itself_on_chips_and_on_scenes(cli, tmp_path):
    names = ["kpca_nn", "two_stage", "cfar", "resuming"]
    result = cli("check", *names, "--device", "cpu", "-o", "check.json")
    assert verdicts(result.out) == dict.fromkeys(names, "agrees")
    assert result.out.count("100.0%") == 4
    assert re.search(r"[1-9]\d* / [1-9]\d* Mpx/s", result.out)
    assert "compared with itself" in result.err
    record = json.loads((tmp_path / "check.json").read_text())
    assert (record["device"], record["card"]) == ("cpu", None)
    assert torch.__version__.startswith(record["versions"]["torch"])
    assert [(row["name"], row["agrees"]) for row in record["rows"]] == [(name, True) for name in names]


def test_a_row_that_takes_too_long_is_named_and_the_next_is_still_tried(cli, tmp_path):
    result = cli("check", "dense", "som", "--device", "cpu", "--timeout", "0.2", "-o", "check.json", status=2)
    assert verdicts(result.out) == {"dense": "TIMED OUT", "som": "TIMED OUT"}
    assert [row["status"] for row in json.loads((tmp_path / "check.json").read_text())["rows"]] == ["timed out"] * 2


def test_a_device_that_computes_otherwise_is_found_out(monkeypatch):
    def spoilt(path):
        twin = sartorch.load(path)
        [nearest] = [step for step in twin.modules() if hasattr(step, "run_labels")]
        nearest.run_labels = nearest.run_labels.flip(0)
        return twin

    monkeypatch.setattr(device_check, "load", spoilt)
    figures = device_check.compare_experiment("kpca_nn", torch.device("cpu"))
    assert figures["same_answers"] < 0.5
    assert not figures["agrees"]


def test_every_experiment_is_checked(cli):
    assert config.choices("experiment") == EXPERIMENTS
    for name in EXPERIMENTS:
        assert device_check._compose(name, torch.device("cuda:1")).device == "cuda:1"
    assert "Choose from aconvnet" in cli("check", "nonesuch", status=2).err


@pytest.mark.parametrize("wanted", [True, False])
def test_deterministic_holds_during_the_run_alone(wanted, train, monkeypatch):
    seen, fit = [], job.fit_and_test

    def watched(*arguments, **options):
        seen.append(torch.are_deterministic_algorithms_enabled())
        return fit(*arguments, **options)

    monkeypatch.setattr(job, "fit_and_test", watched)
    metrics = train("experiment=kpca_lda", "data.simulate.per_class=20", "protocol=given", f"deterministic={wanted}")
    assert seen == [wanted]
    assert metrics["accuracy"] > 0.3
    assert not torch.are_deterministic_algorithms_enabled()
