"""One training run, from its configuration to its folder."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from sartorch.core import Pipeline
from sartorch.core.checks import MAX_COUNT, check_int
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.runtime.distributed import is_first, wait_for_all, worker
from sartorch.data import ChipSet, SceneSet
from sartorch.data.protocols.copies import unseen_library, unseen_scenes
from sartorch.data.protocols.sampling import split_scenes
from sartorch.data.protocols.table import require_labels, split
from sartorch.detect import Cascade, Detector, LibraryDetector, MultiscaleDetector
from sartorch.detect.library.chips import sole_class
from sartorch.errors import InputError
from sartorch.experiment.build import build_cascade, build_detector, build_pipeline
from sartorch.experiment.chips import chip_outcome, fit_and_test, fit_on_all, further_trials
from sartorch.experiment.config import expand_stages, leaves, plain
from sartorch.experiment.load import chip_source, load_chips, load_library, load_scenes, scene_split, split_chips
from sartorch.experiment.outcome import CONFIG, Outcome
from sartorch.experiment.scenes import fit_detector, found_outcome, left_out, scene_outcome, try_detector, with_library
from sartorch.experiment.tracking import Tracker, tracked
from sartorch.io.data_files import RUN_FILES, inputs_under
from sartorch.io.models.model_file import RUN_MODEL, model_path, serialise
from sartorch.io.outputs import require_own_places
from sartorch.nn.pretrained import require_weights

log = logging.getLogger(__name__)

_VALIDATION_SHARE = 0.25  # of the training set
_NOTED = ("experiment", "seed", "simulated", "validation", "protocol", "n_train")  # the metrics that a model file keeps


def run_job(config: DictConfig, folder: Path, job: int = 0) -> Outcome:
    """Train and test as ``config`` says, and fill ``folder``. ``job`` is the run's number in a sweep."""
    require_own_places([folder / name for name in RUN_FILES], inputs_under(_named_inputs(config)))
    expand_stages(config)
    with tracked(config, folder) as tracker:
        outcome = train_and_test(config, job, tracker)
        outcome.model.notes |= {name: outcome.metrics[name] for name in _NOTED if name in outcome.metrics}
        outcome.files[RUN_MODEL] = serialise(outcome.model)
        outcome.files[CONFIG] = _as_recorded(config)
        if is_first():
            outcome.write(folder)
        tracker.log_figures(outcome.metrics)
    wait_for_all()  # no process goes on, or tidies up, before the files are there
    return outcome


def _as_recorded(config: DictConfig) -> bytes:
    """Return the configuration's YAML. Its ``data.root`` is absolute, so that ``--explain`` finds it from anywhere."""
    values = plain(config)
    if values["data"]["root"] is not None:
        values["data"]["root"] = str(Path(str(values["data"]["root"])).expanduser().absolute())
    return OmegaConf.to_yaml(values).encode("utf-8", "replace")


def _named_inputs(config: DictConfig) -> Iterator[str]:
    """Yield the paths of the data, starting models and weights that a configuration names, in any of its stages."""
    for key, value in leaves(plain(config, resolve=False)):  # the stages are not expanded yet
        name = key.rpartition(".")[2]
        if name in ("root", "chips", "clutter", "start", "file", "backbone_file") and isinstance(value, str):
            yield str(model_path(Path(value))) if name == "start" else value


def train_and_test(config: DictConfig, job: int = 0, tracker: Tracker | None = None) -> Outcome:
    """Train and test as ``config`` says, without writing any file."""
    check_int("seed", config.seed, 0)
    about = {"experiment": config.name, "seed": config.seed, "simulated": config.data.root is None}
    expand_stages(config)
    build = build_cascade if "cascade" in config else build_detector if "detector" in config else build_pipeline
    gpus_each = check_int("trainer.devices", OmegaConf.select(config, "trainer.devices", default=1), most=MAX_COUNT)
    with (
        deterministic(config.deterministic),
        worker(config.device, job, gpus_each, sharing=False) as device,
        seeded_globally(config.seed),  # for the initial weights of a user's network
    ):
        model = build(config)
        require_weights(model)
        (tracker or Tracker()).watch(model)
        if isinstance(model, Detector):
            return _on_scenes(config, model.to(device), device, about)
        return _on_chips(config, model, device, about)


def _on_chips(config: DictConfig, model: Pipeline, device: torch.device, about: dict[str, Any]) -> Outcome:
    chips = load_chips(config, model.needs_phase)
    protocol, splits = split_chips(config, chips)

    about["protocol"] = protocol
    if protocol == "all":
        trial = fit_on_all(model.to(device), chips, splits)
        if config.validate:
            about["validation"] = trial.metrics["accuracy"]
        outcome = chip_outcome([trial], about)  # no chip is left for the stress tests
    else:
        if config.validate:
            accuracies = [_validation_accuracy(model.clone().to(device), each.train, config.seed) for each in splits]
            about["validation"] = fmean(accuracies)
        first = fit_and_test(model.clone().to(device), splits[0])  # alone, since its model and its times are kept
        trials = chain([first], further_trials(model.to(device), splits[1:]))
        outcome = chip_outcome(trials, about, config.stress)
    options = {key: value for key, value in plain(config.protocol).items() if key != "name"}
    outcome.model.notes |= {"options": options, "data": chips.fingerprint(), "source": chip_source(config)}
    return outcome


def _validation_accuracy(model: Pipeline, train: ChipSet, seed: int) -> float:
    [inner] = split(train, "random", seed=seed, test_fraction=_VALIDATION_SHARE)
    return fit_and_test(model, inner).metrics["accuracy"]


def _on_scenes(config: DictConfig, detector: Detector, device: torch.device, about: dict[str, Any]) -> Outcome:
    whole_library = load_library(config)
    scenes = load_scenes(config)
    for_training = scenes.where(lambda scene: scene.split != "test") or scenes
    if whole_library and isinstance(detector, Cascade) and not any(scene.targets for scene in for_training):
        if config.validate or config.protocol.name == "random":
            raise InputError(
                "The training scenes have no boxes, so none can be held out and scored. Leave out validate and "
                "protocol=random, and put any labelled scenes into a folder named test."
            )
        return _without_boxes(_stages_without_boxes(detector, whole_library), scenes, whole_library, about)
    if whole_library:
        require_labels(whole_library)
    train, given, test, protocol, test_share = scene_split(config, scenes)
    library, counts, notes = _unseen(whole_library, given, test)

    if config.validate:
        about["validation"] = _validation_f1(detector.clone().to(device), train, library, config.seed)
    about |= {"protocol": protocol} | fit_detector(detector, train, library)
    detector.notes |= {"options": {"test_fraction": test_share}, "data": scenes.fingerprint()}
    flattered = detector if counts else None
    if whole_library and isinstance(detector, Cascade) and "n_library_copies" in counts:
        flattered = with_library(detector, train, whole_library)
    return scene_outcome(detector, test, about | counts, notes, train.scenes, given, flattered)


def _unseen(whole: ChipSet | None, given: SceneSet, test: SceneSet) -> tuple[ChipSet | None, dict[str, Any], list[str]]:
    """Return the library without the chips that were cut from ``test``, and the counts and notes of all copies."""
    counts, notes = left_out(given, test)
    library = whole and unseen_library(whole, test)
    if cut := len(whole or []) - len(library or []):
        counts["n_library_copies"] = cut
        notes.append(f"{cut} chips of the library were cut from the test scenes, and are not learnt from.")
    return library, counts, notes


def _without_boxes(cascade: Cascade, scenes: SceneSet, whole_library: ChipSet, about: dict[str, Any]) -> Outcome:
    """Fit on a library and scenes with no boxes. Score any test scenes that have some, or else show what is found."""
    if not scenes.classes:
        about |= {"protocol": "all"} | fit_detector(cascade, scenes, whole_library)
        return found_outcome(cascade, scenes, about | {"n_chips": len(whole_library)})
    train, given = scenes.where(lambda scene: scene.split != "test"), scenes.where(lambda scene: scene.split == "test")
    test = unseen_scenes(given, train)
    library, counts, notes = _unseen(whole_library, given, test)
    if not library:
        raise InputError("Every chip of the library was cut from the test scenes. Cut some from other scenes.")
    about |= {"protocol": "given"} | fit_detector(cascade, train, library) | {"n_chips": len(library)} | counts
    return scene_outcome(cascade, test, about, notes, train.scenes, given)


def _stages_without_boxes(cascade: Cascade, library: ChipSet) -> Cascade:
    """Return the cascade without the stages that scenes with no boxes have no use for.

    A ``LibraryDetector`` takes the place of the blob prescreener and its discriminator, which could only learn its own
    answers again. One class needs no classifier.
    """
    settings = cascade.settings()
    if isinstance(blobs := cascade.prescreener, MultiscaleDetector):
        log.info("The scenes have no boxes, so a LibraryDetector stands for the prescreener and the discriminator.")
        finder = LibraryDetector(blobs.chip_size, blobs.heights, blobs.contrast, seed=cascade.seed)
        settings |= {"prescreener": finder.to(cascade.max_extent.device), "discriminator": None}
    if sole_class(library):
        settings["classifier"] = None
    return Cascade(**settings)


def _validation_f1(detector: Detector, train: SceneSet, library: ChipSet | None, seed: int) -> float:
    """Return the F1 on a held-out part of the training scenes: for a cascade with classes, the named F1."""
    kept, held_out = split_scenes(train, seed, _VALIDATION_SHARE)
    fit_detector(detector, kept, library and unseen_library(library, held_out))
    metrics = try_detector(detector, unseen_scenes(held_out, kept)).metrics
    return metrics["named_f1" if isinstance(detector, Cascade) and "named_f1" in metrics else "f1"]


@contextmanager
def deterministic(wanted: bool) -> Iterator[None]:
    """Have torch use only deterministic algorithms in this block, and warn of an operation that has none.

    It must come before the first work on a GPU, when cuBLAS reads its setting.
    """
    if not isinstance(wanted, bool):
        raise InputError(f"deterministic must be true or false, got {wanted!r}.")
    if not wanted:
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # as torch's notes on reproducibility have it
    was_on = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    timed_convolutions = torch.backends.cudnn.benchmark
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.benchmark = False
    try:
        with warnings.catch_warnings():
            # Only the indices of a median can vary, and sartorch uses its values.
            warnings.filterwarnings("ignore", "median CUDA with indices")
            yield
    finally:
        torch.use_deterministic_algorithms(was_on, warn_only=only_warned)
        torch.backends.cudnn.benchmark = timed_convolutions
