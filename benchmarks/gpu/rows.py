"""The rows of ``make gpu``, as jobs for workers."""

import contextlib
import io
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks import speed, speed_of_scenes
from benchmarks.gpu import models, timing
from benchmarks.gpu.timing import Figures
from sartorch.core.runtime.isolation import Job
from sartorch.experiment import device_check

_TESTS = Path(__file__).parents[2] / "tests"
_SECONDS_A_ROW = 150
_SECONDS_OF_TRAINING = 300
#: Without a GPU there is nothing to compare, so a check of each kind is enough to show that they run.
_REHEARSED_CHECKS = ["kpca_nn", "two_stage", "cfar", "ships", "resuming"]

#: By falling priority, as the time may run out. Each takes the device and the multiple of the usual size.
_BENCHMARKS: dict[str, Callable[[torch.device, int], Figures]] = {
    "recognizer-fit": models.recognizer_fit,
    "recognizer-naming": models.recognizer_naming,
    "search-ships": partial(models.search, "ships", 1),
    "search-cfar": partial(models.search, "cfar", 0.5),
    "2dpca": partial(timing.core, speed.two_stage_pca, True),
    "best": partial(timing.core, speed.best, True),
    "cepstrum": partial(timing.core, speed.cepstrum, True),
    "kernel-pca": partial(timing.core, speed.kernel_pca, True),
    "som": partial(timing.core, speed.som_many, True),
    "cfar-ca": partial(timing.core, speed_of_scenes.cell_averaging, False),
    "cfar-two-parameter": partial(timing.core, speed_of_scenes.two_parameter, False),
    "cfar-os": partial(timing.core, speed_of_scenes.ordered_statistic_at_sea, False),
    "dense-step": partial(models.dense_steps, None),
}


def checks(device: torch.device, every: bool) -> list[Job]:
    """Return the rows of ``sartorch check``. On the CPU they are a few, unless ``every`` one is wanted."""
    names = device_check.chosen([] if every or device.type == "cuda" else _REHEARSED_CHECKS)
    return [device_check.job(name, str(device), _SECONDS_A_ROW)._replace(name=f"check/{name}") for name in names]


def tests(device: torch.device) -> list[Job]:
    """Return a row for each test function in ``tests/gpu``, and one for the tests elsewhere that are marked gpu."""
    selections = {"test/others": [str(_TESTS), f"--ignore={_TESTS / 'gpu'}"]}
    for file in sorted(_TESTS.glob("gpu/test_*.py"), reverse=True):  # the trainings, which are longest, come first
        for name in re.findall(r"^def test_(\w+)", file.read_text(), re.MULTILINE):
            selections[f"test/{file.stem.removeprefix('test_')}/{name}"] = [f"{file}::test_{name}"]
    return [Job(name, partial(_pytest, words, device), _SECONDS_A_ROW) for name, words in selections.items()]


def benchmarks(device: torch.device, scales: list[int]) -> list[Job]:
    """Return the rows that are timed, and so need the machine to themselves."""
    jobs = [Job("time/ceilings", partial(timing.ceilings, device), _SECONDS_A_ROW)]
    for name, row in _BENCHMARKS.items():
        jobs += [Job(f"time/{name}/x{scale}", partial(row, device, scale), _SECONDS_A_ROW) for scale in scales]
    jobs.append(Job("time/dense-training", partial(models.dense_training, device, 1), _SECONDS_OF_TRAINING))
    if device.type == "cuda":
        with_graphs = partial(models.dense_steps, "cudagraphs", device, 1)
        jobs.append(Job("time/dense-step/cudagraphs", with_graphs, _SECONDS_A_ROW))
    return jobs


def _pytest(selection: list[str], device: torch.device) -> Figures:
    """Run some tests in this process, and count how they end. If one fails, the error holds pytest's report."""
    import pytest

    outcomes: Counter[str] = Counter()

    class Counting:
        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            if report.when == "call" or report.skipped:
                outcomes[report.outcome] += 1

    options = ["-q", "--tb=short", "-m", "gpu", f"--device={device}", "-p", "no:cacheprovider", "--disable-warnings"]
    with contextlib.redirect_stdout(io.StringIO()) as report, contextlib.redirect_stderr(report):
        status = pytest.main([*selection, *options], [Counting()])
    assert status == pytest.ExitCode.OK, report.getvalue()
    return dict(outcomes)
