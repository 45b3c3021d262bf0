"""One training run."""

from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from sartorch.core.checks import number, one_of, whole
from sartorch.core.progress import track
from sartorch.core.step import check_step
from sartorch.data.cache import caching
from sartorch.data.protocols import random, split, usual_protocol
from sartorch.data.scenes import carries_split, split_scenes
from sartorch.detect import Detector
from sartorch.experiment.build import build, build_pipeline, clutter_options, load_chips, load_scenes, plain
from sartorch.experiment.chips import chip_outcome
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.scenes import fit_detector, scene_outcome, twin_scenes
from sartorch.experiment.trial import fit_and_test
from sartorch.io.model_file import serialise
from sartorch.survey.processes import from_all, is_first, worker

_VALIDATION = 0.25  # the share of the training set that a validation figure is measured on


def run_job(config: DictConfig, folder: Path, job: int = 0) -> dict[str, Any]:
    """Train and test as ``config`` says, fill ``folder``, and return the metrics. ``job`` counts a sweep's jobs."""
    whole("seed", config.seed, 0)
    about = {"experiment": config.name, "seed": config.seed, "simulated": config.data.root is None}
    with worker(config.device, job) as device, caching(config.data.cache and Path(config.data.cache)):
        outcome, model = (_on_scenes if "detector" in config else _on_chips)(config, device, about)
    model.notes |= {name: outcome.metrics[name] for name in (*about, "protocol", "n_train")}
    outcome.files["model.safetensors"] = serialise(model)
    outcome.files["config.yaml"] = OmegaConf.to_yaml(config, resolve=True).encode("utf-8", "replace")
    if is_first():
        outcome.publish(folder)
    from_all(None)  # no process goes on, or tidies up, before the files are there
    return outcome.metrics


def _on_chips(config: DictConfig, device: torch.device, about: dict[str, Any]) -> tuple[Outcome, Any]:
    model, chips, options = build_pipeline(config), load_chips(config), plain(config.protocol)
    protocol = options.pop("name")
    protocol = usual_protocol(chips) if protocol == "auto" else protocol
    splits = split(chips, protocol, seed=config.seed, **options, **clutter_options(config, protocol))
    if config.validate:
        parts = [random(each.train, config.seed, _VALIDATION)[0] for each in splits]
        about["validation"] = fmean(fit_and_test(model.clone().to(device), part).metrics["accuracy"] for part in parts)
    trials = (fit_and_test(model.clone().to(device), each) for each in track(splits, "Training"))
    outcome, first = chip_outcome(trials, about | {"protocol": protocol}, config.stress)
    first.model.notes = {"options": options, "data": chips.fingerprint()}
    return outcome, first.model


def _on_scenes(config: DictConfig, device: torch.device, about: dict[str, Any]) -> tuple[Outcome, Any]:
    one_of("The protocol of a detector", config.protocol.name, ("auto", "given", "random"))
    detector = check_step("detector", build(plain(config.detector), "detector"), Detector).to(device)
    scenes, share = (
        load_scenes(config),
        number("protocol.test_fraction", config.protocol.get("test_fraction", 0.3), 0, 1),
    )
    anew = config.protocol.name == "random" or not carries_split(scenes)
    train, test = split_scenes(scenes, config.seed, share, anew)
    if config.validate:
        rehearsal, (part, held) = detector.clone().to(device), split_scenes(train, config.seed, _VALIDATION)
        known = about | {"protocol": "validation"} | fit_detector(rehearsal, part)
        about["validation"] = scene_outcome(rehearsal, held, known, []).metrics["f1"]
    about = about | {"protocol": "random" if anew else "given"} | fit_detector(detector, train)
    detector.notes |= {"options": {"test_fraction": share}, "data": scenes.fingerprint()}
    return scene_outcome(detector, test, about, twin_scenes(train, test)), detector
