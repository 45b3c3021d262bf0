"""From a composed configuration to the model that it describes."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from sartorch.classify import Calibrated, FalseAlarmRate, Member, WithAzimuth
from sartorch.core import Pipeline, Step
from sartorch.core.step import check_component
from sartorch.detect import Cascade, Detector
from sartorch.errors import InputError
from sartorch.io.models.model_file import load
from sartorch.preprocess import CenterCrop, WorkingSize


def plain(node: DictConfig) -> dict[str, Any]:
    """A configuration node as resolved, plain Python values."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def build_cascade(config: DictConfig) -> Cascade:
    """The experiment's ``cascade``, of stages that ``expand_stages`` has written out."""

    def stage(name: str, build: Callable[[DictConfig], Any]) -> Any:
        try:
            return build(config[name]) if config[name] else None
        except InputError as error:
            raise InputError(f"{name}: {error}") from error

    make = _build(plain(config.cascade), "cascade", _partial_=True)
    return make(
        stage("prescreener", build_detector), stage("discriminator", build_pipeline), stage("classifier", _calibrated)
    )


def _calibrated(config: DictConfig) -> Pipeline:
    """Whatever the experiment, a target's ``label_score`` is a probability."""
    return build_pipeline(cast(DictConfig, OmegaConf.merge(config, {"reject_rate": config.reject_rate or 0.0})))


def build_detector(config: DictConfig) -> Detector:
    """The experiment's ``detector``. Its ``start``, if it has one, names a model."""
    node = plain(config.detector)
    start = node.pop("start", None)
    if start is None:
        return check_component("detector", _build(node, "detector"), Detector)
    make = _build(node, "detector", _partial_=True)  # Hydra would copy a model that was passed through it
    return check_component("detector", make(start=load(str(start))), Detector)


def build_pipeline(config: DictConfig) -> Pipeline:
    """The experiment's ``steps`` or, if it has ``views``, a stacking ensemble with those as its members."""
    listed = _ensemble(config) if config.get("views") else _chain(plain(config.steps), "steps")
    *transforms, classifier = listed
    if config.pfa is not None:
        classifier = FalseAlarmRate(classifier, config.pfa)
    if config.reject_rate is not None:
        classifier = _rejecting(classifier, config.reject_rate, config.seed)
    steps = [*transforms, classifier]
    if listed.uses_azimuth and config.estimate_azimuth:
        steps = _estimating_azimuth(steps)
    channels = [_build(plain(config.channels), "channels")] if config.get("channels") else []
    return Pipeline(*channels, *steps)


def build_logger(config: DictConfig, folder: Path) -> Any:
    """The run's ``logger``. One that is given no folder writes into the run's."""
    node = plain(config.logger)
    if node.get("save_dir", "") is None:
        node["save_dir"] = str(folder)
    if str(node.get("_target_")).endswith("MLFlowLogger"):  # which now keeps runs in a folder only if it is told to
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
    try:
        return _build(node, "logger")
    except InputError as error:
        if error.__cause__ is None or not isinstance(error.__cause__.__cause__, ImportError):
            raise
        raise InputError(f"{error} Install sartorch with its extra `tensorboard`, `mlflow` or `wandb`.") from error


def _chain(nodes: dict[str, Any], key: str) -> Pipeline:
    """The steps at ``key``, in the order in which they are listed. One that is set to null is left out."""
    steps = {name: _build(node, f"{key}.{name}") for name, node in nodes.items() if node}
    chain = Pipeline(*steps.values())
    if not chain.classifies:
        raise InputError(f"The last step, {key}.{list(steps)[-1]}, is not a classifier. End the experiment with one.")
    return chain


def _ensemble(config: DictConfig) -> Pipeline:
    """The working size, then the members under one calibration. The experiment's own ``steps`` are one member."""
    *transforms, classifier = _chain(plain(config.steps), "steps")
    calibration = {"seed": config.seed}
    if isinstance(classifier, Calibrated):  # it is the ensemble's answer that has to be a probability
        calibration = classifier.settings()
        classifier = calibration.pop("classifier")
    members = []
    for name, node in plain(config.views).items():
        if node is None:
            continue
        if not isinstance(node, dict):
            raise InputError(f"views.{name} must be null, to leave the member out, or have steps; got {node!r}.")
        chain = _chain(node["steps"], f"views.{name}.steps") if "steps" in node else Pipeline(*transforms, classifier)
        members.append(Member(chain, name, node.get("whole_chip", False), node.get("faint_only", False)))
    ensemble = _build(plain(config.committee), "committee", views=members)
    sizing = [_build(plain(config.size), "size")] if config.size else []
    return Pipeline(*sizing, Calibrated(ensemble, **calibration))


def _build(node: Any, key: str, **more: Any) -> Any:
    """Instantiate the node at ``key``, and put a bad setting down to it."""
    try:
        return instantiate(_with_partial_schedulers(node), _convert_="all", **more)
    except InstantiationException as error:
        cause = str(error.__cause__ or error)
        on_one_line = " ".join(cause.split())
        raise InputError(f"{key}: {on_one_line}") from error


def _with_partial_schedulers(node: Any) -> Any:
    """A trainer's scheduler is made only once there is an optimiser."""
    if isinstance(node, list):
        return [_with_partial_schedulers(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_partial_schedulers(value) for key, value in node.items()}
    if str(node.get("_target_")).endswith(".Trainer") and isinstance(node.get("scheduler"), dict):
        node["scheduler"]["_partial_"] = True
    return node


def _rejecting(classifier: Step, reject_rate: float, seed: int) -> Calibrated:
    """The classifier, able to answer ``unknown``. One that is calibrated already is not wrapped again."""
    if isinstance(classifier, Calibrated):
        settings = classifier.settings()
        settings["reject_rate"] = reject_rate
        return Calibrated(**settings)
    return Calibrated(classifier, reject_rate=reject_rate, seed=seed)


def _estimating_azimuth(steps: list[Step]) -> list[Step]:
    """The steps behind an estimate of azimuth. A crop at their start stays outside: it brings the chips to one size."""
    first, *rest = steps
    if isinstance(first, CenterCrop | WorkingSize):
        return [first, WithAzimuth(Pipeline(*rest))]
    return [WithAzimuth(Pipeline(*steps))]
