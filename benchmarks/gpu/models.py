"""The rows that time whole models, with their data in the host's memory. Their peer is sartorch on the CPU."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import hydra
import numpy as np
import torch
from lightning.pytorch.callbacks import LambdaCallback
from omegaconf import DictConfig

import sartorch
from benchmarks import inputs
from benchmarks.gpu.timing import Figures, once, target, timed
from sartorch import Pipeline
from sartorch.core.scale import unchecked_scale
from sartorch.detect import SceneCFAR
from sartorch.experiment import CONF
from sartorch.experiment.build import build_detector, build_pipeline
from sartorch.experiment.metrics import clock

CPU = torch.device("cpu")


def _beside_the_cpu(measure: Callable[[torch.device], Figures], device: torch.device) -> Figures:
    """Return the figures on the device and, if that is a GPU, its speed-up over the CPU."""
    figures = measure(device)
    if device.type == "cpu":
        return figures
    return figures | {"cpu_peer": "sartorch", "over_cpu_peer": measure(CPU)["seconds"] / figures["seconds"]}


def _config(*words: str) -> DictConfig:
    with hydra.initialize_config_module(CONF, version_base="1.3"):
        return hydra.compose("train", list(words))


@cache
def _recognizer(device: torch.device, scale: int) -> tuple[Pipeline, float]:
    """Return the default recogniser, fitted on ``soc`` or on ``scale`` times as many chips, and the fit's seconds."""
    train = inputs.soc().train
    images, labels = (train.images, train.labels) if scale == 1 else inputs.chips(128, inputs.chip_count(scale))
    model = build_pipeline(_config("experiment=recognizer"))
    return timed(lambda: model.clone().to(device).fit(images, labels), device)


def recognizer_fit(device: torch.device, scale: int) -> Figures:
    test = inputs.soc().test

    def measure(place: torch.device) -> Figures:
        model, seconds = _recognizer(place, scale)
        count = len(inputs.soc().train) if scale == 1 else inputs.chip_count(scale)
        accuracy = float(np.mean(np.array(model.predict(test.images)) == test.labels))
        assert accuracy > 0.9, accuracy
        return {"work": f"the recogniser, fitted on {count} chips", "seconds": seconds, "accuracy": accuracy}

    if scale > 1:  # the CPU would take minutes
        return measure(device)
    figures = _beside_the_cpu(measure, device)
    return figures | target("2 s", figures["seconds"] <= 2, device)


def recognizer_naming(device: torch.device, scale: int) -> Figures:
    chips = inputs.chips(128, inputs.chip_count(scale), "test")[0].byte()

    def measure(place: torch.device) -> Figures:
        model, _ = _recognizer(place, 1)
        with unchecked_scale():  # simulated chips were learnt at another gain, which the recogniser ignores
            _, seconds = timed(lambda: model.predict(chips), place)
        work = f"the recogniser, naming {len(chips)} chips"
        return {"work": work, "seconds": seconds, "chips_a_second": round(len(chips) / seconds)}

    figures = _beside_the_cpu(measure, device)
    return figures | (target("50,000 a second", figures["chips_a_second"] >= 50_000, device) if scale == 10 else {})


def search(name: str, most_seconds: float, device: torch.device, scale: int) -> Figures:
    scene = inputs.sea(round(20_000 * math.sqrt(scale / 10)))  # 400 Mpx at ten times the usual size
    counts = []

    def measure(place: torch.device) -> Figures:
        detector = (SceneCFAR() if name == "cfar" else sartorch.load(name)).to(place)
        found, seconds = timed(lambda: detector.search(scene), place)
        counts.append(len(found))
        return {"work": f"{name}, {scene.numel() / 1e6:.0f} Mpx", "seconds": seconds, "detections": len(found)}

    figures = _beside_the_cpu(measure, device)
    assert 0 < 0.99 * max(counts) <= min(counts), counts
    return figures | (target(f"{most_seconds} s", figures["seconds"] <= most_seconds, device) if scale == 10 else {})


def dense_steps(compiler: str | None, device: torch.device, scale: int) -> Figures:
    """Time a training step at the usual batch, or at ``scale`` times that, once the first steps have warmed up."""
    images, boxes = inputs.labelled_scenes(40)

    class TimedError(Exception):
        """Ends the training."""

    def measure(place: torch.device) -> Figures:
        warm, counted = (20, 100) if place.type == "cuda" else (3, 10)
        marks = []

        def mark(trainer: Any, *others: Any) -> None:
            if trainer.global_step in (warm, warm + counted):
                marks.append(clock())
            if len(marks) == 2:
                raise TimedError

        detector = build_detector(_config("experiment=dense", f"trainer.batch_size={16 * scale}")).to(place)
        detector.trainer.callbacks = [LambdaCallback(on_train_batch_start=mark)]
        detector.trainer.compiler = compiler if place.type == "cuda" else None
        with suppress(TimedError):
            detector.fit(images, boxes)
        work = f"dense, a step of {16 * scale} crops" + (f", through {compiler}" if detector.trainer.compiler else "")
        return {"work": work, "seconds": (marks[1] - marks[0]) / counted}

    return measure(device) if compiler else _beside_the_cpu(measure, device)


def dense_training(device: torch.device, scale: int) -> Figures:
    """Time the default training on SSDD's number of scenes. The CPU, which takes over 20 minutes, does a sliver."""
    count, words = (inputs.SSDD_SCENES, []) if device.type == "cuda" else (20, ["trainer.max_epochs=2"])
    images, boxes = inputs.labelled_scenes(count)
    detector = build_detector(_config("experiment=dense", *words)).to(device)
    _, seconds = once(lambda: detector.fit(images, boxes))
    work = f"dense, {detector.trainer.max_epochs} epochs on {count} scenes with {sum(map(len, boxes))} ships"
    return {"work": work, "seconds": seconds} | target("90 s", seconds <= 90, device)
