"""From a composed configuration to the model that it describes."""

from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from sartorch.classify import Calibrated, FalseAlarmRate, WithAzimuth
from sartorch.core import Pipeline, Step
from sartorch.core.step import check_step
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.preprocess import CenterCrop


def plain(node: DictConfig) -> dict[str, Any]:
    """A configuration node as resolved, plain Python values."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def build_detector(config: DictConfig) -> Detector:
    """The experiment's ``detector``."""
    return check_step("detector", _build(plain(config.detector), "detector"), Detector)


def build_pipeline(config: DictConfig) -> Pipeline:
    """The steps in the order that the experiment lists them. One that is set to null is left out."""
    steps = {name: _build(node, f"steps.{name}") for name, node in plain(config.steps).items() if node}
    listed = Pipeline(*steps.values())
    if not listed.classifies:
        raise InputError(f"The last step, steps.{list(steps)[-1]}, is not a classifier. End the experiment with one.")
    *transforms, classifier = listed
    if config.pfa is not None:
        classifier = FalseAlarmRate(classifier, config.pfa)
    if config.reject_rate is not None:
        classifier = _rejecting(classifier, config.reject_rate, config.seed)
    if listed.uses_azimuth and config.estimate_azimuth:
        return _estimating_azimuth([*transforms, classifier])
    return Pipeline(*transforms, classifier)


def _build(node: Any, key: str) -> Any:
    """Instantiate the node at ``key``, and put a bad setting down to it."""
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = str(error.__cause__ or error)
        on_one_line = " ".join(cause.split())
        raise InputError(f"{key}: {on_one_line}") from error


def _rejecting(classifier: Step, reject_rate: float, seed: int) -> Calibrated:
    """The classifier, able to answer ``unknown``. One that is calibrated already is not wrapped again."""
    if isinstance(classifier, Calibrated):
        settings = classifier.settings()
        settings["reject_rate"] = reject_rate
        return Calibrated(**settings)
    return Calibrated(classifier, reject_rate=reject_rate, seed=seed)


def _estimating_azimuth(steps: list[Step]) -> Pipeline:
    """The steps behind an estimate of azimuth. A crop at their start stays outside: it brings the chips to one size."""
    first, *rest = steps
    if isinstance(first, CenterCrop):
        return Pipeline(first, WithAzimuth(Pipeline(*rest)))
    return Pipeline(WithAzimuth(Pipeline(*steps)))
