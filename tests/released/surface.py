"""What sartorch offers to programs, as plain JSON values.

To guard a release, run this on its commit: ``python -m tests.released.surface > tests/released/COMMIT.json``.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import tempfile
from functools import cached_property
from importlib.resources import files
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import sartorch
from sartorch import cli
from sartorch.data import read_clutter, simulate_chips, simulate_scenes, simulate_ships, split
from sartorch.detect import Prescreener
from sartorch.io import open_image
from tests.helpers import rayleigh, write_png, write_tiff

PROTOCOL_METHODS = ("__init__", "__len__", "__iter__", "__getitem__", "__enter__", "__exit__")
# What public functions take, and no package's ``__all__`` offers.
BY_MODULE = {
    "sartorch.classify.objective": ["Objective", "Share", "Validation"],
    "sartorch.data.chipset": ["Chip"],
    "sartorch.data.sceneset": ["Scene"],
    "sartorch.io.labels.box": ["Box"],
}


def python_api():
    """Each name in a package's ``__all__``, and the classes of what the public functions return."""
    names = [module.name for module in pkgutil.walk_packages(sartorch.__path__, "sartorch.") if module.ispkg]
    api = {}
    for package in [sartorch, *map(importlib.import_module, names)]:
        for name in getattr(package, "__all__", []):
            value = getattr(package, name)
            api[f"{package.__name__}.{name}"] = describe_class(value) if inspect.isclass(value) else signature(value)
    for module, members in BY_MODULE.items():
        api |= {f"{module}:{name}": describe_class(getattr(importlib.import_module(module), name)) for name in members}
    return api | {name: describe_class(type(value)) for name, value in returned_objects().items()}


def returned_objects():
    chips, scenes = simulate_chips(1, size=16), simulate_scenes(1, size=256, seed=1)
    with tempfile.TemporaryDirectory() as folder, open_image(write_png(Path(folder) / "chip.png")) as image:
        return {
            "open_image()": image,
            "read_clutter()": read_clutter(folder),
            "split()[0]": split(chips)[0],
            "ChipSet.chips[0]": chips.chips[0],
            "SceneSet.scenes[0]": scenes.scenes[0],
            "Scene.targets[0]": next(box for scene in scenes for box in scene.targets),
            "simulate_ships() box": next(box for scene in simulate_ships(2, size=256) for box in scene.targets),
            "Detector.trace()": Prescreener().trace(scenes.scenes[0].image),
        }


def signature(function):
    """The arguments that may be given by position, in order, and each argument's default."""
    arguments = inspect.signature(function).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    return {
        "by position": [a.name for a in arguments if a.kind != a.KEYWORD_ONLY],
        "arguments": {a.name: "required" if a.default is a.empty else repr(a.default) for a in named},
    }


def describe_class(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("sartorch")]
    declared = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    public = sorted(name for name in declared if not name.startswith("_") or name in PROTOCOL_METHODS)
    members = {}
    for name in public:
        value = getattr(kind, name, None)
        is_method = inspect.isroutine(value) and not isinstance(value, cached_property)
        members[name] = signature(value) if is_method else {}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {
        "bases": {base.__name__: {} for base in kind.__mro__[1:] if is_public_or_foreign(base)},
        "by position": list(getattr(kind, "_fields", fields)),
        "members": members,
    }


def is_public_or_foreign(kind):
    top, _, rest = kind.__module__.partition(".")
    package = importlib.import_module(f"sartorch.{rest.partition('.')[0]}") if top == "sartorch" else None
    return package is None or kind.__name__ in getattr(package, "__all__", sartorch.__all__)


def commands():
    """Each command's positional arguments, in order, and its flags."""
    top = cli._parser()
    [chooser] = [action for action in top._actions if isinstance(action, argparse._SubParsersAction)]
    found = {}
    for name, parser in {"sartorch": top, **chooser.choices}.items():
        actions = [action for action in parser._actions if action is not chooser]
        spellings = {flag: action for action in actions for flag in action.option_strings or [action.metavar]}
        found[name] = {
            "by position": [action.metavar for action in actions if not action.option_strings],
            "arguments": {flag: "required" if a.required else "optional" for flag, a in spellings.items()},
            "values taken": {flag: str(1 if a.nargs is None else a.nargs) for flag, a in spellings.items()},
            "choices": {flag: {choice: {} for choice in a.choices} for flag, a in spellings.items() if a.choices},
        }
    return found


def configuration():
    """The keys under each choice of each group, and the order of the steps."""
    found = {}
    groups = sorted(entry.name for entry in files("sartorch.conf").iterdir() if entry.is_dir() and entry.name[0] != "_")
    with initialize_config_module("sartorch.conf", version_base="1.3"):
        for group in groups:
            for choice in sorted(
                file.name.removesuffix(".yaml") for file in (files("sartorch.conf") / group).iterdir()
            ):
                config = OmegaConf.to_container(compose("train", [f"{group}={choice}"]))
                if group == "experiment":
                    found[f"{group}={choice}"] = {"keys": keys_of(config), "in order": list(config.get("steps", []))}
                else:
                    found[f"{group}={choice}"] = {"keys": keys_of({group: config.get(group)})}
    return found


def keys_of(value, prefix=""):
    """The dotted path of every value in nested dicts and in lists of them."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, dict) or not value:
        return {prefix: {}}
    return {path: {} for key, item in value.items() for path in keys_of(item, f"{prefix}.{key}" if prefix else key)}


CHIPS = ["data.simulate.per_class=4"]
CLUTTER = [f"protocol.{side}_{kind}=20" for side in ("train", "test") for kind in ("random", "brightest")]
RUNS = {
    "chips": ["train", *CHIPS, "stress=6", "reject_rate=0.1", "validate=true"],
    "repeats": ["train", "experiment=binary_svm", "protocol=few_shot", "protocol.k=2", "protocol.repeats=2", *CHIPS],
    "confusers": ["train", "experiment=binary_svm", "protocol=confusers", "data.root=mstar", "reject_rate=0.1"],
    "clutter": ["train", "experiment=cepstrum_svm", "steps.crop.size=32", "data.simulate.scenes=2", *CHIPS, *CLUTTER],
    "scenes": ["train", "experiment=two_stage", "data.simulate.scenes=3"],
    "dense": ["train", "experiment=dense", "data.simulate.scenes=2", "trainer.max_epochs=1", "trainer.batch_size=2"],
    "sweep": ["train", "-m", "experiment=binary_svm", "protocol=given", "seed=0,1", *CHIPS, "hydra.sweep.dir=sweep"],
    "evaluate": ["evaluate", "confusers/model.safetensors", "mstar", "-o", "evaluate"],
    "predict": ["predict", "chips/model.safetensors", "mstar/15_DEG/T72", "-o", "predict/labels.csv"],
    "detect": ["detect", "scenes/model.safetensors", "plain.tif", "-o", "detect/found.csv"],
    "cfar": ["cfar", "located.tif", "-o", "cfar/found.csv"],
    "geojson": ["cfar", "located.tif", "-o", "geojson/found.geojson"],
}


def outputs():
    """The files that small runs of each kind write, with the tables' columns and the JSON files' keys."""
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        write_inputs()
        for name, words in RUNS.items():
            place = [f"hydra.run.dir={name}"] if words[0] == "train" else []
            assert cli.main([*words, *place]) == 0, name
            written = sorted(file for file in Path(name).rglob("*") if file.is_file())
            found |= {file.as_posix(): layout_of(file) for file in written}
    return found


def write_inputs():
    for index, vehicle in enumerate(["BMP2", "BTR70", "T72", "2S1", "ZSU234"]):
        for angle in (15, 17):
            for number in range(3):
                chip = 20 * rayleigh(64, 64, seed=100 * index + 3 * angle + number)
                chip[28:36, 24 : 30 + 4 * index] = 200
                write_png(Path(f"mstar/{angle}_DEG/{vehicle}/{number}.png"), chip)
    scene = (30 * rayleigh(200, 300)).numpy().astype(np.uint16)
    scene[100:110, 140:160] = 900
    write_tiff("plain.tif", scene)
    write_tiff("located.tif", scene, crs="EPSG:4326", transform=(0.001, 0, 10, 0, -0.001, 50))


def layout_of(file):
    if file.suffix == ".csv":
        columns = file.read_text().splitlines()[0].split(",")
        # A sweep's columns follow what it varied and measured, so they have an order and no fixed places.
        return {"in order" if file.name == "sweep.csv" else "by position": columns}
    if file.suffix in (".json", ".geojson"):
        return {"keys": keys_of(json.loads(file.read_text()))}
    return {}


PARTS = {part.__name__: part for part in (python_api, commands, configuration, outputs)}


def breaks(released, now, where=""):
    """What a program written against ``released`` would miss in ``now``. Additions are no breaks."""
    found = []
    for name, before in released.items():
        here = f"{where} {name}".strip()
        if name not in now:
            found.append(f"{here} is gone")
        elif isinstance(before, dict):
            found += breaks(before, now[name], here)
        elif not still_holds(name, before, now[name]):
            found.append(f"{here} was {before} and is {now[name]}")
    if where.endswith("arguments"):
        found += [
            f"{where} {name} is new and required" for name in now if name not in released and now[name] == "required"
        ]
    return found


def still_holds(name, before, after):
    if name == "by position":
        return after[: len(before)] == before
    if name == "in order":
        return [item for item in after if item in before] == before
    return after == before or before == "required"


def as_text(surface):
    """JSON with a line for each entry, which keeps the file short and its changes readable."""
    parts = []
    for part, entries in surface.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        parts.append(f" {json.dumps(part)}: {{\n{lines}\n }}")
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(as_text({name: part() for name, part in PARTS.items()}))
