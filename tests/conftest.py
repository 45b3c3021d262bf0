import gc
import json
import logging
import os
import shutil
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from sartorch.cli import main
from sartorch.data import simulate_chips
from tests.helpers import write_png
from tests.stand_in import GPU, stand_in_gpu

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", help="for the tests marked gpu: cuda:N, or cpu to rehearse them")


def pytest_collection_finish():
    """Tracing and compiling make many objects, and each full collection would go through all that was imported."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    """Keep what tests cache out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def gpu(request):
    """The device of ``--device``, which may be the CPU for a rehearsal, or else a GPU. Without one the test skips."""
    name = request.config.getoption("--device")
    if name is None and not torch.cuda.is_available():
        pytest.skip("needs a GPU, or --device cpu")
    return torch.device(name or "cuda:0")


@pytest.fixture
def on_gpu(request):
    """A context manager that gives a GPU or, without one, the stand-in."""
    name = request.config.getoption("--device") or ("cuda:0" if torch.cuda.is_available() else "cpu")

    @contextmanager
    def block():
        with stand_in_gpu() if name == "cpu" else nullcontext():
            yield GPU if name == "cpu" else torch.device(name)

    return block


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue("gpu")


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("SARTORCH_DATA"):
        pytest.skip("needs real data: set SARTORCH_DATA")
    return Path(os.environ["SARTORCH_DATA"]).resolve()


@pytest.fixture(scope="module")
def browser():
    """Chromium from the PATH, driven by Playwright."""
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("needs chromium")
    offline = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    playwright.expect.set_options(timeout=30_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=offline)


@pytest.fixture
def root_logger_restored():
    """A saved configuration does not switch off Hydra's logging, which would keep this test's captured stream."""
    root = logging.getLogger()
    level = root.level
    handlers = list(root.handlers)
    yield
    for added in set(root.handlers) - set(handlers):
        added.close()
    root.handlers = handlers
    root.setLevel(level)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, root_logger_restored):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        capsys.readouterr()
        try:
            got = main([str(word) for word in words])
        except SystemExit as stop:
            got = stop.code
        out, err = capsys.readouterr()
        assert got == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def train(cli, tmp_path):
    """Train into ``run/`` and return the metrics."""

    def run(*words):
        cli("train", f"hydra.run.dir={tmp_path / 'run'}", *words)
        return json.loads((tmp_path / "run/metrics.json").read_text())

    return run


@pytest.fixture(scope="session")
def chip_folder(tmp_path_factory):
    """Three simulated classes as PNGs of two sizes under train/ and test/, with a chips.csv, at an awkward path."""
    root = tmp_path_factory.mktemp("data") / "my chips, [é]"
    lines = ["path,label,depression,azimuth"]
    for chip in simulate_chips(40, size=96).where(lambda c: c.label in ("tank", "truck", "dozer")):
        name = chip.name.removeprefix("simulated/") + ".png"
        margin = 4 * (len(lines) % 2)
        write_png(root / name, (chip.image * 80).clamp(0, 255)[margin : 96 - margin, margin : 96 - margin])
        lines.append(f"{name},{chip.label},{chip.depression},{chip.azimuth}")
    (root / "chips.csv").write_text("\n".join(lines))
    return root


@pytest.fixture(scope="session")
def posed_run(chip_folder, tmp_path_factory):
    """A finished run of a model that needs azimuth."""
    folder = tmp_path_factory.mktemp("run")
    words = [
        "experiment=kpca_nn",
        "protocol=given",
        "estimate_azimuth=false",
        f"data.root={chip_folder}",
        f"hydra.run.dir={folder}",
    ]
    assert main(["train", *words]) == 0
    return folder


LIST_THREADS_AT_EXIT = """
import atexit, os, pathlib

@atexit.register  # the first to be registered, so the last to run
def list_threads():
    if "LOCAL_RANK" in os.environ:
        names = [file.read_text() for file in pathlib.Path("/proc/self/task").glob("*/comm")]
        pathlib.Path(__file__).with_name(os.environ["LOCAL_RANK"] + ".threads").write_text("".join(names))
"""


@pytest.fixture
def workers_end_cleanly(tmp_path_factory, monkeypatch):
    """Fails a test whose two workers come to Python's shutdown with gloo's threads, which can then abort them."""
    folder = tmp_path_factory.mktemp("threads")
    (folder / "sitecustomize.py").write_text(LIST_THREADS_AT_EXIT)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    yield
    for rank in range(2):
        assert "gloo" not in (folder / f"{rank}.threads").read_text()
