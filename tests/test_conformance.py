"""The contract of a step, for each in ``tests/steps.py``."""

import re
from functools import lru_cache

import pytest
import torch

import sartorch
from sartorch import InputError, Step
from sartorch import classify as c
from sartorch import features as f
from sartorch import preprocess as p
from sartorch.core.pipeline import _Features
from sartorch.testing.steps import CHECKS, Trial
from tests.steps import PUBLIC, STEPS, chips_for


def test_every_concrete_step_is_public():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    leaves = {k for k in descendants(Step) if k.__module__.startswith("sartorch") and not k.__subclasses__()}
    assert leaves - PUBLIC == {_Features}  # which lives only during a call of `embed`


# Each of its fits traces a network, for seconds. The other checks are of what it inherits.
OF_FINE_TUNE = ("several_channels", "precision", "save_and_load", "torchscript", "fake_gpu")


def with_every_kind(steps):
    """Choose few of the steps, the largest first, so that each class is one of them or a part of one."""
    chosen, seen = [], set()
    for step in sorted(steps, key=lambda step: -len(list(step.modules()))):
        kinds = {type(part) for part in step.modules() if isinstance(part, Step)}
        if not kinds <= seen:
            chosen.append(step)
            seen |= kinds
    return chosen


# These take seconds each to compile. What stops a trace of them shows under vmap or in an export too.
SLOW_TO_COMPILE = (c.Recognizer, c.FineTune, c.AConvNet, c.WithAzimuth, p.FrameTarget)
SLOW_TO_COMPILE += (f.Pretrained, f.AzimuthEstimator, f.TextureStatistics)
COMPILED = with_every_kind(step for step in STEPS if not isinstance(step, SLOW_TO_COMPILE))
CASES = [
    pytest.param(check, step, id=f"{step.title}-{check.__name__}")
    for step in STEPS
    for check in CHECKS
    if not isinstance(step, c.FineTune) or check.__name__ in OF_FINE_TUNE
    if check.__name__ != "torch_compile" or step in COMPILED
]


@lru_cache(maxsize=1)
def trial_of(example):
    return Trial(example, chips_for(example))


@pytest.mark.slow
@pytest.mark.parametrize(("check", "example"), CASES)
def test_the_contract(check, example):
    check(trial_of(example))


class Careless(Step):
    """It learns into a plain attribute, scales by the batch, and draws from the global generator."""

    needs_fit = True

    def _fit(self, x, y, azimuth):
        self.offset = torch.rand(())

    def _forward(self, x):
        return x / x.max() + self.offset


def test_a_users_step_is_told_each_fault():
    with torch.random.fork_rng(devices=[]), pytest.raises(AssertionError) as failure:
        sartorch.testing.check_step(Careless(), skip=["gradients"])
    named = set(re.findall(r"^- (\w+): ", str(failure.value), re.MULTILINE))
    assert named >= {"batch_size", "blank_chips", "same_result_twice", "save_and_load"}
    assert named.isdisjoint({"use_before_fit", "wrong_shape", "gradients"})
    sartorch.testing.check_step(p.UnitNorm(), size=16)
    with pytest.raises(InputError, match="no check 'grads'"):
        sartorch.testing.check_step(p.UnitNorm(), skip=["grads"])
