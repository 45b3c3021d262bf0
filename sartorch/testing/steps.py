"""The contract of a step, as checks. Each takes a ``Trial`` of one, and its docstring says what it asks for."""

import copy
import io
import re
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from sartorch.core import Step
from sartorch.core.checks import check_int, check_size
from sartorch.core.runtime.devices import generator
from sartorch.errors import InputError, NotFittedError
from sartorch.io.models.model_file import PATH_SETTINGS, stored_path
from sartorch.io.models.torchscript import scriptable
from sartorch.testing.suite import raises, reloaded, require, run_checks

_COUNT = 24  # chips


class Chips(NamedTuple):
    """The kind of chips that the checks draw."""

    shape: tuple[int, int] = (20, 18)
    device: str = "cpu"
    channels: int = 1
    has_phase: bool = False

    def draw(self, seed: int = 0, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor, Tensor]:
        """Draw speckled chips of two classes, with their labels and their azimuths."""
        y = torch.arange(_COUNT) % 2
        x = 0.1 + torch.rand(_COUNT, *self.shape, generator=generator(seed), dtype=torch.float64)
        row, column = (side // 2 for side in self.shape)
        x[:, row - 2 : row + 2, column - 2 : column + 2] *= 5
        x[y == 1, row - 5 : row - 2, column - 2 : column + 2] *= 4
        azimuth = 360 * torch.rand(_COUNT, generator=generator(seed), dtype=torch.float64)
        x = x.to(dtype)
        if self.channels > 1:  # each weaker than the one before, and with speckle of its own
            x = torch.stack([(x + x.flip(1).roll(each, 2) % 0.3) / (1 + each) for each in range(self.channels)], 1)
        if self.has_phase:
            turns = torch.rand(x.shape, generator=generator(seed + 1), dtype=torch.float64).to(dtype)
            x = torch.polar(x, 4 * turns)
        return x.to(self.device), y.to(self.device), azimuth.to(self.device, dtype)


class Trial:
    """A step under test, with the chips and the fits that the checks share. A check that changes a fit copies it."""

    def __init__(self, step: Step, chips: Chips) -> None:
        self.clone = step.clone
        self.chips = chips
        self.training = chips.draw()
        self.x, _, self.azimuth = chips.draw(1)

    @cached_property
    def double(self) -> Step:
        """The step, fitted in float64."""
        return self.clone().fit(*self.training)

    @cached_property
    def single(self) -> Step:
        """The step, fitted in float32."""
        return self.clone().fit(*self.chips.draw(0, torch.float32))

    @cached_property
    def expected(self) -> Tensor:
        """The output of ``double`` for ``x``, which it was not fitted on."""
        return self.double(self.x, self.azimuth)

    def in_chunks(self, rows: int) -> Step:
        """Return a copy of ``double`` with this ``chunk_size``."""
        step = copy.deepcopy(self.double)
        step.chunk_size = rows
        return step


def use_before_fit(trial: Trial) -> None:
    """A step that learns raises NotFittedError until it is fitted, and fitting does not change any other."""
    step = trial.clone()
    if step.is_fitted():
        assert_close(step(trial.x, trial.azimuth), trial.expected, rtol=0, atol=0)
    else:
        with raises(NotFittedError, "not fitted"):
            step(trial.x, trial.azimuth)


def wrong_shape(trial: Trial) -> None:
    """Input of a wrong shape raises InputError, which names the shapes."""
    step, x = trial.double, trial.x
    with raises(InputError, rf"shape \[{_COUNT}\]"):
        step(x.flatten(1)[:, 0], trial.azimuth)
    if step.takes_images:
        with raises(InputError, r"\[N, H, W\]"):
            step(x.flatten(0, -3)[0])
    if step.needs_fit and (step.fixed_shape or not step.takes_images):
        narrower = x[..., 1:]
        with raises(InputError, ".*".join(re.escape(str(list(each.shape[1:]))) for each in (x, narrower))):
            step(narrower, trial.azimuth)


def channel_axis(trial: Trial) -> None:
    """[N, 1, H, W] gives the same values as [N, H, W], whichever was fitted on, and images keep the axis if given."""
    if trial.chips.channels > 1:
        return
    step, (x, y, azimuth) = trial.clone(), trial.training
    expected = trial.double(x, azimuth)
    with_axis = expected[:, None] if expected.dim() == 3 else expected
    assert_close(step.fit_transform(x[:, None], y, azimuth), with_axis, atol=1e-5, rtol=1e-5)
    assert_close(step(x, azimuth), expected)
    for fitted in (trial.double, step):
        assert_close(fitted(x[:, None], azimuth), with_axis)


def several_channels(trial: Trial) -> None:
    """The step takes [N, C, H, W] and treats each chip by itself, or else raises InputError."""
    chips = trial.chips._replace(channels=max(2, trial.chips.channels))
    try:
        step = trial.clone().fit(*chips.draw())
    except InputError:
        return
    x, _, azimuth = chips.draw(1)
    assert_close(step(x[5:8], azimuth[5:8]), step(x, azimuth)[5:8])


def nan_is_refused(trial: Trial) -> None:
    """fit raises InputError for NaN, and names the sample."""
    x, y, azimuth = trial.chips.draw()
    x[3, ..., 2, 2] = torch.nan
    with raises(InputError, "NaN.*index 3"):
        trial.clone().fit(x, y, azimuth)


def batch_size(trial: Trial) -> None:
    """A sample's output does not depend on its batch, or on chunk_size. An empty batch works too."""
    x, azimuth, whole = trial.x, trial.azimuth, trial.expected
    require(whole.device == x.device, f"The output is on {whole.device}, and the input on {x.device}.")
    assert_close(torch.cat(list(map(trial.double, x.split(1), azimuth.split(1)))), whole)
    assert_close(trial.double(x[:0], azimuth[:0]), whole[:0])
    assert_close(trial.in_chunks(5)(x, azimuth), whole)


def fit_transform(trial: Trial) -> None:
    """fit_transform gives what fit and then forward do, and none of them changes its input."""
    x, y, azimuth = trial.training
    assert_close(trial.clone().fit_transform(x, y, azimuth), trial.double(x, azimuth), atol=1e-5, rtol=1e-5)
    assert_close(x, trial.chips.draw()[0], rtol=0, atol=0)


def precision(trial: Trial) -> None:
    """The output has the type of the training data, and float32 agrees with float64."""
    x, _, azimuth = trial.chips.draw(1, torch.float32)
    expected, single = trial.expected, trial.single(x, azimuth)
    types = [each.dtype for each in (expected, single, copy.deepcopy(trial.double).float()(x, azimuth))]
    require(types == [torch.float64, torch.float32, torch.float32], f"The outputs are {types}.")
    share = float(((single - expected).abs() <= 5e-3 * expected.abs().max()).float().mean())
    least = 1 if trial.single.differentiable else 0.95  # rounding tips choices
    require(share >= least, f"{share:.0%} of the values agree.")


def autocast(trial: Trial) -> None:
    """Autocast changes neither fit nor forward, and half-precision input counts as the same values in float32."""
    x, y, azimuth = trial.chips.draw(0, torch.float32)
    rounded = x if x.is_complex() else x.bfloat16()
    plain = trial.clone().fit(rounded.to(x.dtype), y, azimuth)
    with torch.autocast(x.device.type, torch.bfloat16):
        step = trial.clone().fit(rounded, y, azimuth)
    for dtype in (torch.bfloat16, torch.float16):
        rounded = x if x.is_complex() else x.to(dtype)
        with torch.autocast(x.device.type, dtype):
            out = step(rounded, azimuth)
        assert_close(out, plain(rounded.to(x.dtype), azimuth))


def blank_chips(trial: Trial) -> None:
    """Chips of one value give finite output."""
    x, _, azimuth = trial.chips.draw(1, torch.float32)
    for value in (0, 1):
        require(trial.single(torch.full_like(x, value), azimuth).isfinite().all(), f"That of {value} is not finite.")


def same_result_twice(trial: Trial) -> None:
    """The same data gives the same state, and torch's global generator is left as it was."""
    before = torch.get_rng_state()
    assert_close(trial.clone().fit(*trial.training).state_dict(), trial.double.state_dict(), rtol=0, atol=0)
    require(torch.equal(torch.get_rng_state(), before), "fit drew from the global generator.")


def save_and_load(trial: Trial) -> None:
    """The constructor's arguments and the state_dict hold all that was learnt."""
    step, x, azimuth, expected = trial.double, trial.x, trial.azimuth, trial.expected
    attributes = [each for part in step.modules() for each in vars(part).items()]
    loose = [name for name, value in attributes if isinstance(value, Tensor | torch.device)]
    require(not loose, f"{loose} would not follow .to(). Declare tensors with _declare.")
    fresh = step.clone().to(azimuth)
    fresh.load_state_dict(step.state_dict())
    assert_close(fresh(x, azimuth), expected, rtol=1e-12, atol=1e-12)
    loaded = reloaded(step).to(x.device)
    described = repr(step)
    for name, value in attributes:
        if name in PATH_SETTINGS and isinstance(value, str):
            described = described.replace(repr(value), repr(stored_path(name, value)))
    is_frozen = repr(loaded) != described and "FrozenModule" in repr(loaded)  # and so has float32's weights
    require(is_frozen or repr(loaded) == described, f"It came back as {loaded}.")
    tolerance = 1e-5 if is_frozen else 1e-12
    assert_close(loaded(x, azimuth), expected, rtol=tolerance, atol=tolerance)


def torchscript(trial: Trial) -> None:
    """The step compiles with TorchScript, and gives the same there."""
    step, file = trial.in_chunks(7), io.BytesIO()
    prepared = scriptable(step)
    torch.jit.save(torch.jit.script(prepared), file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    tolerance = 1e-7 if prepared is step else 1e-5
    assert_close(loaded(trial.x, trial.azimuth), step(trial.x, trial.azimuth), rtol=tolerance, atol=tolerance)


def gradients(trial: Trial) -> None:
    """Gradients reach the input and are right, unless the step sets differentiable to False."""
    step, x, azimuth = trial.double, trial.x[:2].clone().requires_grad_(), trial.azimuth[:2]
    if step.differentiable:
        torch.autograd.gradcheck(lambda values: step(values, azimuth), x, fast_mode=True, atol=1e-4, eps=1e-7)
    else:
        assert_close(step(x, azimuth), step(x.detach(), azimuth), rtol=0, atol=0)


def vmap(trial: Trial) -> None:
    """The step passes torch.vmap, unless it sets reads_values. It must not branch on values, or use NumPy."""
    if not trial.double.reads_values:
        batches = [each.unflatten(0, [3, -1]) for each in (trial.x, trial.azimuth)]
        assert_close(torch.vmap(trial.double)(*batches).flatten(0, 1), trial.expected)


def torch_compile(trial: Trial) -> None:
    """torch.compile makes one graph of the step for all batch sizes, unless it sets reads_values."""
    step = trial.in_chunks(7)
    if step.reads_values:
        return

    def call(x: Tensor, azimuth: Tensor) -> Tensor:
        return step(x, azimuth)

    call.__code__ = call.__code__.replace()  # torch keeps its graphs with the code, and allows each only a few
    compiled = torch.compile(call, fullgraph=True, dynamic=False, backend="eager")
    for count in (5, _COUNT):
        batch = [each[:count].clone() for each in (trial.x, trial.azimuth)]
        for each in batch:
            torch._dynamo.mark_dynamic(each, 0)
        with torch.compiler.set_stance("fail_on_recompile" if count == _COUNT else "default"):
            assert_close(compiled(*batch), step(*batch))


def fake_gpu(trial: Trial) -> None:
    """forward keeps to its input's device, and does not wait for values, unless the step sets reads_values."""
    step, (x, _, _), shape = copy.deepcopy(trial.single), trial.chips.draw(1, torch.float32), trial.expected.shape
    if step.reads_values:
        return
    with FakeTensorMode():
        for held in (each for part in step.modules() for each in (part._buffers, part._parameters)):
            for name, values in held.items():
                fake = None if values is None else torch.empty(values.shape, dtype=values.dtype, device="cuda")
                held[name] = fake  # type: ignore[assignment]
        out = step(torch.empty(x.shape, dtype=x.dtype, device="cuda"), torch.empty(_COUNT, device="cuda"))
    require((out.device.type, out.shape) == ("cuda", shape), f"It gives {out.shape} on {out.device}.")


def default_device(trial: Trial) -> None:
    """No tensor is made on torch's default device."""
    with torch.device("meta"):
        out = trial.clone().fit(*trial.training)(trial.x, trial.azimuth)
    assert_close(out, trial.expected)


CHECKS = (
    *(channel_axis, several_channels),
    *(use_before_fit, wrong_shape, nan_is_refused, batch_size, fit_transform, precision, blank_chips),
    *(same_result_twice, save_and_load, torchscript, gradients, fake_gpu, default_device),
    *(autocast, vmap, torch_compile),
)


def check_step(
    step: Step,
    *,
    size: int | tuple[int, int] = (20, 18),
    channels: int = 1,
    device: str = "cpu",
    skip: Collection[str] = (),
) -> None:
    """Check that a step keeps the contract that pipelines, model files, GPUs and exports rely on.

    Clones of it are fitted about ten times, on 24 chips of two classes. Give a network a short training.

    Args:
        step: It is not changed.
        size: Of the chips: one side, or the height and the width.
        channels: Of the chips. They are complex if the step ``needs_phase``.
        device: Where they are.
        skip: Names of checks to leave out, as a failure gives them.

    Raises:
        AssertionError: It lists each check that failed, with what that asks for.
    """
    chips = Chips(check_size("size", size), device, check_int("channels", channels), step.needs_phase)
    run_checks(step.title, CHECKS, skip, Trial(step, chips))
