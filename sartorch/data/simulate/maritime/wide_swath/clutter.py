"""What is bright on the water, and no ship."""

import math

import numpy as np

from sartorch.data.simulate.maritime.artefacts import add_rays, deposit
from sartorch.data.simulate.maritime.grids import Array, from_db
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.setting import Setting


def add_ship_ghosts(rng: Rng, power: Array, setting: Setting) -> None:
    """Add the azimuth ambiguities of ships and ports beyond the scene: faint dots and dashes, at times in swarms."""
    ceiling_db = min(14, setting.product.white_db - 7)
    for _ in range(rng.count(rng.uniform(0, 24), setting.size)):
        count = rng.choice({1: 0.85, 2: 0.07, 8: 0.05, 40: 0.03})
        x, y = rng.frame(setting.size).to_image(*count**0.7 * rng.uniform(1, 4) * rng.noise(2, count))
        sigma = rng.log_uniform(0.8, 5)
        steps = np.arange(-math.ceil(3 * sigma), 3 * sigma)
        spread = math.sqrt(math.tau) * setting.psf_sigma * math.hypot(1, setting.psf_sigma / sigma)  # by the main lobe
        strength = spread * from_db(ceiling_db - rng.numpy.uniform(0, 7, count))
        add_rays(power, (x, y, strength), setting.azimuth, steps, np.exp(-0.5 * (steps / sigma) ** 2))


def add_fish_farms(rng: Rng, power: Array) -> None:
    """At times, add cages, rafts and nets in rows."""
    for _ in range(rng.count(rng.choice({0: 0.5, 2: 0.3, 6: 0.2}), len(power))):
        pitch = rng.log_uniform(1, 7)
        rows = rng.integer(1, 7)
        columns = rng.integer(5, 24)
        along, across = np.meshgrid(pitch * np.arange(columns), pitch * rng.uniform(1, 2) * np.arange(rows))
        bend = rng.normal(0.2) * along**2 / along.max()
        x, y = rng.frame(len(power)).to_image(along.ravel(), (across + bend).ravel())
        decibels = rng.uniform(2, 11) + 3 * rng.noise(len(x))
        deposit(power, x, y, min(pitch, 2.3) ** 2 * from_db(decibels) * (rng.numpy.random(len(x)) < 0.85))
