"""Simulated scenes: fields, woods, buildings and vehicles."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from sartorch.core.checks import whole
from sartorch.core.devices import generator
from sartorch.core.progress import track
from sartorch.data.sceneset import Scene, SceneSet
from sartorch.data.simulate.chips import GRASS, NOISE, SPACING
from sartorch.data.simulate.radar import focus, speckle, texture
from sartorch.data.simulate.shapes import CLUTTER, VEHICLES
from sartorch.data.simulate.target import Target
from sartorch.io.labels.box import Box

_SITE = 128  # pixels; each object stands on a site of its own


def simulate_scenes(count: int = 8, *, size: int = 768, seed: int = 0) -> SceneSet:
    """``count`` training scenes and half as many test scenes, with a box on each vehicle."""
    whole("count", count)
    whole("size", size, 2 * _SITE)
    rng = generator(seed)
    objects = {name: Target(name, boxes, SPACING) for name, boxes in (VEHICLES | CLUTTER).items()}
    splits = ["train"] * count + ["test"] * max(1, count // 2)
    scenes = []
    for index, split in enumerate(track(splits, "Simulating")):
        image, boxes = _scene(objects, size, rng)
        scenes.append(Scene(f"simulated/{split}/scene{index:03d}", boxes, split=split, image=image))
    return SceneSet(scenes, simulated=True)


def _scene(objects: dict[str, Target], size: int, rng: torch.Generator) -> tuple[Tensor, list[Box]]:
    shape = (1, size, size)
    woods = texture(shape, 160, rng) + 0.5 * texture(shape, 20, rng) > 1.1
    behind = max_pool2d(torch.nn.functional.pad(woods.float(), (0, 0, 0, 30)), (31, 1), 1) > 0
    fields = GRASS * (0.25 * texture(shape, 200, rng) + 0.2 * texture(shape, 8, rng)).exp()
    ground = torch.where(woods, 1.6 * GRASS * (0.6 * texture(shape, 7, rng)).exp(), fields * ~behind)[0]
    echoes, boxes = torch.zeros(size, size, dtype=torch.complex64), []
    across = size // _SITE
    for site in torch.randperm(across**2, generator=rng)[: max(2, across**2 // 2)].tolist():
        name = list(objects)[int(torch.randint(len(objects), (), generator=rng))]
        top, left = site // across * _SITE, site % across * _SITE
        window = slice(top, top + _SITE), slice(left, left + _SITE)
        pose = 360 * torch.rand(1, generator=rng), 16.0, 40 * (torch.rand(1, 2, generator=rng) - 0.3), _SITE
        echoes[window] = objects[name].echoes(*pose, rng)[0]
        ground[window] *= 1 - objects[name].shadow(*pose)[0]
        if name in VEHICLES:
            rows, columns = echoes[window].nonzero().T.tolist()
            boxes.append(
                Box(
                    left + min(columns) - 2,
                    top + min(rows) - 2,
                    left + max(columns) + 3,
                    top + max(rows) + 3,
                    "vehicle",
                )
            )
    return focus(echoes + (ground.square() + NOISE**2).sqrt() * speckle((size, size), rng)).abs(), boxes
