"""Simulated scenes: fields, woods, buildings and vehicles."""

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.scenes.sceneset import LabelledScene, SceneSet
from sartorch.data.simulate.ground import ground_echoes, landscape
from sartorch.data.simulate.limit import require_simulable
from sartorch.data.simulate.radar import SPACING, focus
from sartorch.data.simulate.shapes import CLUTTER, VEHICLES
from sartorch.data.simulate.target import Target
from sartorch.io.labels.box import Box

# The layout is this simulator's own, and follows no real scene.
_SITE = 128  # pixels; each object stands on a site of its own
_DEPRESSION = 16.0  # degrees; between the simulated chips' 15° and 17°
_OFFSET_RANGE = 40  # pixels, along each axis, over which an object's place in its site varies
_OFFSET_BEFORE = 0.3  # the share of that range above and left of the centre, which leaves room for the shadow
_BOX_MARGIN = 2  # pixels around a vehicle's scatterers, which focusing spreads


def simulate_scenes(count: int = 8, *, size: int = 768, seed: int = 0, named: bool = False) -> SceneSet:
    """Scenes of fields and woods, with vehicles and with bright things that are not vehicles.

    Args:
        count: How many scenes are for training. Half as many more, and at least one, are for testing.
        size: A scene's side in pixels of 0.2 m; at least 256.
        seed: Draws the ground, the objects, their places and the speckle.
        named: Label each vehicle with its kind, as ``simulate_chips`` does.

    Returns:
        The scenes, in memory, with a box on each vehicle. Unless they are ``named``, all are labelled ``vehicle``.
    """
    check_int("count", count)
    check_int("size", size, 2 * _SITE)
    rng = generator(seed)
    objects = {name: Target(name, boxes, SPACING) for name, boxes in (VEHICLES | CLUTTER).items()}
    test_count = max(1, count // 2)
    require_simulable(count + test_count, size)
    scenes = []
    for index in track(range(count + test_count), "Simulating"):
        split = "train" if index < count else "test"
        image, boxes = _scene(objects, size, rng)
        boxes = boxes if named else [box._replace(label="vehicle") for box in boxes]
        scenes.append(LabelledScene(f"simulated/{split}/scene{index:03d}", boxes, split=split, image=image))
    return SceneSet(scenes, simulated=True, resolution=SPACING)


def _scene(objects: dict[str, Target], size: int, rng: torch.Generator) -> tuple[Tensor, list[Box]]:
    """One scene's amplitude, and its vehicles' boxes."""
    names = list(objects)
    ground = landscape(size, rng)
    echoes = torch.zeros(size, size, dtype=torch.complex64)
    boxes = []
    for top, left in _occupied_sites(size, rng):
        name = names[int(torch.randint(len(names), (), generator=rng))]
        azimuth = 360 * torch.rand(1, generator=rng)
        offset = _OFFSET_RANGE * (torch.rand(1, 2, generator=rng) - _OFFSET_BEFORE)
        site = (slice(top, top + _SITE), slice(left, left + _SITE))
        echoes[site] = objects[name].echoes(azimuth, _DEPRESSION, offset, _SITE, rng)[0]
        ground[site] *= 1 - objects[name].shadow(azimuth, _DEPRESSION, offset, _SITE)[0]
        if name in VEHICLES:
            boxes.append(_vehicle_box(echoes[site], top, left, name))
    image = focus(echoes + ground_echoes(ground, rng)).abs()
    return image, boxes


def _occupied_sites(size: int, rng: torch.Generator) -> list[tuple[int, int]]:
    """The top and left edges of a random half of the sites."""
    across = size // _SITE
    sites = [(row * _SITE, column * _SITE) for row in range(across) for column in range(across)]
    count = max(2, len(sites) // 2)
    drawn = torch.randperm(len(sites), generator=rng)[:count]
    return [sites[index] for index in drawn.tolist()]


def _vehicle_box(echoes: Tensor, top: int, left: int, label: str) -> Box:
    """The box, in the scene, around the echoes of the site at ``top`` and ``left``."""
    rows, columns = echoes.nonzero().T.tolist()
    return Box(
        xmin=left + min(columns) - _BOX_MARGIN,
        ymin=top + min(rows) - _BOX_MARGIN,
        xmax=left + max(columns) + 1 + _BOX_MARGIN,
        ymax=top + max(rows) + 1 + _BOX_MARGIN,
        label=label,
    )
