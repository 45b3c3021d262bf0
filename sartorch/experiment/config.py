"""A run's configuration: composing it from a command line, expanding its stages, and finding keys that nothing reads.

The classes that a configuration builds check their own arguments.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict

from sartorch.errors import InputError
from sartorch.experiment import CONF

STAGES = ("prescreener", "discriminator", "classifier")  #: of a cascade; each is a Hydra group that names an experiment
FORMER_KEYS = ("steps", "views", "committee", "ridge", "size")  #: of the recogniser, which refuses them with advice

_OF_THE_RUN = ("data", "protocol", "device", "deterministic", "validate", "stress")  # and not of a stage
_BUILT = ("steps", "recognizer", "detector", "cascade", "channels", "protocol", "logger", *STAGES)
_OFFERED = ("trainer", "reduce")  # every configuration has these, for the experiments that refer to them
_OF_CHIPS = ("pfa", "reject_rate", "estimate_azimuth", "stress", "data.clutter", "data.reject_clutter")
_PATH_KEY = re.compile(
    r"data\.(root|chips|clutter|cache)|trainer\.checkpoints|hydra\.(run|sweep)\.dir|logger\.save_dir"
    r"|(\w+\.)?(detector\.(start|backbone_file)|(pretrained|network)\.file)"  # these may be a stage's
)


def plain(node: DictConfig, resolve: bool = True) -> dict[str, Any]:
    """Return a configuration node as plain Python values."""
    return cast(dict[str, Any], OmegaConf.to_container(node, resolve=resolve))


def leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of nested dicts, with its dotted key."""
    for name, value in tree.items():
        yield from leaves(value, f"{prefix}{name}.") if isinstance(value, dict) else [(f"{prefix}{name}", value)]


def choices(group: str) -> list[str]:
    """Return the names that a group such as ``experiment`` offers, sorted."""
    names = (entry.name for entry in (files(CONF) / group).iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def compose(words: Iterable[str]) -> DictConfig:
    """Return the configuration that ``sartorch train`` would run for these words. They must give its ``name``."""
    with nullcontext() if GlobalHydra().is_initialized() else hydra.initialize_config_module(CONF, version_base="1.3"):
        try:
            return hydra.compose("train", for_hydra(list(words)))
        except HydraException as error:
            raise InputError(f"{str(error).splitlines()[0].rstrip('.')}. See sartorch train --help.") from error


def for_hydra(words: list[str]) -> list[str]:
    """Rewrite a command line as users type it for Hydra, which needs paths quoted and no flag among the overrides."""
    is_sweep = not {"-m", "--multirun"}.isdisjoint(words)
    flags, others = [], []
    remaining = iter(words)
    for word in remaining:
        if word in ("--config-dir", "-cd"):
            flags.append(f"{word}={next(remaining, '')}")
        elif word in ("-m", "--multirun") or word.startswith(("--config-dir=", "-cd=")):
            flags.append(word)
        else:  # a stage's key is added, since its experiment is composed, and the key checked, only in the job
            is_of_stage = word.startswith(tuple(f"{stage}." for stage in STAGES))
            others.append(("++" if is_of_stage else "") + _quote_paths(word, is_sweep))
    return flags + others


def _quote_paths(word: str, is_sweep: bool) -> str:
    """Quote the path that a word gives, since Hydra takes spaces, commas, brackets and accents only in quotes."""
    key, _, value = word.partition("=")
    if not _PATH_KEY.fullmatch(key.lstrip("+")) or value in ("", "null") or value.startswith(("'", '"')):
        return word
    # In a sweep, commas part the folders to sweep over, unless the whole is a folder's name.
    several = is_sweep and key.startswith("data.") and not Path(value).exists()
    paths = map(os.path.expanduser, value.split(",") if several else [value])
    # A backslash escapes only before a quote, so it is doubled only there and at the end.
    escaped = (re.sub(r"(\\+)(?='|$)", r"\1\1", path).replace("'", r"\'") for path in paths)
    return f"{key}=" + ",".join(f"'{path}'" for path in escaped)


def expand_stages(config: DictConfig) -> None:
    """Put each stage's whole experiment in place of its name, so that the saved configuration stands alone."""
    if "cascade" not in config:
        keys = (*STAGES, "data.chips", "data.simulate.library")
        given = [key for key in keys if OmegaConf.select(config, key) is not None]
        if given:
            raise InputError(f"{given[0]} is a key of the whole system, and not of {config.name}. Add experiment=atr.")
        return
    if config.pfa is not None:
        raise InputError("experiment=atr sets its threshold by cross-validation. Leave pfa unset, or use --threshold.")
    for stage in STAGES:
        if "experiment" in config[stage]:
            expanded = _expanded(config, stage)
            with open_dict(config):
                config[stage] = expanded


def _expanded(config: DictConfig, stage: str) -> dict[str, Any]:
    changes = plain(config[stage])
    name = changes.pop("experiment")
    experiment = compose([f"experiment={name}", f"name={name}"])
    model_keys = ["detector"] if stage == "prescreener" else ["steps", "recognizer"]
    if not any(key in experiment for key in model_keys):
        kind = "a detector's" if stage == "prescreener" else "a chip"
        raise InputError(f"The {stage} must be {kind} experiment, and {name} is none.")
    with open_dict(experiment):
        for key in _OF_THE_RUN:
            del experiment[key]
        experiment.merge_with(experiment.pop("as_stage", {}))  # its own defaults within a cascade
        _require_stage_keys(changes, plain(experiment, resolve=False), stage)
        experiment.merge_with({"trainer": {key: value for key, value in config.trainer.items() if value is not None}})
        experiment.update(seed=config.seed, reduce=config.reduce)
        if stage == "classifier":
            experiment.reject_rate = config.reject_rate
        experiment.merge_with(changes)
    return plain(experiment)


def _require_stage_keys(changes: dict[str, Any], known: dict[str, Any], where: str) -> None:
    """Refuse a misspelt key. A new step is welcome, and so is a new argument of a step, which its class will check."""
    takes_arguments = "_target_" in known and not where.endswith(".recognizer")  # whose keys are all listed
    for key, value in changes.items():
        is_step = isinstance(value, dict) and "_target_" in value
        if isinstance(value, dict) and isinstance(known.get(key), dict):
            _require_stage_keys(value, known[key], f"{where}.{key}")
        elif key not in known and not takes_arguments and not is_step:
            choices = ", ".join(name for name in known if name != "_target_")
            raise InputError(f"There is no key {where}.{key}. Choose from {choices}.")


def require_known(config: DictConfig, overrides: Sequence[str]) -> None:
    """Refuse a key that is not sartorch's and that no other key refers to, such as a misspelt one."""
    references = _references(config)
    groups = [*_BUILT, *_OFFERED, "experiment", "preset", "sweep", "as_stage"]
    groups += FORMER_KEYS if "recognizer" in config else ()
    # A run's saved configuration has no references left, so only what is added to it can be judged.
    for key in dict(leaves(plain(config, resolve=False))) if references else _overridden(overrides):
        is_referred_to = any(_within(key, [each]) or _within(each, [key]) for each in references)
        if not (is_referred_to or key in _defaults() or _within(key, groups)):
            known = [*_defaults(), *(f"trainer.{name}" for name in config.trainer or ())]
            close = get_close_matches(key, known, n=1, cutoff=0.8)
            raise InputError(f"Nothing reads {key}. " + (f"Did you mean {close[0]}?" if close else "Leave it out."))


def unread(config: DictConfig, overrides: Sequence[str]) -> list[str]:
    """Return a sentence for each key of the command line that other experiments read, and this one does not.

    The stages are expanded on the way.
    """
    references = _references(config)
    expand_stages(config)
    sentences = []
    for key in _overridden(overrides):
        is_default = key in _defaults() and OmegaConf.select(config, key) == _defaults()[key]
        if not is_default and key not in references and (reason := _why_unread(key, config)):
            sentences.append(f"Nothing reads {key}: {reason}.")
    return sentences


def _why_unread(key: str, config: DictConfig) -> str | None:
    tree = plain(config)
    on_scenes = "detector" in tree or "cascade" in tree
    is_of_classifier = key == "reject_rate" and tree.get("classifier")
    if on_scenes and _within(key, ["steps", "recognizer", *_OF_CHIPS]) and not is_of_classifier:
        return f"it is for chip models, and {config.name} searches scenes"
    if on_scenes and key.startswith("protocol.") and key not in ("protocol.name", "protocol.test_fraction"):
        return "a detector's protocol has test_fraction alone"
    if not on_scenes and key == "data.resolution":
        return f"it is for scenes, and {config.name} takes chips"
    if _within(key, ["data.simulate"]) and config.data.root is not None:
        return "with data.root, nothing is simulated"
    if key in ("data.band", "data.scale") and not (config.data.root or config.data.chips or config.data.clutter):
        return "without data.root, no file is read"
    stage, _, rest = key.partition(".")
    if stage in STAGES:
        key, parts = rest, [tree.get(stage) or {}]
    else:
        parts = [tree[name] for name in STAGES if tree.get(name)] or [tree]
    if not _within(key, _OFFERED):
        return None
    group = key.partition(".")[0]
    users = [part for part in parts if group in part and _holds([part.get(name) for name in _BUILT], part[group])]
    if not users:
        return f"the model has no {group}, or has a copy of its own under `steps` or `detector`"
    if key == "trainer.validation_fraction" and all("detector" in part for part in users):
        return "a detector holds out whole scenes, by detector.validation_fraction"
    return None


def _holds(node: Any, part: Any) -> bool:
    """Return whether ``part`` occurs anywhere in a tree."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return node == part or any(_holds(child, part) for child in children)


def _references(config: DictConfig) -> set[str]:
    """Return the keys that ``${...}`` refers to. Resolvers, such as ``oc.select``, take keys as their arguments too."""
    return set(re.findall(r"\$\{(?:oc\.[\w.]+:)?\.*([\w.]+)", str(plain(config, resolve=False))))


def _overridden(overrides: Sequence[str]) -> list[str]:
    return [word.lstrip("+").partition("=")[0] for word in overrides if not word.startswith("~")]


def _within(key: str, groups: Sequence[str]) -> bool:
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


@cache
def _defaults() -> dict[str, Any]:
    """Return the keys that every run has, with their default values."""
    own, data = (yaml.safe_load((files(CONF) / name).read_text()) for name in ("train.yaml", "data/default.yaml"))
    del own["defaults"], own["hydra"]
    return dict(leaves(own | {"name": None, "data": data}))
