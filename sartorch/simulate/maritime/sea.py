"""The sea's mean power, and the artefacts and clutter on it: sidelobes, smears, ghosts, wakes and false targets."""

import math

import numpy as np
from PIL import Image
from scipy import ndimage

from sartorch.simulate.maritime.grids import Array, Frame, Rng, centres, from_db, inside, resized
from sartorch.simulate.maritime.hulls import Hull
from sartorch.simulate.maritime.setting import Setting

_STRIDE = 4  # weather is drawn this many times smaller than the scene


def sea_power(rng: Rng, size: int, roughness: float = 1) -> Array:
    """Draw the sea's power ``[size, size]``, about 1. With less ``roughness``, texture and spikes are rarer."""
    decibels = resized(_weather(rng, size // _STRIDE), size)
    if rng.chance(0.22):  # swell
        wavelength = rng.log_uniform(5, 32)
        distance, _ = rng.frame(size).from_image(*centres(size))
        wander = 2.5 * rng.field(size, scale=2.5 * wavelength)  # radians of phase; the scale is a crest's length
        decibels += rng.uniform(0.4, 2.2) * np.sin(math.tau / wavelength * distance + wander)
    power = from_db(decibels)
    if rng.chance(0.5 * roughness):  # the gamma texture that makes speckle K-distributed
        shape = rng.log_uniform(1.5, 40)  # small is spiky
        cells = [math.ceil(size / rng.log_uniform(1.2, 6)) for _ in range(2)]
        power *= resized(rng.numpy.standard_gamma(shape, cells, dtype=np.float32) / shape, size)
    if rng.chance(0.2 * roughness):  # spikes from breaking waves: single pixels, weaker than the smallest ship
        rows, columns = rng.pixels(rng.log_uniform(10, 600), size)
        power[rows, columns] *= from_db(rng.numpy.uniform(4, 12, len(rows)))
    return power


def _weather(rng: Rng, side: int) -> Array:
    """Return the decibels of wind, fronts and slicks, on the coarse grid."""
    decibels = rng.log_uniform(0.1, 2.2) * _wind(rng, side)
    distance, _ = rng.frame(side).from_image(*centres(side))
    decibels += rng.normal(1.2) * distance / side  # the fall-off with range
    if rng.chance(0.2):  # streaks
        wide = math.ceil(side * math.sqrt(2))  # so that no corner is empty once it is turned
        upright = rng.field(wide, scale=rng.uniform(5, 25) / _STRIDE, stretch=rng.uniform(4, 12))
        turned = np.asarray(Image.fromarray(upright).rotate(math.degrees(rng.angle()), Image.Resampling.BILINEAR))
        start = (wide - side) // 2
        decibels += rng.uniform(0.3, 1.5) * turned[start : start + side, start : start + side]
    if rng.chance(0.15):  # a front
        decibels += rng.uniform(1, 3.5) * np.tanh(rng.log_uniform(2, 25) * _wind(rng, side))
    decibels -= np.median(decibels)
    if rng.chance(0.15):  # a slick
        off_centre = _wind(rng, side) / rng.log_uniform(0.04, 0.4)  # a band along the field's zeros
        decibels -= rng.uniform(3, 12) / (1 + off_centre**4)
    return decibels


def _wind(rng: Rng, side: int) -> Array:
    return rng.fractal(side, scales=(12 / _STRIDE, 300 / _STRIDE), persistence=0.55)


def ship_glints(rng: Rng, hulls: list[Hull]) -> list[tuple[float, float, float]]:
    """Return the ``x, y`` and decibels over the sea of the ships' strongest scatterers."""
    per_ship = rng.log_uniform(0.2, 4)
    glints = []
    for hull in hulls:
        # A hull of under 60 pixels has weaker glints, which would otherwise swallow it.
        strength = min(1, hull.length * hull.beam / 60) ** 0.25
        for _ in range(rng.numpy.poisson(per_ship)):
            x, y = hull.frame.to_image(hull.length * rng.uniform(-0.42, 0.42), hull.beam * rng.uniform(-0.42, 0.42) / 2)
            glints.append((x, y, hull.level_db + strength * rng.uniform(4, 20)))
    return glints


def add_glints(rng: Rng, power: Array, glints: list[tuple[float, float, float]], setting: Setting) -> None:
    """Add point scatterers, each with a cross of sidelobes in azimuth and range."""
    if not glints:
        return
    x, y, decibels = np.array(glints).T
    # In an 8-bit image, stronger sidelobes would hide the ship.
    ceiling_db = setting.product.white_db + 25 if setting.product.is_8bit else 58
    strength = from_db(np.minimum(decibels, ceiling_db))
    deposit(power, x, y, strength)
    steps = np.arange(-110.0, 111.0)
    for angle in (setting.azimuth, setting.azimuth + math.pi / 2):
        decay = rng.uniform(1.1, 2.1)
        envelope = np.maximum(np.abs(steps) / 2, 1) ** -decay
        ripple_depth = rng.uniform(0, 1)
        ripple_period = rng.uniform(2.2, 5)
        ripple = 1 + ripple_depth * np.cos(math.tau * steps / ripple_period)
        first_sidelobe_db = rng.uniform(-32, -13)
        profile = from_db(first_sidelobe_db) * envelope * ripple
        add_rays(power, (x, y, strength), angle, steps, profile)


def add_smears(rng: Rng, power: Array, hulls: list[Hull], setting: Setting) -> None:
    """Spread some ships' scatterers along azimuth, as rolling and pitching do."""
    chance = rng.uniform(0.0, 1.1)  # above one, every ship is smeared
    for hull in hulls:
        if not rng.chance(chance):
            continue
        count = math.ceil(hull.length * rng.log_uniform(0.1, 2.0))
        along, across = rng.numpy.uniform(-0.5, 0.5, (2, count))
        x, y = hull.frame.to_image(along * hull.length, across * hull.beam)
        level_db = min(hull.level_db, setting.product.white_db) + rng.uniform(-20, -7)
        strength = from_db(level_db + 4 * rng.noise(count))
        reach = min(hull.length * rng.log_uniform(0.03, 0.4), 45)
        steps = np.arange(-3 * reach, 3 * reach)
        add_rays(power, (x, y, strength), setting.azimuth, steps, np.exp(-np.abs(steps) / reach))


def add_wakes(rng: Rng, sea: Array, hulls: list[Hull]) -> None:
    """Brighten or darken the sea behind some ships."""
    chance = rng.uniform(-0.4, 0.5)  # below zero, the scene has no wakes
    for hull in hulls:
        if hull.is_moored or not rng.chance(chance):
            continue
        astern = hull.frame.moved(-hull.length / 2, 0, math.pi)
        length = min(hull.length * rng.uniform(2, 12), 320)
        width = min(hull.beam, 14)
        _add_trail(sea, astern, length, width, decibels=rng.uniform(-7, 4))  # the turbulent wake
        for side in (-1, 1):
            if rng.chance(0.5):
                arm = astern.moved(0, 0, side * rng.uniform(0.08, 0.34))  # up to the Kelvin angle
                _add_trail(sea, arm, length, width / 2, decibels=rng.uniform(2, 7))


def add_point_clutter(rng: Rng, power: Array, setting: Setting) -> None:
    """At times, add buoys, rocks and fish farms: single scatterers, much smaller than the scene's ships."""
    among_small_ships = setting.ship_length * setting.zoom < 22  # where a point might be a ship
    if among_small_ships or not rng.chance(0.35):
        return
    for _ in range(rng.count(rng.uniform(1, 9), setting.size * setting.zoom)):
        group_size = int(rng.log_uniform(1, 7))
        x, y = rng.frame(setting.size).to_image(*rng.log_uniform(2, 20) * rng.noise(2, group_size))
        # The PSF takes several more decibels off.
        decibels = min(setting.ship_db, setting.product.white_db) + rng.numpy.uniform(-14, -3, group_size)
        deposit(power, x, y, from_db(decibels))


def add_azimuth_ambiguities(rng: Rng, power: Array, setting: Setting) -> None:
    """At times, add ghosts: a faint and defocused copy of everything, displaced in azimuth."""
    if not rng.chance(0.25):
        return
    size = len(power)
    stride = 2
    coarse = resized(power, size // stride)
    direction = np.array([math.sin(setting.azimuth), math.cos(setting.azimuth)])
    sigma = rng.uniform(2, 7) / stride * np.maximum(np.abs(direction), 1 / 3)  # a third as much in range
    ghost = ndimage.gaussian_filter(coarse, sigma) * from_db(rng.uniform(-32, -19))
    ceiling = from_db(min(setting.ship_db - 13, 9))  # so that a ghost cannot be taken for one of the scene's ships
    ghost = ceiling * ghost / (ceiling + ghost)
    shift = (direction * rng.uniform(70, 300) / stride).astype(int)
    # What wraps around stands for the ghosts of things outside the scene.
    power += resized(np.roll(ghost, tuple(shift), axis=(0, 1)), size)


def add_clutter_patches(rng: Rng, power: Array, setting: Setting) -> None:
    """At times, add dim and soft patches: the ghosts of ships beyond the scene, surf, and torn-off wakes."""
    if not rng.chance(0.65):
        return
    x, y = centres(len(power))
    brightest_db = min(setting.ship_db, setting.product.white_db) - 7
    for _ in range(rng.count(rng.uniform(2, 14), setting.size * setting.zoom)):
        frame = rng.frame(setting.size)
        if rng.chance(0.6):
            frame = frame._replace(angle=setting.azimuth)
        length = max(2, rng.log_uniform(3, 90) / setting.zoom)  # drawn in final pixels
        width = max(1.5, length / rng.uniform(1, 7))
        rows, columns = (slice(max(0, int(middle - length)), int(middle + length) + 1) for middle in (frame.y, frame.x))
        along, across = frame.from_image(x[:, columns], y[rows])
        envelope = np.exp(-(((2 * along / length) ** 2 + (2 * across / width) ** 2) ** 2))
        texture = rng.patch(along.shape, scale=rng.uniform(1.5, 4))
        decibels = min(rng.uniform(4, 18), brightest_db) + rng.uniform(0, 6) * np.minimum(texture, 0.5)
        power[rows, columns] += envelope * from_db(decibels)


def _add_trail(sea: Array, start: Frame, length: float, width: float, decibels: float) -> None:
    """Scale a strip of the sea, less and less with the distance from ``start``."""
    step = 0.7  # under 1 / sqrt(2), so that no pixel is missed at any angle
    along, across = np.meshgrid(np.arange(0, length, step), np.arange(-width / 2, width / 2, step))
    x, y = start.to_image(along, across)
    shown = inside(x, y, len(sea))
    sea[y[shown].astype(int), x[shown].astype(int)] *= from_db(decibels * (1 - along[shown] / length))


def add_rays(power: Array, points: tuple[Array, Array, Array], angle: float, steps: Array, profile: Array) -> None:
    """Lay ``profile`` at ``steps`` along a line through each of the points, which are ``x``, ``y`` and strength."""
    x, y, strength = (each[:, None] for each in points)
    deposit(power, x + steps * math.cos(angle), y + steps * math.sin(angle), strength * profile)


def deposit(power: Array, x: Array, y: Array, amount: Array) -> None:
    """Add each ``amount`` to the pixel under its point."""
    shown = inside(x, y, len(power))
    np.add.at(power, (y[shown].astype(int), x[shown].astype(int)), amount[shown].astype(power.dtype))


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
