"""From a composed configuration to the objects that it describes."""

import logging
from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from sartorch.classify import Calibrated, FalseAlarmRate, WithAzimuth
from sartorch.core import Pipeline
from sartorch.core.checks import one_of
from sartorch.data import ChipSet, SceneSet, read_chips, simulate_aircraft, simulate_chips, simulate_scenes
from sartorch.data.clutter import Clutter, read_clutter
from sartorch.data.scenes import holds_scenes, read_for_detection
from sartorch.errors import InputError
from sartorch.io.files import require_folder
from sartorch.preprocess import CenterCrop

log = logging.getLogger(__name__)


def plain(node: DictConfig) -> dict[str, Any]:
    """A configuration node as resolved, plain Python values."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=True))


def build(node: Any, key: str) -> Any:
    """Instantiate the node at ``key``, and put a bad setting down to it."""
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"{key}: {' '.join(str(error.__cause__ or error).split())}") from error


def build_pipeline(config: DictConfig) -> Pipeline:
    """The steps in the order that the experiment lists them. One that is set to null is left out."""
    steps = {name: build(node, f"steps.{name}") for name, node in plain(config.steps).items() if node}
    model = Pipeline(*steps.values())
    if not model.classifies:
        raise InputError(f"The last step, steps.{list(steps)[-1]}, is not a classifier. End the experiment with one.")
    *before, last = model
    if config.pfa is not None:
        last = FalseAlarmRate(last, config.pfa)
    if config.reject_rate is not None:
        inner = last.settings() if isinstance(last, Calibrated) else {"classifier": last, "seed": config.seed}
        last = Calibrated(**inner | {"reject_rate": config.reject_rate})
    if model.uses_azimuth and config.estimate_azimuth:
        lead = before[:1] if before and isinstance(before[0], CenterCrop) else []  # it brings the chips to one size
        return Pipeline(*lead, WithAzimuth(Pipeline(*before[len(lead) :], last)))
    return Pipeline(*before, last)


def load_chips(config: DictConfig) -> ChipSet:
    """The chips under ``data.root`` or, without it, simulated ones."""
    data = config.data
    if data.root is None:
        shapes = one_of("data.simulate.shapes", data.simulate.shapes, ("auto", "vehicles", "aircraft"))
        if shapes == "aircraft" or (shapes == "auto" and config.protocol.name == "few_aspects"):
            return simulate_aircraft(seed=config.seed)
        return simulate_chips(data.simulate.per_class, seed=config.seed)
    if holds_scenes(require_folder(str(data.root))):
        raise InputError(
            f"{data.root} holds scenes with boxes, and {config.name} takes chips. Use experiment=detector."
        )
    return read_chips(str(data.root), band=data.band, scale=data.scale)


def clutter_options(config: DictConfig, protocol: str) -> dict[str, Any]:
    """What the protocols of clutter rejection take besides their own keys."""
    data = config.data
    options = {"reject_clutter": data.reject_clutter} if protocol == "random_fraction" else {}
    if protocol not in ("random_fraction", "target_clutter"):
        if data.clutter is not None:
            log.warning("data.clutter is not used: only target_clutter and random_fraction take it, not %s.", protocol)
    elif data.clutter is not None:
        options["clutter"] = read_clutter(str(data.clutter), band=data.band, scale=data.scale)
    elif data.root is None and options.get("reject_clutter", True):
        options["clutter"] = Clutter(simulate_scenes(data.simulate.scenes, seed=config.seed))
    return options


def load_scenes(config: DictConfig) -> SceneSet:
    """The labelled scenes under ``data.root`` or, without it, simulated ones."""
    data = config.data
    if data.root is None:
        return simulate_scenes(data.simulate.scenes, seed=config.seed)
    return read_for_detection(str(data.root), band=data.band, scale=data.scale)
