"""One chip model on one split."""

import hashlib
import time
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.data.chipset import ChipSet
from sartorch.data.names import one_spelling
from sartorch.data.rejection import CLASSES
from sartorch.data.sampling import Split
from sartorch.errors import InputError
from sartorch.experiment.metrics import auroc, chip_metrics, rejection_metrics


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
            "column to a chips.csv, or use the default experiment, which needs none."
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
    if model.classes == CLASSES:
        metrics |= rejection_metrics(metrics["confusion"])
        for name, probe in split.probes.items():
            if len(probe):
                alarms = names_of(model, model.scores(probe.images, probe.azimuth.nan_to_num(0))).count("target")
                metrics |= {f"pf_{name}": alarms / len(probe), f"false_alarms_{name}": alarms, f"n_{name}": len(probe)}
    if split.confusers:
        strangers = model.scores(split.confusers.images, split.confusers.azimuth)
        metrics |= {"n_confusers": len(strangers), "auroc": auroc(scores.amax(1), strangers.amax(1))}
    return Trial(model, chips, truth, predicted, scores.cpu(), metrics, notes)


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
