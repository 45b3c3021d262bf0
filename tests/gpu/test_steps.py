"""Every step in float32 on a GPU, against float64 on the CPU."""

import copy

import pytest
import torch

from sartorch.classify import AConvNet, Degradation, FineTune
from sartorch.core.checks import with_precision_of
from sartorch.features import SOM
from sartorch.testing.steps import Trial, batch_size
from tests.steps import STEPS, chips_for

pytestmark = pytest.mark.gpu


def draws_noise_on_its_device(step):
    """A GPU's random numbers are not the CPU's, so such a step learns something else there."""
    kinds = SOM | Degradation | AConvNet | FineTune | torch.nn.Dropout
    return any(isinstance(part, kinds) or getattr(part, "gated", False) for part in step.modules())


def assert_agrees(got, expected, step, tolerance):
    """Within ``tolerance`` of the largest value. In a step that makes choices, rounding may tip one in twenty."""
    assert got.dtype == torch.float32
    is_close = (got - expected).abs() <= tolerance * expected.abs().max()
    assert is_close.float().mean() >= (1 if step.differentiable else 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("example", STEPS, ids=lambda step: step.title)
def test_a_step_agrees_with_the_cpu(example, on_gpu):
    trial = Trial(example, chips_for(example))
    x, azimuth, expected = trial.x, trial.azimuth, trial.expected
    moved = copy.deepcopy(trial.double).float()
    training = trial.chips.draw(0, torch.float32)
    with on_gpu() as gpu:
        new = with_precision_of(x, training[2]).to(gpu), azimuth.float().to(gpu)
        from_moved = moved.to(gpu)(*new)
        from_fitted = example.clone().to(gpu).fit(*(part.to(gpu) for part in training))(*new)
        assert from_moved.device == from_fitted.device == gpu
        from_moved, from_fitted = from_moved.cpu(), from_fitted.cpu()
    assert_agrees(from_moved, expected, example, 2e-4)  # under what TF32 would give
    if not draws_noise_on_its_device(example):
        assert_agrees(from_fitted, expected, example, 5e-3)
    else:
        assert from_fitted.shape == expected.shape
        assert from_fitted.isfinite().all()


def test_a_map_from_the_gpus_own_start_describes_the_samples_as_well(on_gpu):
    x, _, _ = chips_for(SOM()).draw()

    def quantisation_error(samples):
        """The mean over ten starts, as one alone varies by more than is allowed here."""
        maps = torch.stack([SOM(3, 20, seed=seed).fit(samples).prototypes().cpu() for seed in range(10)])
        return float(torch.cdist(x.flatten(1)[None], maps.double().flatten(3).flatten(1, 2)).amin(2).mean())

    expected = quantisation_error(x)
    with on_gpu() as gpu:
        assert quantisation_error(x.float().to(gpu)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("example", STEPS, ids=lambda step: step.title)
def test_a_samples_output_does_not_depend_on_its_batch(example, gpu):
    batch_size(Trial(example, chips_for(example)._replace(device=str(gpu))))
