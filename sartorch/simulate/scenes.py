"""Simulated data sets of scenes: vehicles among fields, woods and buildings, and ships."""

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.io.labels.shapes import Labels, Shape
from sartorch.simulate.chips import require_simulable
from sartorch.simulate.radar import SPACING, focus, ground_echoes, landscape
from sartorch.simulate.targets import CLUTTER, VEHICLES, Target

# The layout is this simulator's own, and follows no real scene.
_SITE = 128  # pixels; each object stands on a site of its own
_SCENE_DEPRESSION = 16.0  # degrees; between the simulated chips' 15° and 17°
_OFFSET_RANGE = 40  # pixels, along each axis, over which an object's place in its site varies
_OFFSET_BEFORE = 0.3  # the share of that range above and left of the centre, which leaves room for the shadow
_BOX_MARGIN = 2  # pixels around a vehicle's scatterers, which focusing spreads
_SEED_STEP = 1 << 32  # between the maritime scenes of one seed and the next's


def simulate_scenes(count: int = 8, *, size: int = 768, seed: int = 0, named: bool = False) -> SceneSet:
    """Simulate scenes of fields and woods, with vehicles and with bright things that are not vehicles.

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
        image, labels = _land_scene(objects, size, rng)
        labels = labels if named else labels.renamed(dict.fromkeys(VEHICLES, "vehicle"))
        scenes.append(LabelledScene(f"simulated/{split}/scene{index:03d}", labels, split=split, image=image))
    return SceneSet(scenes, simulated=True, resolution=SPACING)


def _land_scene(objects: dict[str, Target], size: int, rng: torch.Generator) -> tuple[Tensor, Labels]:
    """Simulate one scene, and return its amplitude and its vehicles' boxes."""
    names = list(objects)
    ground = landscape(size, rng)
    echoes = torch.zeros(size, size, dtype=torch.complex64)
    boxes = []
    across = size // _SITE
    for number in torch.randperm(across**2, generator=rng)[: max(2, across**2 // 2)].tolist():  # half of the sites
        top, left = (_SITE * each for each in divmod(number, across))
        name = names[int(torch.randint(len(names), (), generator=rng))]
        azimuth = 360 * torch.rand(1, generator=rng)
        offset = _OFFSET_RANGE * (torch.rand(1, 2, generator=rng) - _OFFSET_BEFORE)
        site = (slice(top, top + _SITE), slice(left, left + _SITE))
        echoes[site] = objects[name].echoes(azimuth, _SCENE_DEPRESSION, offset, _SITE, rng)[0]
        ground[site] *= 1 - objects[name].shadow(azimuth, _SCENE_DEPRESSION, offset, _SITE)[0]
        if name in VEHICLES:
            rows, columns = echoes[site].nonzero().T.tolist()
            xmin, xmax = left + min(columns) - _BOX_MARGIN, left + max(columns) + 1 + _BOX_MARGIN
            ymin, ymax = top + min(rows) - _BOX_MARGIN, top + max(rows) + 1 + _BOX_MARGIN
            boxes.append(Shape(name, (xmin, ymin, xmax, ymax)))
    image = focus(echoes + ground_echoes(ground, rng)).abs()
    return image, Labels(boxes)


def simulate_ships(
    count: int = 8, *, size: int = 512, seed: int = 0, ships: bool = True, land: bool = True
) -> SceneSet:
    """Simulate scenes of open sea, coasts and ports, as many kinds of radar and product would show them.

    Args:
        count: How many scenes are for training. Half as many more, from 1 to 200, are for testing.
        size: A scene's side in pixels; at least 128. Hulls are from 4 to 400 pixels long, whatever it is.
        seed: Draws everything. A scene does not depend on ``count``.
        ships: Without, the scenes have no targets.
        land: Without, they are all of open sea.

    Returns:
        The scenes, in memory, with a box labelled ``ship`` on each ship. Each also has its hull as a polygon.
    """
    from sartorch.simulate.maritime.scene import maritime_scene

    check_int("count", count)
    check_int("size", size, 128)
    first_seed = check_int("seed", seed, 0) * _SEED_STEP
    test_count = min(max(1, count // 2), 200)
    require_simulable(count + test_count, size)
    scenes = []
    for index in track(range(count + test_count), "Simulating"):
        split = "train" if index < count else "test"
        image, labels = maritime_scene(first_seed + index, size, ships=ships, land=land)
        scenes.append(LabelledScene(f"simulated/{split}/sea{index:04d}", labels, split=split, image=image))
    return SceneSet(scenes, simulated=True)
