"""A scene's ships, and where they lie: alone, in anchorages, in crowds, along quays, and side by side."""

import math

import numpy as np

from sartorch.simulate.maritime.grids import Array, Frame, Mask, Rng, from_db, values_at
from sartorch.simulate.maritime.hulls import Hull, draw_hull
from sartorch.simulate.maritime.sea import add_rays, deposit
from sartorch.simulate.maritime.setting import Setting

_CLEARANCE = 3.0  # from land and from other ships, when afloat
_FENDER = (0.6, 2.6)  # the gap between a ship's side and the quay or a neighbour
_MIN_BEAM = 1.2
_MIN_RAFTED_BEAM = 3  # narrower ships that lie side by side would blur into one
_MIN_MOORED_LENGTH = 9  # and a shorter one into the quay
_MAX_RAFT = 5  # ships side by side


class Fleet:
    """Ships that keep off the land and clear of each other."""

    def __init__(self, rng: Rng, setting: Setting, is_land: Mask) -> None:
        self.hulls: list[Hull] = []
        self._rng = rng
        self._setting = setting
        self._is_land = is_land

    def moor(self, berths: list[tuple[Frame, float]], land_db: float) -> None:
        """Put ships along some of the ``berths`` of a ``Ground``."""
        rng = self._rng
        occupancy = rng.uniform(0.3, 0.95)
        raft_chance = rng.uniform(0.05, 0.65)  # that a moored ship has another outside it
        max_moored = rng.count(14, self._setting.size * self._setting.zoom)
        min_db = land_db + rng.uniform(5, 10)
        min_db = max(min_db, self._setting.product.white_db - 2)  # or a ship would be lost in the quay's clutter
        for index in rng.numpy.permutation(len(berths)):
            quay, room = berths[index]
            along = 0.0
            while along < room and len(self.hulls) < max_moored:
                hull = self._hull(quay)
                along += hull.length * rng.uniform(0.06, 0.5)  # the gap between bow and stern
                if along + hull.length / 2 < room and rng.chance(occupancy):
                    frame = quay.moved(along + hull.length / 2, hull.beam / 2 + rng.uniform(*_FENDER))
                    hull = hull._replace(frame=frame, level_db=max(hull.level_db, min_db), is_moored=True)
                    self._add_raft(hull, raft_chance)
                along += hull.length

    def scatter(self) -> None:
        """Put ships on open water."""
        rng, setting = self._rng, self._setting
        crowding = min(1, 40 / (setting.ship_length * setting.zoom)) ** 0.5  # fewer of those over 40 final pixels
        heading = rng.integer(0, 3) * math.pi / 2 if rng.chance(0.6) else rng.angle()  # often upright, as in SSDD
        at_anchor = rng.chance(0.55)
        heading_sigma = rng.uniform(0.04, 0.3) if at_anchor else math.tau
        for _ in range(rng.count(rng.uniform(5, 23) * crowding, setting.size * setting.zoom)):
            hull = self._hull(self._position()._replace(angle=heading + rng.normal(heading_sigma)))
            if self._add(hull, _CLEARANCE) and hull.beam > _MIN_RAFTED_BEAM and rng.chance(0.03):
                self._add(self._alongside(hull), clearance=0)

    def crowd(self) -> None:
        """Put small boats close together, in one convoy or anchorage or in several."""
        rng, setting = self._rng, self._setting
        for _ in range(rng.integer(1, 3)):
            middle = self._position()
            length = min(setting.ship_length, rng.log_uniform(7, 26) / setting.zoom)
            count = rng.integer(5, 22)
            reach = length * math.sqrt(count) * rng.uniform(0.2, 0.6)
            heading_sigma = rng.log_uniform(0.04, 0.6)
            for _ in range(count):
                frame = middle.moved(rng.normal(1.6 * reach), rng.normal(reach / 1.6), rng.normal(heading_sigma))
                self._add(self._hull(frame, length), rng.uniform(1.2, _CLEARANCE))

    def _position(self) -> Frame:
        rng = self._rng
        if self.hulls and rng.chance(0.2):  # near the last ship
            last = self.hulls[-1]
            reach = 1.5 * last.length + _CLEARANCE
            return last.frame.moved(rng.normal(reach), rng.normal(reach))
        for _ in range(3):  # several tries at water, so that rivers have ships too
            frame = rng.frame(self._setting.size)
            if not self._is_land[int(frame.y), int(frame.x)]:
                break
        return frame

    def _hull(self, frame: Frame, typical_length: float | None = None) -> Hull:
        rng = self._rng
        zoom = self._setting.zoom
        length = (typical_length or self._setting.ship_length) * rng.log_normal(0.3)
        if rng.chance(0.1):  # a boat among ships
            length *= rng.uniform(0.2, 0.6)
        final_length = float(np.clip(length * zoom, 3.5, 400))
        length = max(final_length / zoom, 3)
        # Short ships look stubby, because the radar's resolution widens them.
        aspect_ratio = float(np.interp(length * zoom, (4, 10, 25, 60, 150), (2.2, 3.4, 4.9, 5.3, 5.8)))
        if rng.chance(0.15):  # only the side that faces the radar shows
            aspect_ratio *= rng.uniform(1.3, 2)
        beam = max(length / aspect_ratio * rng.log_normal(0.22), _MIN_BEAM)
        bow = rng.uniform(0.01, 0.06) if rng.chance(0.15) else rng.uniform(0.1, 0.35)  # a barge's is blunt
        return Hull(frame, length, beam, bow=bow, level_db=self._level_db(length * beam))

    def _level_db(self, area: float) -> float:
        setting = self._setting
        sigma_db = 2.8 if setting.product.is_8bit else 6
        # To stand out from speckle, one pixel of one look needs 21 dB, and ten times the area needs 5 dB less.
        faintest = 21 - 5 * math.log10(area * math.sqrt(setting.looks))
        if setting.product.is_8bit:  # nor does anyone label a speck that is dim in the picture
            faintest = max(faintest, setting.product.white_db - float(np.interp(area, (8, 40, 200), (0, 4, 12))))
        return min(max(setting.ship_db + self._rng.normal(sigma_db), faintest, 4), 50)

    def _add_raft(self, hull: Hull, raft_chance: float) -> None:
        for _ in range(_MAX_RAFT):
            turned = hull.frame.moved(0, 0, math.pi * self._rng.integer(0, 1))
            if hull.length < _MIN_MOORED_LENGTH or not self._add(hull._replace(frame=turned), clearance=0):
                return
            if hull.beam < _MIN_RAFTED_BEAM or not self._rng.chance(raft_chance):
                return
            hull = self._alongside(hull)

    def _alongside(self, inner: Hull) -> Hull:
        rng = self._rng
        scale = rng.uniform(0.8, 1.05)
        beam = max(inner.beam * scale, _MIN_BEAM)
        across = (inner.beam + beam) / 2 + rng.uniform(*_FENDER)
        frame = inner.frame.moved(rng.normal(0.06 * inner.length), across)
        return inner._replace(frame=frame, length=inner.length * scale, beam=beam, is_moored=True)

    def _add(self, hull: Hull, clearance: float) -> bool:
        """Add ``hull`` if there is room for it, and say whether there was."""
        under = values_at(self._is_land, *hull.lattice(rows=5, columns=24, margin=clearance))
        max_aground = 0.12 if hull.is_moored else 0  # cranes may reach over a moored ship
        if not under.size or under.mean() > max_aground:
            return False
        if not all(_is_clear(hull, other, clearance) or _is_clear(other, hull, clearance) for other in self.hulls):
            return False
        self.hulls.append(hull)
        return True


def _is_clear(hull: Hull, other: Hull, clearance: float) -> bool:
    """Return whether ``other`` lies wholly beyond one side or end of ``hull``: a separating axis test."""
    along, across = hull.frame.from_image(other.frame.x, other.frame.y)
    cos = abs(math.cos(other.frame.angle - hull.frame.angle))
    sin = abs(math.sin(other.frame.angle - hull.frame.angle))
    gap_along = abs(along) - (hull.length + other.length * cos + other.beam * sin) / 2
    gap_across = abs(across) - (hull.beam + other.length * sin + other.beam * cos) / 2
    return max(gap_along, gap_across) > clearance


class Traffic(Fleet):
    """A wide swath's ships of 20 to 400 m, in true proportions. The larger a hull, the brighter is each pixel of it."""

    def _hull(self, frame: Frame, typical_length: float | None = None) -> Hull:
        rng, setting = self._rng, self._setting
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
    ends = rng.uniform(-0.46, -0.3), rng.uniform(0.36, 0.48)
    along = hull.length * np.r_[ends, rng.numpy.uniform(-0.45, 0.45, count)]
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
    if hull.is_moored or not rng.chance(0.5):
        return hull

    # A moving ship's scatterers are smeared in azimuth. Its box reaches to where each smear fades from a picture.
    reach = rng.log_uniform(1, 8)
    steps = np.arange(-4 * reach, 4 * reach)
    share = from_db(rng.uniform(-10, 3)) / (2 * reach)
    add_rays(power, points, setting.azimuth, steps, share * np.exp(-np.abs(steps) / reach))
    faintest = from_db(max(8, setting.product.white_db - 8)) * math.sqrt(math.tau) * setting.psf_sigma
    lengths = (reach * np.log(share * points[2] / faintest)).clip(0, min(3 * reach, 14))
    smears = [
        Frame(x, y, setting.azimuth).to_image(side * length, 0.0)
        for x, y, length in zip(*points[:2], lengths, strict=True)
        for side in (-1, 1)
    ]
    return hull._replace(smears=tuple(smears))
