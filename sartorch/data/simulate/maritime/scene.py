"""A whole scene, put together from its parts."""

import numpy as np
import torch
from torch import Tensor

from sartorch.data.simulate.maritime.artefacts import (
    add_azimuth_ambiguities,
    add_clutter_patches,
    add_glints,
    add_point_clutter,
    add_smears,
    add_wakes,
    ship_glints,
)
from sartorch.data.simulate.maritime.fleet import Fleet
from sartorch.data.simulate.maritime.grids import Array
from sartorch.data.simulate.maritime.ground import Ground
from sartorch.data.simulate.maritime.hulls import Hull, draw_hull
from sartorch.data.simulate.maritime.imaging import form_image, upsample
from sartorch.data.simulate.maritime.labels import fitted_box, is_visible, ship_box
from sartorch.data.simulate.maritime.land import land_power, natural_ground
from sartorch.data.simulate.maritime.ports import add_ports
from sartorch.data.simulate.maritime.product import encode, no_data, random_swath
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.sea import sea_power
from sartorch.data.simulate.maritime.setting import Setting, random_setting
from sartorch.data.simulate.maritime.towns import add_towns
from sartorch.data.simulate.maritime.wide_swath.clutter import add_ship_ghosts
from sartorch.data.simulate.maritime.wide_swath.scene import wide_swath_scene
from sartorch.io.labels.box import Box

MIN_SIZE = 128


def maritime_scene(seed: int, size: int = 512, *, ships: bool = True, land: bool = True) -> tuple[Tensor, list[Box]]:
    """A simulated SAR image of the sea, and the boxes of the ships that can be seen in it.

    Args:
        seed: The same arguments give the same scene. No global random state is used. Every fourth seed gives a
            piece of a wide swath.
        size: The side in pixels, from 128 up. A larger scene holds more things, not larger ones.
        ships: Whether there may be ships.
        land: Whether there may be land, which about half the scenes then have.

    Returns:
        Amplitude as float32 ``[size, size]``, and boxes whose ``outline`` is the hull's oriented box. The values are
        8-bit grey levels, 16-bit counts or calibrated floats, and at times 0 or NaN beyond the edge of the swath.
    """
    if size < MIN_SIZE:
        raise ValueError(f"a maritime scene is at least {MIN_SIZE} pixels a side, not {size}")
    rng = Rng(seed)
    is_wide_swath = seed % 4 == 2
    draw = wide_swath_scene if is_wide_swath else _close_up_scene
    amplitude, setting, hulls = draw(rng, size, ships, land)
    image = encode(rng, amplitude, setting.product)
    swath = random_swath(rng, size)
    image[~swath] = no_data(rng, setting.product)
    boxes = []
    for hull in hulls:
        if is_visible(hull, image, swath, setting):
            box = ship_box(hull, swath, setting)
            stands_alone = is_wide_swath and not hull.is_moored
            boxes.append(fitted_box(box, hull, amplitude * swath, setting) if stands_alone else box)
    return torch.from_numpy(image.astype(np.float32, copy=False)), boxes


def _close_up_scene(rng: Rng, size: int, ships: bool, land: bool) -> tuple[Array, Setting, list[Hull]]:
    """As ``wide_swath_scene``, of any resolution, and often enlarged as the pictures in data sets are."""
    inshore = rng.chance(0.43) and land
    setting = random_setting(rng, size, inshore)
    ground = _ground(rng, setting) if inshore else None
    hulls = _ships(rng, setting, ground) if ships else []
    amplitude = form_image(rng, _power(rng, setting, ground, hulls), setting)
    return upsample(rng, amplitude, size), setting, hulls


def _ground(rng: Rng, setting: Setting) -> Ground:
    ground = natural_ground(rng, setting, rng.choice({"coast": 0.6, "river": 0.17, "islands": 0.17, "inland": 0.06}))
    if rng.chance(0.75):
        add_towns(rng, ground, setting.ship_length)
    if rng.chance(0.72):
        add_ports(rng, ground, setting.ship_length, setting.zoom)
    return ground


def _ships(rng: Rng, setting: Setting, ground: Ground | None) -> list[Hull]:
    fleet = Fleet(rng, setting, ground.is_land() if ground else np.zeros((setting.size, setting.size), bool))
    if ground:
        fleet.moor(ground.berths, ground.level_db)
    fleet.scatter()
    if setting.ship_length * setting.zoom < 45 and rng.chance(0.4 if ground else 0.15):
        fleet.crowd()
    return fleet.hulls


def _power(rng: Rng, setting: Setting, ground: Ground | None, hulls: list[Hull]) -> Array:
    """The mean power of everything in the scene, over the sea's."""
    power = sea_power(rng, setting.size)
    add_wakes(rng, power, hulls)
    glints = ship_glints(rng, hulls)
    if ground:
        power = np.where(ground.is_land(), land_power(rng, ground), power)
        glints += [(x, y, ground.level_db + decibels) for x, y, decibels in ground.glints]
    if ground or hulls:
        add_point_clutter(rng, power, setting)
        add_clutter_patches(rng, power, setting)
        if setting.product.is_8bit and rng.chance(0.5):
            add_ship_ghosts(rng, power, setting)
    for hull in hulls:
        draw_hull(rng, power, hull)
    add_smears(rng, power, hulls, setting)
    add_glints(rng, power, glints, setting)
    add_azimuth_ambiguities(rng, power, setting)
    return power
