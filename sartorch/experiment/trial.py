"""One chip model on one split."""

import hashlib
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sartorch.classify import Calibrated
from sartorch.core import Pipeline
from sartorch.core.devices import permutation
from sartorch.core.progress import track
from sartorch.core.scale import unchecked_scale
from sartorch.data.chipset import ChipSet
from sartorch.data.names import one_spelling
from sartorch.data.rejection import CLASSES
from sartorch.data.sampling import Split
from sartorch.data.stress import DESCRIPTIONS, stressed
from sartorch.errors import InputError
from sartorch.experiment.metrics import auroc, calibration_error, chip_metrics, rejection_metrics


@dataclass
class Trial:
    """A fitted model's answers on a test set."""

    model: Pipeline
    chips: ChipSet
    truth: list[str]
    predicted: list[str]
    scores: Tensor
    metrics: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    examples: dict[str, Tensor] = field(default_factory=dict)  #: one chip under each stress


def clock() -> float:
    """Seconds, once any GPU has finished its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def require_chips(chips: ChipSet, side: str, split: Split, model: Pipeline) -> None:
    """Refuse a side of a split that is empty, or lacks angles that the model needs."""
    if not len(chips):
        raise InputError(" ".join([f"The protocol leaves no {side} chips.", *split.notes, "Choose another protocol."]))
    if model.uses_azimuth and (blank := [chip.name for chip in chips if chip.azimuth is None]):
        raise InputError(
            f"This model needs each chip's azimuth, and {len(blank)} have none, such as {blank[0]}. Add an azimuth "
            "column to a chips.csv, or train with estimate_azimuth=true."
        )


def fit_and_test(model: Pipeline, split: Split) -> Trial:
    """Fit ``model`` on the training side and test it on the other."""
    require_chips(split.train, "training", split, model)
    require_chips(split.test, "test", split, model)
    images, twins = split.train.images, _twins(split.train, split.test)
    start = clock()
    model.fit(images, split.train.labels, split.train.azimuth)
    seconds = clock() - start
    trial = try_model(model, split)
    trial.metrics = {"n_train": len(images), "fit_seconds": seconds, **trial.metrics}
    trial.notes += twins
    return trial


def try_model(model: Pipeline, split: Split) -> Trial:
    """Test a fitted model on the split's test side."""
    chips = split.test
    require_chips(chips, "test", split, model)
    images, start = chips.images, clock()
    scores = model.scores(images, chips.azimuth)
    seconds = clock() - start
    spelling = one_spelling(chips.labels, model.classes)
    truth, predicted = [spelling[label] for label in chips.labels], names_of(model, scores)
    metrics = {"n_test": len(chips), "test_seconds": seconds, **chip_metrics(truth, predicted, model.classes)}
    notes = list(split.notes)
    if unseen := sorted(set(truth) - set(model.classes)):
        notes.append(f"The model was not trained on {', '.join(unseen)}: those test chips all count as errors.")
    if wants_azimuth(model) and (blank := int(chips.azimuth.isnan().sum())):
        notes.append(f"The azimuth of {blank} test chips is not given, and was estimated.")
    if model.unknown_below() is not None:
        metrics["rejected"] = predicted.count("unknown") / len(predicted)
    if isinstance(model[-1], Calibrated):
        right = torch.tensor(
            [model.classes[best] == label for best, label in zip(scores.argmax(1).tolist(), truth, strict=True)]
        )
        metrics["calibration_error"] = calibration_error(scores.amax(1).cpu(), right)
    if model.classes == CLASSES:
        metrics |= rejection_metrics(metrics["confusion"])
        for name, probe in split.probes.items():
            if len(probe):
                alarms = names_of(model, model.scores(probe.images, probe.azimuth.nan_to_num(0))).count("target")
                metrics |= {f"pf_{name}": alarms / len(probe), f"false_alarms_{name}": alarms, f"n_{name}": len(probe)}
    if split.confusers:
        strangers = model.scores(split.confusers.images, split.confusers.azimuth)
        metrics |= {"n_confusers": len(strangers), "auroc": auroc(scores.amax(1), strangers.amax(1))}
        if model.unknown_below() is not None:
            metrics["confusers_rejected"] = names_of(model, strangers).count("unknown") / len(strangers)
    return Trial(model, chips, truth, predicted, scores.cpu(), metrics, notes)


def stress_test(trial: Trial, count: int, seed: int) -> None:
    """Add the accuracy under each stress, on a seeded ``count`` of the test chips, to the trial's metrics."""
    members = permutation(len(trial.chips), seed)[:count].tolist()
    chips, truth = trial.chips.of(trial.chips.chips[index] for index in members), [trial.truth[i] for i in members]
    answers: dict[str, list[str]] = {"unchanged": [trial.predicted[index] for index in members]} | {
        name: [] for name in DESCRIPTIONS
    }
    azimuths = chips.azimuth.split(512)
    for azimuth, batch in zip(track(azimuths, "Stress tests"), stressed(chips, seed), strict=True):
        trial.examples = trial.examples or {name: images[0] for name, images in batch.items()}
        for name, images in batch.items():
            with unchecked_scale():
                answers[name] += names_of(trial.model, trial.model.scores(images, azimuth))
    accuracy = {name: chip_metrics(truth, given, [])["accuracy"] for name, given in answers.items()}
    trial.metrics |= {"n_stress": len(members), "stress": accuracy}


def wants_azimuth(model: torch.nn.Module) -> bool:
    """Whether any step uses azimuth, even one that can do with an estimate."""
    return any(getattr(step, "uses_azimuth", False) for step in model.modules())


def names_of(model: Pipeline, scores: Tensor) -> list[str]:
    """The model's decisions as text, also where its labels are numbers."""
    decisions = model.decide(scores)
    return [str(label) for label in (decisions.tolist() if isinstance(decisions, Tensor) else decisions)]


def _twins(train: ChipSet, test: ChipSet) -> list[str]:
    """A note on test chips whose pixels are also a training chip's."""

    def digests(chips: ChipSet) -> list[bytes]:
        return [hashlib.sha1(image.contiguous().numpy().data, usedforsecurity=False).digest() for image in chips.images]

    trained = dict(zip(digests(train), train, strict=True))
    pairs = [(chip, trained[digest]) for digest, chip in zip(digests(test), test, strict=True) if digest in trained]
    if not pairs:
        return []
    return [
        f"{len(pairs)} test chips are identical to training chips, such as {pairs[0][0].name} to {pairs[0][1].name}. "
        "The figures are too good until those duplicates are removed."
    ]
