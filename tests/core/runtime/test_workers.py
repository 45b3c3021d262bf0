import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from sartorch import InputError, Pipeline
from sartorch.features import Cepstrum, TwoStagePCA
from sartorch.preprocess import MedianFilter, Upright, WorkingSize

CHUNK = 4


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def chips():
    return torch.rand(10 * CHUNK + 1, 16, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def seen(monkeypatch):
    """Where each chunk of a cepstrum ran: whether on the main thread, and with how many of torch's threads."""
    places, original = [], Cepstrum._forward

    def noting(self, x):
        places.append((threading.current_thread() is threading.main_thread(), torch.get_num_threads()))
        return original(self, x)

    monkeypatch.setattr(Cepstrum, "_forward", noting)
    return places


def chunked(*steps):
    pipeline = Pipeline(*steps)
    pipeline.chunk_size = CHUNK
    return pipeline


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_workers_give_what_one_batch_gives(mode, chips, seen):
    azimuth = torch.linspace(0, 300, len(chips))
    expected = Cepstrum()(MedianFilter()(Upright()(chips, azimuth)))
    seen.clear()
    with mode():
        found = chunked(Upright(), MedianFilter(), Cepstrum())(chips, azimuth)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    assert seen == [(False, 1)] * 11


def test_other_threads_keep_their_number(chips):
    torch.set_num_threads(3)  # no other test has started workers for so many
    chunked(Cepstrum())(chips)
    with ThreadPoolExecutor(1) as new:
        assert new.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3


def test_gradients_still_reach_the_input(chips):
    chunked(Cepstrum())(chips.requires_grad_())[:, 0, 0].sum().backward()
    # The origin holds the logarithm of the gain, so by Euler's theorem each chip's x · ∇ is 1.
    torch.testing.assert_close((chips * chips.grad).sum((1, 2)), torch.ones(len(chips)), atol=1e-2, rtol=0)


def test_a_users_hook_or_step_gets_its_chunks_in_order_on_the_callers_thread(chips, seen):
    class Own(Cepstrum):
        pass

    hooked, inputs = Cepstrum(), []
    hooked.register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0]))
    chunked(hooked)(chips)
    chunked(Own())(chips)
    assert torch.equal(torch.cat(inputs), chips)
    assert set(seen) == {(True, 2)}


def test_a_workers_error_reaches_the_caller(chips):
    with pytest.raises(InputError, match="azimuth"):
        chunked(Upright())(chips)


def test_a_forked_process_starts_workers_of_its_own(chips):
    step = chunked(Cepstrum())
    step(chips)
    child = multiprocessing.get_context("fork").Process(target=step, args=(chips,), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_parts_of_mixed_sizes_run_side_by_side_and_keep_their_order(seen):
    rng = torch.Generator().manual_seed(0)
    mixed = [torch.rand(8 + index % 3, 8, generator=rng) for index in range(600)]
    pipeline = Pipeline(WorkingSize(8), Cepstrum()).fit(mixed)
    seen.clear()
    found = pipeline.scores(mixed)
    assert seen == [(False, 1)] * 3
    torch.testing.assert_close(found, torch.cat([pipeline(chip[None]) for chip in mixed]), atol=1e-4, rtol=0)

    pipeline[1].register_forward_hook(lambda *_: None)
    seen.clear()
    pipeline.scores(mixed)
    assert seen == [(True, 2)] * 3


def test_a_2dpca_fitted_in_parts_has_the_scatters_of_the_whole():
    images = torch.rand(25 * CHUNK + 1, 6, 5, generator=torch.Generator().manual_seed(0))
    pca = TwoStagePCA()
    pca.chunk_size = CHUNK
    pca.fit(images)
    centred = images.double() - images.double().mean(0)
    torch.testing.assert_close(pca.left_scatter, torch.einsum("nij,nkj->ik", centred, centred), atol=1e-4, rtol=0)
    torch.testing.assert_close(pca.right_scatter, torch.einsum("nij,nik->jk", centred, centred), atol=1e-4, rtol=0)
