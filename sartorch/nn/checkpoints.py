"""Which file holds a training's checkpoint, and whether the training may go on from it."""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sartorch.core.origin import bytes_of, without_addresses
from sartorch.errors import InputError
from sartorch.nn.cross_entropy import CrossEntropy
from sartorch.nn.objective import Objective

log = logging.getLogger(__name__)

INCIDENTAL = ("devices", "checkpoints", "precision")  #: settings that may change: a run may go on with other hardware
SKETCH = "sketch"  #: the key under which a checkpoint holds its objective's

_ROUNDING = 0.01  # sketches that differ by less than this share are of the same samples


class Checkpoint(NamedTuple):
    """One training's files."""

    path: Path  #: where it saves
    resume_from: Path | None


def find_checkpoint(settings: dict[str, Any], network: nn.Module, objective: Objective, seed: int) -> Checkpoint:
    """The name is this training's alone, so that repeats and sweeps can share a folder."""

    def named_by(fingerprint: Iterable[bytes | memoryview]) -> Path:
        return Path(settings["checkpoints"]) / f"{_name(settings, network, seed, fingerprint)}.ckpt"

    path = named_by(objective.fingerprint())
    found = path
    if not found.exists() and isinstance(objective, CrossEntropy) and isinstance(objective.x, Tensor):
        found = named_by([bytes_of(objective.x), bytes_of(objective.y)])  # as the first release named them all
    if not found.exists():
        return Checkpoint(path, None)
    if not _alike(_stored_sketch(found), objective.sketch()):
        log.warning("%s is of a training on other samples. Starting anew.", found)
        return Checkpoint(path, None)
    log.info("Resuming from %s.", found)
    return Checkpoint(path, found)


def _name(settings: dict[str, Any], network: nn.Module, seed: int, fingerprint: Iterable[bytes | memoryview]) -> str:
    left_out = {*INCIDENTAL, "callbacks", "compiler"}
    if settings["optimizer"] == "adamw":
        left_out.add("optimizer")  # so that checkpoints from before there was a choice keep their names
    if settings["scheduler"] is None:
        left_out.add("scheduler")
    settings = {name: value for name, value in settings.items() if name not in left_out}
    digest = hashlib.sha256(without_addresses(repr((settings, seed, network))).encode())
    for part in fingerprint:
        digest.update(part)
    digest.update(bytes_of(nn.utils.parameters_to_vector(network.parameters())))
    return digest.hexdigest()[:16]


def _stored_sketch(path: Path) -> Tensor | None:
    try:
        return torch.load(path, map_location="cpu", weights_only=True).get(SKETCH)
    except Exception as error:  # unpickling a damaged file can raise nearly anything
        raise InputError(f"The checkpoint {path} is damaged. Delete it, and the training starts anew.") from error


def _alike(stored: Tensor | None, sketch: Tensor | None) -> bool:
    if stored is None or sketch is None:
        return True
    return stored.shape == sketch.shape and bool((stored - sketch).norm() <= _ROUNDING * sketch.norm())
