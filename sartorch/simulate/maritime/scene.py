"""A whole scene, put together from its parts: a close-up, or a piece of a wide swath."""

import math

import numpy as np
import torch
from torch import Tensor

from sartorch.io.labels.shapes import Labels
from sartorch.simulate.maritime import sea
from sartorch.simulate.maritime.fleet import Fleet, Traffic, draw_ship
from sartorch.simulate.maritime.grids import Array, Frame, Rng, centres, from_db
from sartorch.simulate.maritime.hulls import Hull, draw_hull, fitted_box, is_visible, ship_box
from sartorch.simulate.maritime.imaging import correlated_speckle, focus, form_image, with_thermal_noise
from sartorch.simulate.maritime.land import land_power
from sartorch.simulate.maritime.ports import built_up_coast, close_up_coast, coast_power
from sartorch.simulate.maritime.setting import Setting, close_up_setting, encode, wide_swath_setting

MIN_SIZE = 128


def maritime_scene(seed: int, size: int = 512, *, ships: bool = True, land: bool = True) -> tuple[Tensor, Labels]:
    """Simulate a SAR image of the sea, and label the ships that can be seen in it.

    Args:
        seed: The same arguments give the same scene. No global random state is used. Every fourth seed gives a
            piece of a wide swath.
        size: The side in pixels, from 128 up. A larger scene holds more things, not larger ones.
        ships: Whether there may be ships.
        land: Whether there may be land, which about half the scenes then have.

    Returns:
        Amplitude as float32 ``[size, size]``, and labels whose polygon is the hull's oriented box. The values are
        8-bit grey levels, 16-bit counts or calibrated floats, and at times 0 or NaN beyond the edge of the swath.
    """
    if size < MIN_SIZE:
        raise ValueError(f"a maritime scene is at least {MIN_SIZE} pixels a side, not {size}")
    rng = Rng(seed)
    is_wide_swath = seed % 4 == 2
    draw = wide_swath_scene if is_wide_swath else _close_up_scene
    amplitude, setting, hulls = draw(rng, size, ships, land)
    image = encode(rng, amplitude, setting.product)
    swath = np.ones((size, size), bool)
    if rng.chance(0.07):  # the data ends at a straight edge
        outward, _ = Frame(size / 2, size / 2, rng.angle()).from_image(*centres(size))
        swath = outward < rng.uniform(0.2, 0.48) * size
    image[~swath] = math.nan if setting.product.kind == "floats" and rng.chance(0.5) else 0
    boxes = []
    for hull in hulls:
        if is_visible(hull, image, swath, setting):
            box = ship_box(hull, swath, setting)
            stands_alone = is_wide_swath and not hull.is_moored
            boxes.append(fitted_box(box, hull, amplitude * swath, setting) if stands_alone else box)
    return torch.from_numpy(image.astype(np.float32, copy=False)), Labels(boxes)


def _close_up_scene(rng: Rng, size: int, ships: bool, land: bool) -> tuple[Array, Setting, list[Hull]]:
    """Simulate a scene of any resolution, often enlarged as pictures in data sets are. See ``wide_swath_scene``."""
    inshore = rng.chance(0.43) and land
    setting = close_up_setting(rng, size, inshore)
    ground = close_up_coast(rng, setting) if inshore else None
    is_land = ground.is_land() if ground else np.zeros((setting.size, setting.size), bool)
    fleet = Fleet(rng, setting, is_land)
    if ships and ground:
        fleet.moor(ground.berths, ground.level_db)
    if ships:
        fleet.scatter()
        if setting.ship_length * setting.zoom < 45 and rng.chance(0.4 if ground else 0.15):
            fleet.crowd()
    hulls = fleet.hulls

    power = sea.sea_power(rng, setting.size)
    sea.add_wakes(rng, power, hulls)
    glints = sea.ship_glints(rng, hulls)
    if ground:
        power = np.where(is_land, land_power(rng, ground), power)
        glints += [(x, y, ground.level_db + decibels) for x, y, decibels in ground.glints]
    if ground or hulls:
        sea.add_point_clutter(rng, power, setting)
        sea.add_clutter_patches(rng, power, setting)
        if setting.product.is_8bit and rng.chance(0.5):
            sea.add_ship_ghosts(rng, power, setting)
    for hull in hulls:
        draw_hull(rng, power, hull)
    sea.add_smears(rng, power, hulls, setting)
    sea.add_glints(rng, power, glints, setting)
    sea.add_azimuth_ambiguities(rng, power, setting)
    return form_image(rng, power, setting, size), setting, hulls


def wide_swath_scene(rng: Rng, size: int, ships: bool, land: bool) -> tuple[Array, Setting, list[Hull]]:
    """Simulate a piece of a whole satellite scene at about 10 m a pixel, such as Sentinel-1's.

    Ships are small there, and nearly everything that is bright is no ship: mountains, cities, breakwaters, fish farms
    and azimuth ambiguities. The response to a point is about two pixels wide, and strong scatterers draw a cross.

    Return the amplitude ``[size, size]``, which is about 1 on the sea, the scene's setting, and its ships.
    """
    setting = wide_swath_setting(rng, size)
    ground = built_up_coast(rng, setting) if rng.chance(0.75) and land else None
    is_land = ground.is_land() if ground else np.zeros((size, size), bool)
    traffic = Traffic(rng, setting, is_land)
    if ships and ground and ground.level_db < setting.product.white_db - 7:  # a brighter quay would swallow them
        traffic.moor([berth for berth in ground.berths if rng.chance(0.35)], ground.level_db + 5)
    if ships:
        traffic.scatter()

    power = sea.sea_power(rng, size, roughness=0.5)
    sea.add_wakes(rng, power, traffic.hulls)
    if ground or ships:
        sea.add_ship_ghosts(rng, power, setting)
        sea.add_clutter_patches(rng, power, setting)
    if ground:
        sea.add_fish_farms(rng, power)
        power = np.where(is_land, coast_power(rng, ground, setting), power)
        for x, y, decibels in ground.glints:
            sea.deposit(power, np.array([x]), np.array([y]), np.array([from_db(ground.level_db + decibels)]))
    hulls = [draw_ship(rng, power, hull, setting) for hull in traffic.hulls]
    sea.add_azimuth_ambiguities(rng, power, setting._replace(ship_db=18))
    focused = with_thermal_noise(rng, focus(rng, power, setting), setting)
    return np.sqrt(focused) * correlated_speckle(rng, setting), setting, hulls
