import copy
import re
from types import SimpleNamespace

import pytest
import torch

from sartorch.experiment import device_check, job
from tests.helpers import EXPERIMENTS


def verdicts(out):
    return {line.split()[0]: line.split()[-1] for line in out.splitlines()[2:]}


def test_the_cpu_agrees_with_itself_on_chips_and_on_scenes(cli):
    result = cli("check", "kpca_nn", "two_stage", "--device", "cpu")
    assert verdicts(result.out) == {"kpca_nn": "agrees", "two_stage": "agrees"}
    assert result.out.count("100.0%") == 2
    assert re.search(r"at [1-9]\d* Mpx/s with cfar and [1-9]\d* Mpx/s with detect ships", result.out)
    assert "compared with itself" in result.err


def test_a_device_that_computes_otherwise_is_found_out(cli, monkeypatch):
    def spoilt(model):
        twin = copy.deepcopy(model)
        [nearest] = [step for step in twin.modules() if hasattr(step, "run_labels")]
        nearest.run_labels = nearest.run_labels.flip(0)
        return twin

    monkeypatch.setattr(device_check, "copy", SimpleNamespace(deepcopy=spoilt))
    monkeypatch.setattr(device_check, "scene_rates", lambda device: {})
    assert verdicts(cli("check", "kpca_nn", "--device", "cpu", status=2).out) == {"kpca_nn": "DIFFERS"}


def test_every_experiment_is_checked(cli):
    assert device_check.experiments() == EXPERIMENTS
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
