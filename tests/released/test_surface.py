"""A program written against a release keeps working. Each JSON file here is one release's surface: never edit it."""

import copy
import json
from functools import cache
from pathlib import Path

import pytest

from sartorch import detect
from tests.released.surface import PARTS, breaks, python_api

RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))}
FIRST = RELEASES["5962c9f"]


@cache
def current(part):
    return PARTS[part]()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("part", PARTS)
def test_everything_released_is_still_offered(part, release):
    assert breaks(RELEASES[release][part], current(part)) == []


def test_a_name_that_only_the_second_release_has_is_guarded(monkeypatch):
    monkeypatch.setattr(detect, "__all__", [name for name in detect.__all__ if name != "DenseDetector"])
    without = python_api()
    assert breaks(FIRST["python_api"], without) == []
    assert breaks(RELEASES["4769b90"]["python_api"], without) == ["sartorch.detect.DenseDetector is gone"]


def changed(path, change):
    surface = copy.deepcopy(FIRST)
    node = surface
    for key in path:
        node = node[key]
    change(node)
    return breaks(FIRST, surface)


PCA = ["python_api", "sartorch.features.PCA", "members"]


@pytest.mark.parametrize(
    ("path", "change", "named"),
    [
        (["python_api"], lambda api: api.pop("sartorch.io.read_image"), "read_image is gone"),
        (PCA, lambda members: members.pop("inverse_transform"), "inverse_transform is gone"),
        ([*PCA, "__init__", "arguments"], lambda arguments: arguments.pop("energy"), "energy is gone"),
        ([*PCA, "__init__", "arguments"], lambda arguments: arguments.update(energy="0.9"), "energy was None"),
        ([*PCA, "__init__", "arguments"], lambda arguments: arguments.update(whiten="required"), "whiten is new"),
        ([*PCA, "__init__", "by position"], lambda names: names.insert(1, "whiten"), "by position"),
        (["commands", "cfar", "arguments"], lambda flags: flags.pop("--guard"), "--guard is gone"),
        (["commands", "cfar", "choices", "--method"], lambda choices: choices.pop("os"), "os is gone"),
        (["configuration", "experiment=recognizer", "keys"], lambda keys: keys.pop("steps.isolate.area"), "area is"),
        (["configuration", "experiment=som", "in order"], list.reverse, "in order"),
        (["outputs", "cfar/found.csv", "by position"], lambda columns: columns.insert(3, "length"), "found.csv"),
        (["outputs", "clutter/metrics.json", "keys"], lambda keys: keys.pop("pf"), "pf is gone"),
    ],
)
def test_removing_renaming_and_reordering_are_breaks(path, change, named):
    [message] = changed(path, change)
    assert named in message


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ([*PCA, "__init__", "arguments"], lambda arguments: arguments.update(whiten="False")),
        (["commands", "cfar", "arguments"], lambda flags: flags.update({"--buffer": "optional"})),
        (["configuration", "experiment=som", "in order"], lambda steps: steps.insert(1, "despeckle")),
        (["outputs", "cfar/found.csv", "by position"], lambda columns: columns.append("length")),
    ],
)
def test_adding_is_no_break(path, change):
    assert changed(path, change) == []
