import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from sartorch import InputError, Pipeline
from sartorch.core.runtime.threads import is_own, map_on_workers
from sartorch.detect import Prescreener
from sartorch.features import Cepstrum, TwoStagePCA
from sartorch.preprocess import MedianFilter, Upright
from tests.helpers import rand


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("inference", [False, True])
def test_each_item_has_one_thread_and_the_callers_mode_and_keeps_its_place(inference):
    def work(item):
        on_main = threading.current_thread() is threading.main_thread()
        return item, on_main, torch.get_num_threads(), torch.is_inference_mode_enabled()

    with torch.inference_mode(inference):
        assert map_on_workers(work, range(11)) == [(item, False, 1, inference) for item in range(11)]


def test_other_threads_keep_their_number():
    torch.set_num_threads(3)  # no other test has started workers for so many
    map_on_workers(abs, range(5))
    with ThreadPoolExecutor(1) as new:
        assert new.submit(torch.get_num_threads).result() == torch.get_num_threads() == 3


def test_a_users_hook_or_class_is_not_our_own():
    class Own(Prescreener):
        pass

    hooked = Prescreener()
    hooked.cfar.register_forward_pre_hook(lambda *_: None)
    assert [is_own(each) for each in (Prescreener(), hooked, Own())] == [True, False, False]


def test_many_small_chunks_on_workers_give_what_one_chunk_gives():
    x, azimuth = rand(67, 9, 8) + 100, 360 * rand(67)
    whole = Pipeline(Upright(), MedianFilter(), Cepstrum(), TwoStagePCA(3))
    chunked = whole.clone()
    chunked.chunk_size = chunked[-1].chunk_size = 4
    expected = whole.fit(x, None, azimuth)(x, azimuth)
    torch.testing.assert_close(chunked.fit(x, None, azimuth)(x, azimuth), expected)
    assert chunked.trainable()(x, azimuth).requires_grad


def test_a_workers_error_reaches_the_caller():
    def refuse(item):
        raise InputError("refused")

    with pytest.raises(InputError, match="refused"):
        map_on_workers(refuse, range(5))


def test_a_forked_process_starts_workers_of_its_own():
    map_on_workers(abs, range(5))
    child = multiprocessing.get_context("fork").Process(target=map_on_workers, args=(abs, range(5)), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
