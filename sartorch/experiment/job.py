"""One training run."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any, cast

import torch
from omegaconf import DictConfig, OmegaConf

from sartorch.core import Pipeline
from sartorch.core.checks import MAX_COUNT, check_choice, check_float, check_int
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.runtime.processes import is_first, wait_for_all, worker
from sartorch.core.runtime.progress import track
from sartorch.data import ChipSet, SceneSet
from sartorch.data.chips.cache import caching
from sartorch.data.protocols.scenes import carries_split, split_scenes
from sartorch.data.protocols.table import random, split, usual_protocol
from sartorch.detect import Cascade, Detector
from sartorch.experiment.build import build_cascade, build_detector, build_pipeline, plain
from sartorch.experiment.chips import chip_outcome
from sartorch.experiment.determinism import deterministic
from sartorch.experiment.leaks import duplicate_scenes
from sartorch.experiment.load import chip_source, clutter_options, load_chips, load_library, load_scenes
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.scene_trial import try_detector
from sartorch.experiment.scenes import fit_detector, scene_outcome
from sartorch.experiment.stages import expand_stages
from sartorch.experiment.tracking import tracked
from sartorch.experiment.trial import fit_and_test
from sartorch.io.data_files import RUN_FILES, inputs_under
from sartorch.io.models.built_in import model_path
from sartorch.io.models.model_file import serialise
from sartorch.io.outputs import require_own_places
from sartorch.io.text.decoding import code_page
from sartorch.nn.timm_network import require_weights

_VALIDATION_SHARE = 0.25  # of the training set, which a validation figure is measured on
_TEST_SHARE = 0.3  # of scenes that carry no split, under a protocol without test_fraction; as protocol=random has it
_NOTED = ("experiment", "seed", "simulated", "validation", "protocol", "n_train")  # the metrics that a model file keeps


def run_job(config: DictConfig, folder: Path, job: int = 0) -> Outcome:
    """Train and test as ``config`` says, and fill ``folder``. ``job`` counts a sweep's jobs."""
    named = cast(dict[str, Any], OmegaConf.to_container(config))  # unresolved, as a stage is not written out yet
    require_own_places([folder / name for name in RUN_FILES], inputs_under(_named_inputs(named)))
    expand_stages(config)
    with tracked(config, folder) as log_figures:
        outcome = train_and_test(config, job)
        outcome.model.notes |= {name: outcome.metrics[name] for name in _NOTED if name in outcome.metrics}
        outcome.files["model.safetensors"] = serialise(outcome.model)
        outcome.files["config.yaml"] = OmegaConf.to_yaml(config, resolve=True).encode("utf-8", "replace")
        if is_first():
            outcome.write(folder)
        log_figures(outcome.metrics)
    wait_for_all()  # no process goes on, or tidies up, before the files are there
    return outcome


def _named_inputs(node: dict[str, Any]) -> Iterator[str]:
    """The data, starting models and weights that a configuration names, in any of its stages."""
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _named_inputs(value)
        elif key in ("root", "chips", "clutter", "start", "file", "backbone_file") and isinstance(value, str):
            yield str(model_path(Path(value))) if key == "start" else value


def train_and_test(config: DictConfig, job: int = 0) -> Outcome:
    """The same, with nothing written."""
    check_int("seed", config.seed, 0)
    about = {"experiment": config.name, "seed": config.seed, "simulated": config.data.root is None}
    expand_stages(config)
    work = _on_scenes if "detector" in config or "cascade" in config else _on_chips
    cache = config.data.cache and Path(config.data.cache)
    gpus_each = check_int("trainer.devices", OmegaConf.select(config, "trainer.devices", default=1), most=MAX_COUNT)
    with (
        deterministic(config.get("deterministic", False)),
        worker(config.device, job, gpus_each, sharing=False) as device,
        caching(cache),
        code_page(config.data.get("encoding")),
        seeded_globally(config.seed),  # for the first weights of a user's network
    ):
        return work(config, device, about)


def _on_chips(config: DictConfig, device: torch.device, about: dict[str, Any]) -> Outcome:
    model = build_pipeline(config)
    require_weights(model)
    chips = load_chips(config, model.needs_phase)
    options = plain(config.protocol)
    protocol = options.pop("name")
    if protocol == "auto":
        protocol = usual_protocol(chips)
    splits = split(chips, protocol, seed=config.seed, **options, **clutter_options(config, protocol))

    about = dict(about)
    if config.validate:
        accuracies = [_validation_accuracy(model.clone().to(device), each.train, config.seed) for each in splits]
        about["validation"] = fmean(accuracies)
    about["protocol"] = protocol
    trials = (
        fit_and_test(model.clone().to(device), each, seek_copies=each is splits[0])
        for each in track(splits, "Training")
    )
    outcome = chip_outcome(trials, about, config.stress)
    outcome.model.notes = {"options": options, "data": chips.fingerprint(), "source": chip_source(config)}
    if chips.groups is not None:
        outcome.model.notes["grouped"] = True
    return outcome


def _validation_accuracy(model: Pipeline, train: ChipSet, seed: int) -> float:
    [rehearsal] = random(train, seed, _VALIDATION_SHARE)
    return fit_and_test(model, rehearsal, seek_copies=False).metrics["accuracy"]


def _on_scenes(config: DictConfig, device: torch.device, about: dict[str, Any]) -> Outcome:
    check_choice("The protocol of a detector", config.protocol.name, ("auto", "given", "random"))
    detector = (build_cascade(config) if "cascade" in config else build_detector(config)).to(device)
    require_weights(detector)
    scenes = load_scenes(config)
    library = load_library(config)
    test_share = check_float("protocol.test_fraction", config.protocol.get("test_fraction", _TEST_SHARE), 0, 1)
    anew = config.protocol.name == "random" or not carries_split(scenes)
    train, test = split_scenes(scenes, config.seed, test_share, anew)

    about = dict(about)
    if config.validate:
        about["validation"] = _validation_f1(detector.clone().to(device), train, library, config.seed)
    about["protocol"] = "random" if anew else "given"
    about |= fit_detector(detector, train, library)
    detector.notes |= {"options": {"test_fraction": test_share}, "data": scenes.fingerprint()}
    return scene_outcome(detector, test, about, duplicate_scenes(train, test), train)


def _validation_f1(detector: Detector, train: SceneSet, library: ChipSet | None, seed: int) -> float:
    """Of the named targets, where there are classes."""
    kept, held_out = split_scenes(train, seed, _VALIDATION_SHARE)
    fit_detector(detector, kept, library)
    metrics = try_detector(detector, held_out).metrics
    return metrics["named_f1" if isinstance(detector, Cascade) and "named_f1" in metrics else "f1"]
