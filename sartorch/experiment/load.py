"""From a composed configuration to the data that it names."""

import logging
from typing import Any

from omegaconf import DictConfig

from sartorch.core.checks import check_choice
from sartorch.data import (
    ChipSet,
    SceneSet,
    read_chips,
    simulate_aircraft,
    simulate_chips,
    simulate_scenes,
    simulate_ships,
)
from sartorch.data.protocols.clutter import Clutter, read_clutter
from sartorch.data.scenes.discover import holds_scenes, read_for_detection
from sartorch.errors import InputError
from sartorch.io.files import require_folder

log = logging.getLogger(__name__)


def load_chips(config: DictConfig) -> ChipSet:
    """The chips under ``data.root`` or, without it, simulated ones."""
    data = config.data
    if data.root is None:
        return _simulated_chips(config)
    if holds_scenes(require_folder(str(data.root))):
        raise InputError(
            f"{data.root} holds scenes with boxes, and {config.name} takes chips. Use experiment=detector."
        )
    return read_chips(str(data.root), **_reading(data))


def _reading(data: DictConfig) -> dict[str, Any]:
    """A configuration that a released run saved has no ``strict``."""
    return {"band": data.band, "scale": data.scale, "strict": bool(data.get("strict"))}


def _simulated_chips(config: DictConfig) -> ChipSet:
    shapes = check_choice("data.simulate.shapes", config.data.simulate.shapes, ("auto", "vehicles", "aircraft"))
    if shapes == "auto":
        shapes = "aircraft" if config.protocol.name == "few_aspects" else "vehicles"
    if shapes == "aircraft":
        return simulate_aircraft(seed=config.seed)
    return simulate_chips(config.data.simulate.per_class, seed=config.seed)


def load_scenes(config: DictConfig) -> SceneSet:
    """The labelled scenes under ``data.root`` or, without it, simulated ones."""
    data = config.data
    if data.root is None:
        simulate = simulate_ships if data.simulate.get("shapes") == "ships" else simulate_scenes
        return simulate(data.simulate.scenes, seed=config.seed)
    return read_for_detection(str(data.root), **_reading(data))


def clutter_options(config: DictConfig, protocol: str) -> dict[str, Any]:
    """What the protocols of clutter rejection take besides their own keys."""
    data = config.data
    if protocol not in ("random_fraction", "target_clutter"):
        if data.clutter is not None:
            log.warning("data.clutter is not used: only target_clutter and random_fraction take it, not %s.", protocol)
        return {}
    options = {}
    if protocol == "random_fraction":
        options["reject_clutter"] = data.reject_clutter
    rejects = protocol == "target_clutter" or data.reject_clutter
    if data.clutter is not None:
        options["clutter"] = read_clutter(str(data.clutter), **_reading(data))
    elif data.root is None and rejects:
        options["clutter"] = Clutter(simulate_scenes(data.simulate.scenes, seed=config.seed))
    return options
