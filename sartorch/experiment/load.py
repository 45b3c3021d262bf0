"""From a composed configuration to the data that it names."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sartorch.core.checks import check_choice, check_resolution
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
from sartorch.experiment.build import plain

log = logging.getLogger(__name__)


def load_chips(config: DictConfig, phase: bool = False) -> ChipSet:
    """The chips under ``data.root`` or, without it, simulated ones. With ``phase`` they are complex."""
    data = config.data
    if data.root is None:
        return _simulated_chips(config, phase)
    if holds_scenes(Path(str(data.root)).expanduser(), other_tables=False):
        raise InputError(
            f"{data.root} holds scenes with boxes, and {config.name} takes chips. Use experiment=detector."
        )
    return read_chips(str(data.root), **_reading(data), bands=data.get("bands"), phase=phase)


def _reading(data: DictConfig) -> dict[str, Any]:
    """A configuration that a released run saved has no ``strict``."""
    return {"band": data.band, "scale": data.scale, "strict": bool(data.get("strict"))}


def chip_source(config: DictConfig) -> dict[str, Any]:
    """What a model notes of its chips: a configuration from which ``load_chips`` gives them again."""
    data = plain(config.data)
    if data["root"] is not None:
        data["root"] = str(Path(str(data["root"])).expanduser().absolute())
    kept = {name: data.get(name) for name in ("root", "band", "bands", "scale", "simulate")}
    return {"name": config.name, "seed": config.seed, "protocol": {"name": config.protocol.name}, "data": kept}


def _simulated_chips(config: DictConfig, phase: bool) -> ChipSet:
    bands = config.data.get("bands")
    shapes = check_choice(
        "data.simulate.shapes", config.data.simulate.shapes, ("auto", "vehicles", "aircraft", "twins")
    )
    if shapes == "auto":
        shapes = "aircraft" if config.protocol.name == "few_aspects" else "vehicles"
    if shapes == "aircraft":
        if bands or phase:
            raise InputError("Simulated aircraft have one band and no phase. Add data.simulate.shapes=vehicles.")
        return simulate_aircraft(seed=config.seed)
    return simulate_chips(
        config.data.simulate.per_class, seed=config.seed, bands=bands, phase=phase, twins=shapes == "twins"
    )


def load_scenes(config: DictConfig) -> SceneSet:
    """The labelled scenes under ``data.root`` or, without it, simulated ones."""
    data = config.data
    _require_one_band(config, f"{config.name} searches")
    if data.root is None:
        if data.simulate.get("shapes") == "ships":
            return simulate_ships(data.simulate.scenes, seed=config.seed)
        return simulate_scenes(data.simulate.scenes, seed=config.seed, named="cascade" in config)
    scenes = read_for_detection(str(data.root), **_reading(data))
    return with_resolution(scenes, data.get("resolution"))


def _require_one_band(config: DictConfig, who: str) -> None:
    if config.data.get("bands") or config.get("channels"):
        raise InputError(
            f"{who} scenes in one band's amplitude. Choose it with data.band, and leave out data.bands and channels."
        )


def with_resolution(scenes: SceneSet, metres: float | None) -> SceneSet:
    """With the size of a pixel that the user states, if any."""
    return scenes if metres is None else replace(scenes, resolution=check_resolution(metres))


def load_library(config: DictConfig) -> ChipSet | None:
    """The chips under ``data.chips``. Clutter is no class to name, and a test set is not learnt from."""
    if config.data.get("chips") is None:
        return None
    chips = read_chips(str(config.data.chips), **_reading(config.data))
    targets = chips.where(lambda chip: chip.label != "clutter")
    library = targets.where(lambda chip: chip.split != "test") or targets
    if len(library) < len(chips):
        log.info("%d chips of the library are clutter or for testing, and are left out.", len(chips) - len(library))
    library = library.readable()
    for note in library.unreadable.notes():
        log.warning("%s", note)
    return library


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
    if "clutter" in options and isinstance(options["clutter"].source, SceneSet):
        _require_one_band(config, "Clutter is cut from")
    return options
