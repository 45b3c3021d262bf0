"""Building the model that a composed configuration describes."""

from collections.abc import Callable
from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from sartorch.classify import Calibrated, FalseAlarmRate, WithAzimuth
from sartorch.core import Pipeline, Step
from sartorch.core.step import check_component
from sartorch.detect import Cascade, Detector
from sartorch.errors import InputError
from sartorch.experiment.config import FORMER_KEYS, plain
from sartorch.io.models.model_file import load
from sartorch.preprocess import CenterCrop, WorkingSize


def build_cascade(config: DictConfig) -> Cascade:
    """Build the experiment's ``cascade``, of stages that ``expand_stages`` has written out."""

    def stage(name: str, build: Callable[[DictConfig], Any]) -> Any:
        try:
            return build(config[name]) if config[name] else None
        except InputError as error:
            raise InputError(f"{name}: {error}") from error

    make = instantiated(plain(config.cascade), "cascade", _partial_=True)
    return make(
        stage("prescreener", build_detector), stage("discriminator", build_pipeline), stage("classifier", _calibrated)
    )


def _calibrated(config: DictConfig) -> Pipeline:
    """Build a calibrated classifier, so that a target's ``label_score`` is a probability whatever the experiment."""
    return build_pipeline(cast(DictConfig, OmegaConf.merge(config, {"reject_rate": config.reject_rate or 0.0})))


def build_detector(config: DictConfig) -> Detector:
    """Build the experiment's ``detector``. Its ``start``, if it has one, names a model to fine-tune."""
    node = plain(config.detector)
    start = node.pop("start", None)
    if start is None:
        return check_component("detector", instantiated(node, "detector"), Detector)
    make = instantiated(node, "detector", _partial_=True)  # Hydra would copy a model that was passed through it
    return check_component("detector", make(start=load(str(start))), Detector)


def build_pipeline(config: DictConfig) -> Pipeline:
    """Build the experiment's ``recognizer`` or ``steps``, with the run's ``channels``, ``pfa`` and ``reject_rate``."""
    model = _recognizer(config) if "recognizer" in config else _chain(plain(config.steps))
    *transforms, classifier = model
    if config.pfa is not None:
        classifier = FalseAlarmRate(classifier, config.pfa)
    if config.reject_rate is not None:
        classifier = _rejecting(classifier, config.reject_rate, config.seed)
    steps = [*transforms, classifier]
    if model.uses_azimuth and config.estimate_azimuth:
        steps = _estimating_azimuth(steps)
    if config.get("channels"):
        steps.insert(0, instantiated(plain(config.channels), "channels"))
    return model if steps == list(model) else Pipeline(*steps)


def _chain(nodes: dict[str, Any]) -> Pipeline:
    """Build the steps in the order in which they are listed. One that is set to null is left out."""
    steps = {name: instantiated(node, f"steps.{name}") for name, node in nodes.items() if node}
    chain = Pipeline(*steps.values())
    if not chain.classifies:
        raise InputError(f"The last step, steps.{list(steps)[-1]}, is not a classifier. End the experiment with one.")
    return chain


def _recognizer(config: DictConfig) -> Pipeline:
    """Build the ``recognizer``, and refuse keys beside it that would be taken for its own and have no effect."""
    for key in FORMER_KEYS:
        if key in config:
            raise InputError(
                f"The recogniser does not read {key}. Its keys are recognizer.*, such as recognizer.without=[edges]; "
                "see sartorch train --help."
            )
    if not isinstance(config.recognizer, DictConfig):
        raise InputError(f"recognizer is a group of keys, such as recognizer.rank=200; got {config.recognizer!r}.")
    rejects_itself = config.reject_rate is not None and config.pfa is None  # else rejection follows the threshold
    rejection = {"reject_rate": config.reject_rate} if rejects_itself else {}
    return check_component("recognizer", instantiated(plain(config.recognizer), "recognizer", **rejection), Pipeline)


def instantiated(node: Any, key: str, **more: Any) -> Any:
    """Instantiate the node at ``key``, and name that key in the error for a bad setting."""
    try:
        return instantiate(_with_partial_schedulers(node), _convert_="all", **more)
    except InstantiationException as error:
        on_one_line = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"{key}: {on_one_line}") from error


def _with_partial_schedulers(node: Any) -> Any:
    """Mark each trainer's scheduler as partial, since it can be made only once there is an optimiser."""
    if isinstance(node, list):
        return [_with_partial_schedulers(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_partial_schedulers(value) for key, value in node.items()}
    if str(node.get("_target_")).endswith(".Trainer") and isinstance(node.get("scheduler"), dict):
        node["scheduler"]["_partial_"] = True
    return node


def _rejecting(classifier: Step, reject_rate: float, seed: int) -> Calibrated:
    """Return the classifier, able to answer ``unknown``. One that is calibrated already is not wrapped again."""
    if not isinstance(classifier, Calibrated):
        return Calibrated(classifier, reject_rate=reject_rate, seed=seed)
    if classifier.reject_rate == reject_rate:
        return classifier
    return Calibrated.from_settings(classifier.settings() | {"reject_rate": reject_rate})


def _estimating_azimuth(steps: list[Step]) -> list[Step]:
    """Wrap the steps in an azimuth estimator. A leading crop stays outside, as it brings the chips to one size."""
    first, *rest = steps
    if isinstance(first, CenterCrop | WorkingSize):
        return [first, WithAzimuth(Pipeline(*rest))]
    return [WithAzimuth(Pipeline(*steps))]
