"""Each experiment on the CPU and on another device, with simulated data."""

import copy
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import hydra
import numpy as np
import torch
from omegaconf import DictConfig

from sartorch.core import Pipeline
from sartorch.data import simulate_ships
from sartorch.detect import Detector, SceneCFAR
from sartorch.detect.boxes.iou import iou
from sartorch.experiment.application import CONF
from sartorch.experiment.clock import clock
from sartorch.experiment.job import train_and_test
from sartorch.experiment.load import load_chips, load_scenes
from sartorch.experiment.outcome import Outcome
from sartorch.finding import find_targets
from sartorch.io import load

# Short runs, so that the CPU's side of them all takes minutes.
_SHORT = ["stress=0", "data.simulate.per_class=60", "trainer.precision=full"]
_SHORTER = {
    "aconvnet": ["trainer.max_epochs=15", "trainer.min_steps=0"],
    "atr": ["trainer.max_epochs=1", "trainer.min_steps=200", "data.simulate.scenes=6", "cascade.folds=2"],
    "best_mlp": ["protocol.repeats=1"],
    "dense": ["trainer.max_epochs=15"],
    "detector": ["trainer.max_epochs=1", "trainer.min_steps=200"],
    "finetune": ["trainer.max_epochs=1", "trainer.min_steps=100", "network.size=64"],
}


class Run(NamedTuple):
    """One experiment on one device."""

    figure: float  #: the accuracy on chips, or F1 on scenes
    fit_seconds: float
    test_seconds: float


class Comparison(NamedTuple):
    """One experiment on both."""

    on_cpu: Run
    on_device: Run
    agreement: float  #: the share of the CPU model's answers that it also gives on the device
    score_gap: float  #: the largest difference between its scores on the two


def experiments() -> list[str]:
    """The name of each."""
    entries = (files(CONF) / "experiment").iterdir()
    return sorted(entry.name.removesuffix(".yaml") for entry in entries if entry.name.endswith(".yaml"))


def compare(experiment: str, device: torch.device) -> Comparison:
    """Train and test on each, and run the CPU's model on both."""
    config = _compose(experiment, torch.device("cpu"))
    on_cpu = train_and_test(config)
    on_device = train_and_test(_compose(experiment, device))
    model = on_cpu.model
    if isinstance(model, Detector):
        agreement = _scene_agreement(model, copy.deepcopy(model).to(device), config)
    else:
        agreement = _chip_agreement(model, copy.deepcopy(model).to(device), config)
    return Comparison(_run_of(on_cpu), _run_of(on_device), *agreement)


def scene_rates(device: torch.device) -> dict[str, float]:
    """Mpx a second of ``cfar`` and ``ships``, from a simulated 16-bit file to its targets, once they are warm."""
    repeats = 4 if device.type == "cpu" else 24
    [sea], _ = simulate_ships(1, land=False)[0]
    counts = np.tile(
        (100 * sea / sea.nanmean()).nan_to_num(0).clamp(1, 65_535).numpy().astype(np.uint16), (repeats, repeats)
    )
    rates = {}
    with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
        small, large = Path(folder) / "small.npy", Path(folder) / "large.npy"
        np.save(small, counts[: len(counts) // 4, : len(counts) // 4])
        np.save(large, counts)
        for name, model in (("cfar", SceneCFAR()), ("detect ships", load("ships"))):
            find_targets(small, model, device=str(device))
            start = clock()
            find_targets(large, model, device=str(device))
            rates[name] = counts.size / 1e6 / (clock() - start)
    return rates


def _compose(experiment: str, device: torch.device) -> DictConfig:
    words = [f"experiment={experiment}", f"name={experiment}", f"device='{device}'"]
    with hydra.initialize_config_module(CONF, version_base="1.3"):
        return hydra.compose("train", words + _SHORT + _SHORTER.get(experiment, []))


def _run_of(outcome: Outcome) -> Run:
    metrics = outcome.metrics
    figure = metrics["f1" if isinstance(outcome.model, Detector) else "accuracy"]
    return Run(figure, metrics["fit_seconds"], metrics["test_seconds"])


def _chip_agreement(model: Pipeline, twin: Pipeline, config: DictConfig) -> tuple[float, float]:
    chips = load_chips(config)
    some = slice(None, None, 1 + len(chips) // 200)
    expected, scores = (each.scores(chips.images[some], chips.azimuth[some]).cpu() for each in (model, twin))
    same = expected.argmax(1) == scores.argmax(1)
    return float(same.float().mean()), float((scores - expected).abs().max())


def _scene_agreement(model: Detector, twin: Detector, config: DictConfig) -> tuple[float, float]:
    """A detection that only one of the two makes counts against them. With none at all, they agree."""
    gaps = []
    count = 0
    for scene in load_scenes(config):
        expected, found = model.detect(scene.image), twin.detect(scene.image)
        count += max(len(expected.boxes), len(found.boxes))
        if len(expected.boxes) and len(found.boxes):
            ious, partner = iou(expected.boxes[:, None], found.boxes.cpu()).max(1)
            gaps += (found.scores.cpu()[partner] - expected.scores).abs()[ious >= 0.9].tolist()
    return len(gaps) / count if count else 1.0, max(gaps, default=0.0)
