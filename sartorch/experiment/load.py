"""Reading or simulating the data that a configuration names."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from sartorch.core.checks import check_choice, check_float, check_int, check_resolution
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.protocols.clutter import Clutter, read_clutter
from sartorch.data.protocols.copies import unseen_scenes
from sartorch.data.protocols.sampling import Split, carries_split, separated, split_scenes
from sartorch.data.protocols.table import split, training_protocol
from sartorch.data.scene_reader import holds_scenes, read_for_detection
from sartorch.errors import InputError
from sartorch.experiment.config import plain
from sartorch.simulate import simulate_aircraft, simulate_chips, simulate_scenes, simulate_ships

log = logging.getLogger(__name__)

_TEST_SHARE = 0.3  # of scenes with no split of their own, if the protocol has no test_fraction


class SceneSplit(NamedTuple):
    """Scenes as a detector's protocol divides them."""

    train: SceneSet
    given: SceneSet  #: all the test scenes
    test: SceneSet  #: the same, without the copies of training scenes and targets
    protocol: str  #: ``given`` or ``random``
    test_fraction: float


def load_chips(config: DictConfig, phase: bool = False) -> ChipSet:
    """Read the chips under ``data.root`` or, without it, simulate them. With ``phase`` they are complex."""
    data = config.data
    if data.root is None:
        if data.get("clutter") is not None:
            raise InputError(
                "data.clutter needs real targets, or the model would only tell the simulator from a radar. Add "
                "data.root=CHIPS, or leave data.clutter out."
            )
        return _simulated_chips(config, phase)
    if holds_scenes(Path(str(data.root)).expanduser(), other_tables=False):
        raise InputError(
            f"{data.root} holds scenes with boxes, and {config.name} takes chips. Use experiment=detector."
        )
    return read_chips(str(data.root), **_reading(data), bands=data.bands, phase=phase)


def _reading(data: DictConfig) -> dict[str, Any]:
    """Return the readers' options. The ``chip_source`` in a model file has no ``strict`` and no ``cache``."""
    cache = Path(data.cache) if data.get("cache") else None
    optional = {"encoding": data.get("encoding"), "strict": bool(data.get("strict")), "cache": cache}
    return {"band": data.band, "scale": data.scale, **optional}


def chip_source(config: DictConfig) -> dict[str, Any]:
    """Return how the chips were read or simulated, for a model file. Where they lie is for the run's folder to say."""
    data = plain(config.data)
    kept = {name: data[name] for name in ("band", "bands", "scale", "simulate")} | {"root": None}
    return {"name": config.name, "seed": config.seed, "protocol": {"name": config.protocol.name}, "data": kept}


def _simulated_chips(config: DictConfig, phase: bool) -> ChipSet:
    bands, simulate = config.data.bands, config.data.simulate
    shapes = check_choice("data.simulate.shapes", simulate.shapes, ("auto", "vehicles", "aircraft", "twins"))
    if shapes == "aircraft" or (shapes == "auto" and config.protocol.name == "few_aspects"):
        if bands or phase:
            raise InputError("Simulated aircraft have one band and no phase. Add data.simulate.shapes=vehicles.")
        return simulate_aircraft(seed=config.seed)
    return simulate_chips(simulate.per_class, seed=config.seed, bands=bands, phase=phase, twins=shapes == "twins")


def split_chips(config: DictConfig, chips: ChipSet) -> tuple[str, list[Split]]:
    """Return the name of the configuration's protocol, and its splits, whose test sets hold no training chip's copy."""
    options = plain(config.protocol)
    protocol = options.pop("name")
    if protocol == "auto":
        protocol = training_protocol(chips)
    return protocol, separated(split(chips, protocol, seed=config.seed, **options, **clutter_options(config, protocol)))


def load_scenes(config: DictConfig) -> SceneSet:
    """Read the labelled scenes under ``data.root`` or, without it, simulate them."""
    data = config.data
    check_choice("The protocol of a detector", config.protocol.name, ("auto", "given", "random"))
    _require_one_band(config, f"{config.name} searches")
    if data.root is None:
        if data.simulate.shapes == "ships":
            return simulate_ships(data.simulate.scenes, seed=config.seed)
        return simulate_scenes(data.simulate.scenes, seed=config.seed, named="cascade" in config)
    scenes = read_for_detection(str(data.root), needs_boxes=data.chips is None, **_reading(data))
    return with_resolution(scenes, data.resolution)


def scene_split(config: DictConfig, scenes: SceneSet) -> SceneSplit:
    """Divide the scenes into training and test, by the configuration's protocol."""
    share = check_float("protocol.test_fraction", config.protocol.get("test_fraction", _TEST_SHARE), 0, 1)
    anew = config.protocol.name == "random" or not carries_split(scenes)
    train, given = split_scenes(scenes, config.seed, share, anew)
    return SceneSplit(train, given, unseen_scenes(given, train), "random" if anew else "given", share)


def _require_one_band(config: DictConfig, who: str) -> None:
    if config.data.bands or config.get("channels"):
        raise InputError(
            f"{who} scenes in one band's amplitude. Choose it with data.band, and leave out data.bands and channels."
        )


def with_resolution(scenes: SceneSet, metres: float | None) -> SceneSet:
    """Return the scenes with the pixel size that the user states, if any."""
    return scenes if metres is None else replace(scenes, resolution=check_resolution(metres))


def _simulated_library(config: DictConfig) -> ChipSet | None:
    """Simulate the scenes' kinds of vehicle as chips, on other ground and at another depression, if that is asked."""
    per_class = config.data.simulate.get("library")
    if per_class is None:
        return None
    if config.data.simulate.shapes == "ships":
        raise InputError("The simulated library is of vehicles, and these scenes have ships. Leave one of them out.")
    chips = simulate_chips(check_int("data.simulate.library", per_class), seed=config.seed)
    return chips.where(lambda chip: chip.split == "train")


def load_library(config: DictConfig) -> ChipSet | None:
    """Read the targets under ``data.chips``, without test chips. Unlabelled chips count only if none has a class."""
    if config.data.chips is None:
        return None if config.data.root is not None else _simulated_library(config)
    if config.data.root is None:
        raise InputError(
            "data.chips needs scenes, with boxes or without, or the figures would be the simulator's. Add "
            f"data.root=SCENES. With chips alone, run `sartorch train data.root={config.data.chips}`, and give that "
            "model to `sartorch detect` or `sartorch cfar` as --classify."
        )
    chips = read_chips(str(config.data.chips), **_reading(config.data))
    targets = chips.where(lambda chip: chip.label not in ("", "clutter")) or chips.unlabelled
    if not targets:
        raise InputError(f"The library {config.data.chips} has only clutter. Add chips of the targets.")
    library = targets.where(lambda chip: chip.split != "test") or targets
    if others := len(chips) - len(library):
        log.info("%d chips of the library are clutter, unlabelled or for testing, and are left out.", others)
    library = library.readable()
    for note in library.unreadable.notes():
        log.warning("%s", note)
    return library


def clutter_options(config: DictConfig, protocol: str) -> dict[str, Any]:
    """Return the options that the protocols of clutter rejection take besides their own keys."""
    data = config.data
    if protocol not in ("random_fraction", "target_clutter"):
        if data.clutter is not None:
            raise InputError(f"The protocol {protocol} takes no data.clutter. Use target_clutter or random_fraction.")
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
