"""A whole scene, put together from its parts: a close-up, or a piece of a wide swath."""

import math

import numpy as np
import torch
from torch import Tensor

from sartorch.io.labels.shapes import Labels
from sartorch.simulate.maritime.fleet import Fleet, Traffic, draw_ship
from sartorch.simulate.maritime.grids import Array, Rng, from_db
from sartorch.simulate.maritime.hulls import Hull, draw_hull, fitted_box, is_visible, ship_box
from sartorch.simulate.maritime.imaging import correlated_speckle, focus, form_image, upsample, with_thermal_noise
from sartorch.simulate.maritime.land import Ground, add_towns, land_power, natural_ground
from sartorch.simulate.maritime.ports import add_ports, built_up_coast, coast_power
from sartorch.simulate.maritime.sea import (
    add_azimuth_ambiguities,
    add_clutter_patches,
    add_fish_farms,
    add_glints,
    add_point_clutter,
    add_ship_ghosts,
    add_smears,
    add_wakes,
    deposit,
    sea_power,
    ship_glints,
)
from sartorch.simulate.maritime.setting import (
    Product,
    Setting,
    encode,
    no_data,
    random_azimuth,
    random_setting,
    random_swath,
)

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
    swath = random_swath(rng, size)
    image[~swath] = no_data(rng, setting.product)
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
    """Return the mean power of everything in the scene, over the sea's."""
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


def wide_swath_scene(rng: Rng, size: int, ships: bool, land: bool) -> tuple[Array, Setting, list[Hull]]:
    """Simulate a piece of a whole satellite scene at about 10 m a pixel, such as Sentinel-1's.

    Ships are small there, and nearly everything that is bright is no ship: mountains, cities, breakwaters, fish farms
    and azimuth ambiguities. The response to a point is about two pixels wide, and strong scatterers draw a cross.

    Return the amplitude ``[size, size]``, which is about 1 on the sea, the scene's setting, and its ships.
    """
    setting = _wide_swath_setting(rng, size)
    ground = built_up_coast(rng, setting) if rng.chance(0.75) and land else None
    is_land = ground.is_land() if ground else np.zeros((size, size), bool)
    traffic = Traffic(rng, setting, is_land)
    if ships and ground and ground.level_db < setting.product.white_db - 7:  # a brighter quay would swallow them
        traffic.moor([berth for berth in ground.berths if rng.chance(0.35)], ground.level_db + 5)
    if ships:
        traffic.scatter()

    power = sea_power(rng, size, roughness=0.5)
    add_wakes(rng, power, traffic.hulls)
    if ground or ships:
        add_ship_ghosts(rng, power, setting)
        add_clutter_patches(rng, power, setting)
    if ground:
        add_fish_farms(rng, power)
        power = np.where(is_land, coast_power(rng, ground, setting), power)
        for x, y, decibels in ground.glints:
            deposit(power, np.array([x]), np.array([y]), np.array([from_db(ground.level_db + decibels)]))
    hulls = [draw_ship(rng, power, hull, setting) for hull in traffic.hulls]
    add_azimuth_ambiguities(rng, power, setting._replace(ship_db=18))
    focused = with_thermal_noise(rng, focus(rng, power, setting), setting)
    return np.sqrt(focused) * correlated_speckle(rng, setting), setting, hulls


def _wide_swath_setting(rng: Rng, size: int) -> Setting:
    kind = rng.choice({"linear": 0.5, "gamma": 0.06, "decibels": 0.04, "counts": 0.2, "floats": 0.2})
    # A picture's stretch is the same all over a scene, so a calm sea is darker in it, and a ship stands higher over it.
    white_db = rng.uniform(12, 27)
    psf_sigma = rng.uniform(0.7, 1.15)
    return Setting(
        size=size,
        zoom=1,
        looks=rng.choice({2.5: 0.25, 3.5: 0.25, 4.4: 0.4, 8: 0.1}),
        speckle_size=(math.sqrt(math.tau) * psf_sigma,) * 2,
        psf_sigma=psf_sigma,
        azimuth=random_azimuth(rng, upright_share=0.7),
        product=Product(kind, white_db),
        ship_length=rng.log_uniform(5, 18),
        ship_db=24 + 0.7 * (white_db - 18) + rng.normal(2),
    )
