"""Ships of 20 to 400 m, in their true proportions: a few strong scatterers on a weaker hull."""

import math

import numpy as np

from sartorch.data.simulate.maritime.artefacts import add_rays, deposit
from sartorch.data.simulate.maritime.fleet import Fleet
from sartorch.data.simulate.maritime.grids import Array, Frame, from_db
from sartorch.data.simulate.maritime.hulls import Hull, draw_hull
from sartorch.data.simulate.maritime.rng import Rng
from sartorch.data.simulate.maritime.setting import Setting


class Traffic(Fleet):
    """Boats and ships together. The larger a hull is, the brighter is each pixel of it."""

    def _hull(self, frame: Frame, typical_length: float | None = None) -> Hull:
        rng = self._rng
        setting = self._setting
        length = float(np.clip((typical_length or setting.ship_length) * rng.log_normal(0.6), 2, 40))
        aspect_ratio = float(np.interp(length, (2, 6, 12, 25), (3.8, 5.2, 6.1, 6.4))) * rng.log_normal(0.1)
        beam = length / aspect_ratio
        peak_db = setting.ship_db + float(np.interp(length, (2, 5, 12, 30), (-10, -6, -2, 0))) + rng.normal(3.5)
        peak_db = max(peak_db, rng.uniform(10, 14), setting.product.white_db - rng.uniform(2, 6))
        # The main lobe spreads a hull that is narrower than itself, and so dims it.
        lobe = math.sqrt(math.tau) * setting.psf_sigma
        filled = min(1, length / lobe) * min(1, beam / lobe) * min(1, beam)
        level_db = peak_db - 10 * math.log10(filled) - 2
        return Hull(frame, length, beam, bow=rng.uniform(0.1, 0.25), level_db=level_db)


def draw_ship(rng: Rng, power: Array, hull: Hull, setting: Setting) -> Hull:
    """Put the hull in ``power``, with its superstructure and other strong scatterers. Return it with their smears."""
    draw_hull(rng, power, hull)
    count = 2 + rng.numpy.poisson(hull.length / 6)
    along = (
        hull.length * np.r_[rng.uniform(-0.46, -0.3), rng.uniform(0.36, 0.48), rng.numpy.uniform(-0.45, 0.45, count)]
    )
    across = hull.beam * rng.numpy.uniform(-0.3, 0.3, len(along))
    decibels = hull.level_db + 4 * rng.noise(len(along)) + float(np.interp(hull.length, (2, 6, 15), (-14, -3, 1)))
    decibels[:2] += rng.uniform(0, 11), rng.uniform(-2, 8)
    if hull.length > 4 and rng.chance(0.14):  # a plate or a corner that happens to face the radar
        decibels[rng.integer(0, len(along) - 1)] += rng.uniform(12, 30)
    points = (*hull.frame.to_image(along, across), from_db(decibels.clip(max=66)))
    deposit(power, *points)
    if hull.length > 10 and rng.chance(0.3):  # echoes that bounce in holds or off the sea come late
        echoes = from_db(rng.uniform(-22, -9)) * np.minimum(points[2], from_db(hull.level_db + 6))
        steps = np.arange(rng.uniform(3, 9))
        add_rays(power, (*points[:2], echoes), setting.azimuth + rng.sign() * math.pi / 2, steps, np.ones_like(steps))
    if not hull.is_moored and rng.chance(0.5):
        hull = hull._replace(smears=_smear(rng, power, points, setting))
    return hull


def _smear(
    rng: Rng, power: Array, points: tuple[Array, Array, Array], setting: Setting
) -> tuple[tuple[float, float], ...]:
    """A ship that rolls, pitches or speeds is out of focus in azimuth. Return where each smear fades from a picture."""
    reach = rng.log_uniform(1, 8)
    steps = np.arange(-4 * reach, 4 * reach)
    share = from_db(rng.uniform(-10, 3)) / (2 * reach)
    add_rays(power, points, setting.azimuth, steps, share * np.exp(-np.abs(steps) / reach))
    x, y, strength = points
    faintest = from_db(max(8, setting.product.white_db - 8)) * math.sqrt(math.tau) * setting.psf_sigma
    lengths = (reach * np.log(share * strength / faintest)).clip(0, min(3 * reach, 14))
    ends = [
        Frame(middle_x, middle_y, setting.azimuth).to_image(side * length, 0.0)
        for middle_x, middle_y, length in zip(x, y, lengths, strict=True)
        for side in (-1, 1)
    ]
    return tuple(ends)
