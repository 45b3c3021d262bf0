"""The radar and the product of a wide-swath scene, and its parts put together."""

import math

import numpy as np

from sartorch.data.simulate.maritime.artefacts import add_azimuth_ambiguities, add_clutter_patches, add_wakes, deposit
from sartorch.data.simulate.maritime.grids import Array, from_db
from sartorch.data.simulate.maritime.hulls import Hull
from sartorch.data.simulate.maritime.imaging import with_thermal_noise
from sartorch.data.simulate.maritime.product import Product
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.sea import sea_power
from sartorch.data.simulate.maritime.setting import Setting, random_azimuth
from sartorch.data.simulate.maritime.wide_swath.clutter import add_fish_farms, add_ship_ghosts
from sartorch.data.simulate.maritime.wide_swath.coast import built_up_coast, coast_power
from sartorch.data.simulate.maritime.wide_swath.response import correlated_speckle, focus
from sartorch.data.simulate.maritime.wide_swath.traffic import Traffic, draw_ship


def wide_swath_scene(rng: Rng, size: int, ships: bool, land: bool) -> tuple[Array, Setting, list[Hull]]:
    """Amplitude ``[size, size]`` that is about 1 on the sea, what holds for the scene, and its ships."""
    setting = _setting(rng, size)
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


def _setting(rng: Rng, size: int) -> Setting:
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
