"""The checks of a device against the CPU on simulated data, each of which gives a dict of figures, and their record."""

import json
import platform
import tempfile
import warnings
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from sartorch.classify import AConvNet
from sartorch.core import Pipeline
from sartorch.core.runtime.devices import resolve_device
from sartorch.core.runtime.isolation import DONE, REFUSED, Job, Result, Worker
from sartorch.core.runtime.threads import cores
from sartorch.data import simulate_chips, simulate_ships
from sartorch.detect import Detector, SceneCFAR
from sartorch.detect.boxes.geometry import iou
from sartorch.errors import InputError
from sartorch.experiment.config import choices, compose
from sartorch.experiment.job import deterministic, run_job, train_and_test
from sartorch.experiment.load import load_chips, load_scenes
from sartorch.experiment.metrics import clock
from sartorch.io import export, load, open_scene, save
from sartorch.io.atomic import PathLike, write_file
from sartorch.nn import Trainer

_SEARCHES = ("cfar", "ships")
_RESUMING = "resuming"

_LEAST_AGREEMENT = 0.95  # rounding may turn a few close calls
_LARGEST_LOSS = 0.15  # of accuracy or F1: a short training on little data ends so far apart by rounding alone

# Short runs, so that the CPU's side of them all takes minutes.
_SHORT = ["stress=0", "data.simulate.per_class=60"]
_SHORTER = {
    "aconvnet": ["trainer.max_epochs=15", "trainer.min_steps=0"],
    "atr": ["trainer.max_epochs=1", "trainer.min_steps=200", "data.simulate.scenes=6", "cascade.folds=2"],
    "best_mlp": ["protocol.repeats=1"],
    "dense": ["trainer.max_epochs=15"],
    "detector": ["trainer.max_epochs=1", "trainer.min_steps=200"],
    "finetune": ["trainer.max_epochs=1", "trainer.min_steps=100", "network.size=64"],
    "two_stage": ["data.simulate.scenes=3"],
}

_PACKAGES = {"sartorch", "torch", "torchvision", "lightning", "triton", "timm", "numpy", "scipy", "scikit-learn"}
_PACKAGES |= {"opencv-python-headless", "fastersom"}

_Answers = tuple[Tensor, Tensor]  # a scene's boxes and scores


def chosen(names: list[str]) -> list[str]:
    """Return these names of checks, which must be known, or all if there are none."""
    known = [*choices("experiment"), *_SEARCHES, _RESUMING]
    if unknown := sorted(set(names) - set(known)):
        raise InputError(f"There is no experiment {unknown[0]!r}. Choose from {', '.join(known)}.")
    return names or known


def job(name: str, device: str, seconds: float) -> Job:
    """Return the check of this name, for a worker to run."""
    check = compare_search if name in _SEARCHES else compare_experiment
    work = compare_resumed if name == _RESUMING else partial(check, name)
    return Job(name, partial(work, torch.device(device)), seconds)


def is_left_out(result: Result) -> bool:
    """Return whether a check was refused for want of pretrained weights, which need an extra and a download."""
    return result.status == REFUSED and result.name.removeprefix("check/") in ("finetune", "pretrained")


def compare_experiment(experiment: str, device: torch.device) -> dict[str, Any]:
    """Train and test on each device. Then run the CPU's model on the other, from its model file and its export."""
    config = _compose(experiment, torch.device("cpu"))
    on_cpu = train_and_test(config)
    model = on_cpu.model
    with tempfile.TemporaryDirectory(prefix="sartorch-") as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")  # deprecated, and still what users deploy
        folder = Path(name)
        on_device = run_job(_compose(experiment, device), folder / "run")  # with its report and its model file
        save(model, folder / "model.safetensors")
        export(model, folder / "model.pt")
        twins = [load(folder / "model.safetensors").to(device), torch.jit.load(folder / "model.pt", device)]
    agreement = _scene_agreement if isinstance(model, Detector) else _chip_agreement
    with torch.no_grad():
        figures = _worst([agreement(model, twin, config, device) for twin in twins])
    figure = "f1" if isinstance(model, Detector) else "accuracy"
    expected, reached = figures["figure"] = [on_cpu.metrics[figure], on_device.metrics[figure]]
    times = {key: [on_cpu.metrics[key], on_device.metrics[key]] for key in ("fit_seconds", "test_seconds")}
    return figures | times | {"agrees": figures["agrees"] and reached >= expected - _LARGEST_LOSS}


def compare_search(name: str, device: torch.device) -> dict[str, Any]:
    """Search a 16-bit file with ``cfar`` or ``ships`` on each device, and time a second search of it."""
    [sea], _ = simulate_ships(1, land=False)[0]
    counts = (100 * sea / sea.nanmean()).nan_to_num(0).clamp(1, 65_535).numpy().astype(np.uint16)
    repeats = 4 if device.type == "cpu" else 16
    answers, rates = [], []
    with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
        np.save(Path(folder) / "sea.npy", np.tile(counts, (repeats, repeats)))
        with open_scene(Path(folder) / "sea.npy") as scene:
            for place in (torch.device("cpu"), device):
                detector = (SceneCFAR() if name == "cfar" else load(name)).to(place)
                found = detector.search(scene)
                answers.append((found.boxes, found.scores))
                start = clock()
                detector.search(scene)
                rates.append(counts.size * repeats**2 / 1e6 / (clock() - start))
    return _worst([_matched([(answers[0], answers[1])])]) | {"megapixels_a_second": rates}


def compare_resumed(device: torch.device) -> dict[str, Any]:
    """Train a network twice with deterministic algorithms, once with a stop halfway. The scores must be equal."""
    from lightning.pytorch.callbacks import LambdaCallback

    chips = simulate_chips(10)

    def scores(checkpoints: str | None, *callbacks: Any) -> Tensor:
        trainer = Trainer(4, 16, 0.001, validation_fraction=0, checkpoints=checkpoints, callbacks=callbacks)
        return Pipeline(AConvNet(trainer)).to(device).fit(chips.images, chips.labels).scores(chips.images)

    def stop_halfway(trainer: Any, task: Any) -> None:
        trainer.should_stop = trainer.current_epoch == 1

    first_epochs: list[int] = []
    watch = LambdaCallback(on_train_start=lambda trainer, task: first_epochs.append(trainer.current_epoch))
    with deterministic(True), tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
        expected = scores(None)
        scores(folder, LambdaCallback(on_train_epoch_end=stop_halfway))
        resumed = scores(folder, watch)
    agrees = first_epochs == [2] and torch.equal(resumed, expected)
    return _worst([_same_classes(expected, resumed)]) | {"agrees": agrees}


def _compose(experiment: str, device: torch.device) -> DictConfig:
    words = [f"experiment={experiment}", f"name={experiment}", f"device='{device}'"]
    return compose(words + _SHORT + _SHORTER.get(experiment, []))


def _worst(agreements: list[tuple[float, float]]) -> dict[str, Any]:
    """Sum up pairs of the share of answers that stay the same, and the largest change in a score."""
    shares, gaps = zip(*agreements, strict=True)
    return {"same_answers": min(shares), "score_gap": max(gaps), "agrees": min(shares) >= _LEAST_AGREEMENT}


def _chip_agreement(model: Any, twin: Any, config: DictConfig, device: torch.device) -> tuple[float, float]:
    chips = load_chips(config)
    some = slice(None, None, 1 + len(chips) // 200)
    images, azimuth = torch.stack(list(chips.images[some])), torch.as_tensor(chips.azimuth[some])
    return _same_classes(model.scores(images, azimuth), twin(images.to(device), azimuth.to(device)).cpu())


def _same_classes(expected: Tensor, scores: Tensor) -> tuple[float, float]:
    same = expected.argmax(1) == scores.argmax(1)
    return float(same.float().mean()), float((scores - expected).abs().max())


def _scene_agreement(model: Any, twin: Any, config: DictConfig, device: torch.device) -> tuple[float, float]:
    images: list[Any] = [scene.image for scene in load_scenes(config).scenes[-3:]]
    return _matched([(model(image), twin(image.to(device))) for image in images])


def _matched(pairs: list[tuple[_Answers, _Answers]]) -> tuple[float, float]:
    """Return the share of the detections that both of a pair make, 1 if there are none, and the largest score gap."""
    gaps = []
    count = 0
    for (expected_boxes, expected_scores), (boxes, scores) in pairs:
        count += max(len(expected_boxes), len(boxes))
        for own_boxes, own_scores in zip(expected_boxes.split(256), expected_scores.split(256), strict=True):
            if len(own_boxes) and len(boxes):
                ious, partner = iou(own_boxes[:, None], boxes.cpu()).max(1)
                gaps += (scores.cpu()[partner] - own_scores).abs()[ious >= 0.9].tolist()
    return len(gaps) / count if count else 1.0, max(gaps, default=0.0)


class Record:
    """Rows that are written to a file after each, so that a run that is cut short keeps what it has finished.

    Args:
        path: The file, or None to keep none.
        machine: From ``describe_machine``.
    """

    def __init__(self, path: PathLike | None, machine: dict[str, Any]) -> None:
        self.path = path
        self.rows: list[dict[str, Any]] = []
        self._content = {"started": datetime.now(UTC).isoformat(timespec="seconds"), **machine, "rows": self.rows}
        self._write()

    def add(self, result: Result) -> None:
        """Add a job's figures, which are a dict, or the reason why it has none."""
        figures = result.value if result.status == DONE else {"reason": result.value}
        self.rows.append({"name": result.name, "status": result.status, "row_seconds": result.seconds, **figures})
        self._write()

    def _write(self) -> None:
        if self.path is not None:
            write_file(Path(self.path), (json.dumps(self._content, indent=2) + "\n").encode())


def describe_machine(device: str, worker: Worker, seconds: float) -> dict[str, Any]:
    """Choose the device, and return it with the card's name and the versions in use.

    The worker does so, because a card may admit only one process, and a faulty one may never answer.
    """
    result = worker.run(Job("machine", partial(_description, device), seconds))
    if result.status != DONE:
        raise InputError(result.value if result.status == REFUSED else f"Torch could not start. {result.value}")
    return dict(result.value)


def _description(name: str) -> dict[str, Any]:
    device = resolve_device(name)
    installed = {each.name.lower(): each.version for each in reversed(list(distributions())) if each.name}
    versions = {"python": platform.python_version(), "cuda": torch.version.cuda}
    versions |= {name: installed[name] for name in sorted(_PACKAGES & set(installed))}
    card = None
    if device.type == "cuda":
        properties = torch.cuda.get_device_properties(device)
        capability = f"{properties.major}.{properties.minor}"
        card = {"name": properties.name, "bytes": properties.total_memory, "capability": capability}
        versions["cudnn"] = str(torch.backends.cudnn.version())
    processor = {"cores": cores(), "instructions": torch.backends.cpu.get_cpu_capability()}
    return {"device": str(device), "card": card, "processor": processor, "versions": versions}
