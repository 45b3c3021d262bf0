"""Land and what covers it: coasts, rivers and islets; hills and fields; and towns."""

import numpy as np
from PIL import Image, ImageDraw

from sartorch.simulate.maritime.grids import Array, Frame, Mask, Range, Rng, centres, from_db
from sartorch.simulate.maritime.setting import Setting

_FINEST_TERRAIN = 3  # pixels: the smallest scale of coasts and hills
_BUILDING_SIGMA_DB = 4


class Ground:
    """Where land is, and how bright.

    Attributes:
        level_db: Ordinary land's power over the sea. All other decibels here are over this.
        berths: Where ships can moor: a frame along a quay with the water across, and the length of quay from there.
        glints: The ``x, y`` and decibels of point scatterers that are strong enough to have sidelobes.
    """

    def __init__(self, is_land: Mask, backscatter_db: Array, level_db: float) -> None:
        self.size = len(is_land)
        self.level_db = level_db
        self.berths: list[tuple[Frame, float]] = []
        self.glints: list[tuple[float, float, float]] = []
        # Copied, because Pillow would share the arrays' memory and refuse to draw on it.
        self._land = Image.fromarray(is_land.astype(np.uint8)).copy()
        self._backscatter = Image.fromarray(backscatter_db.astype(np.float32)).copy()
        self._land_pen = ImageDraw.Draw(self._land)
        self._backscatter_pen = ImageDraw.Draw(self._backscatter)

    def is_land(self) -> Mask:
        """Return a mask of the land."""
        return np.asarray(self._land) > 0

    def backscatter_db(self) -> Array:
        """Return each pixel's decibels over ordinary land."""
        return np.asarray(self._backscatter)

    def paint(self, frame: Frame, along: Range, across: Range, decibels: float) -> None:
        """Set a rectangle's brightness, which shows only where there is land."""
        self._backscatter_pen.polygon(frame.rectangle(along, across), fill=decibels)

    def ring(self, x: float, y: float, radius: float, inner_db: float, rim_db: float) -> None:
        """Paint a disc with a rim."""
        self._backscatter_pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill=inner_db, outline=rim_db)

    def set_land(self, frame: Frame, along: Range, across: Range, is_land: bool) -> None:
        """Make a rectangle land or water."""
        self._land_pen.polygon(frame.rectangle(along, across), fill=int(is_land))

    def build(self, frame: Frame, along: Range, across: Range, decibels: float) -> None:
        """Make a rectangle land of this brightness."""
        self.set_land(frame, along, across, True)
        self.paint(frame, along, across, decibels)


def natural_ground(rng: Rng, setting: Setting, layout: str) -> Ground:
    """Draw land with its islets and fields. The ``layout`` is ``coast``, ``river``, ``islands`` or ``inland``."""
    is_land = _coast(rng, setting, layout)
    if rng.chance(0.45):
        for _ in range(rng.count(rng.uniform(1, 9), setting.size * setting.zoom)):
            _add_islet(rng, is_land)
    cover_db = _land_cover_db(rng, is_land)
    is_dark = rng.chance(0.04)  # as beside a stormy sea
    level_db = rng.uniform(-7, -1) if is_dark else max(setting.product.white_db - rng.uniform(1.5, 11), 2.5)
    ground = Ground(is_land, cover_db, level_db)
    if rng.chance(0.45):  # fields
        bearing = rng.angle()
        for _ in range(rng.count(90, ground.size)):
            corner = rng.frame(ground.size)._replace(angle=bearing + rng.normal(0.1))
            ground.paint(corner, (0, rng.log_uniform(6, 60)), (0, rng.log_uniform(6, 60)), decibels=rng.normal(3.5))
    return ground


def land_power(rng: Rng, ground: Ground) -> Array:
    """Return each pixel's power if it is land. Fine texture comes last, so that it breaks up buildings too."""
    stretch = rng.log_uniform(0.5, 2.5)
    sigma_db = rng.uniform(1, 7.5)
    roughness = sigma_db * rng.field(ground.size, scale=rng.log_uniform(1.3, 3.8), stretch=stretch)
    bias_db = 0.05 * sigma_db**2  # what roughness adds to the mean amplitude
    return from_db(ground.level_db - bias_db + ground.backscatter_db() + roughness)


def _coast(rng: Rng, setting: Setting, layout: str) -> Mask:
    size = setting.size
    if layout == "inland":
        return np.ones((size, size), bool)
    final_scale = rng.uniform(40, 160) if layout == "islands" else rng.uniform(180, 500)
    scale = final_scale / setting.zoom
    height = rng.fractal(size, (_FINEST_TERRAIN, scale), persistence=rng.uniform(0.28, 0.55))
    if layout == "islands":
        return _highest(height, share=rng.uniform(0.02, 0.2))
    inland, _ = rng.frame(size).from_image(*centres(size))
    if layout == "coast":
        slope = rng.uniform(1, 4)  # how strongly land keeps to one side
        return _highest(height + slope * inland / scale, share=rng.uniform(0.12, 0.6))
    river_width = rng.uniform(0.8, 4) * setting.ship_length
    water_share = np.clip(river_width / size, 0.14, 0.55)
    meander = rng.log_uniform(0.02, 0.15)  # a canal has almost none
    return _highest(np.abs(inland / size + meander * height), share=1 - water_share)


def _highest(height: Array, share: float) -> Mask:
    return height > np.quantile(height[::4, ::4], 1 - share)  # a sample is enough


def _add_islet(rng: Rng, is_land: Mask) -> None:
    """Add a ragged islet, often with rocks around it."""
    reach = 1.8  # radii
    radius = min(rng.log_uniform(2, 24), len(is_land) / (4 * reach))
    side = round(2 * reach * radius)
    x, y = centres(side)
    distance = np.hypot(x - side / 2, y - side / 2) / radius
    ragged = rng.uniform(0.4, 0.9) * rng.fractal(side, (1.5, radius), persistence=0.7)
    top, left = rng.numpy.integers(len(is_land) - side, size=2)
    is_land[top : top + side, left : left + side] |= (distance + ragged < 1) & (distance < reach)


def _land_cover_db(rng: Rng, is_land: Mask) -> Array:
    size = len(is_land)
    decibels = rng.uniform(1, 4) * rng.fractal(size, scales=(4, 90), persistence=rng.uniform(0.6, 1.0))
    if rng.chance(0.45):  # hills: slopes that face the radar are bright, and those behind a ridge are dark
        height = np.abs(rng.fractal(size, (_FINEST_TERRAIN, rng.uniform(20, 90)), persistence=0.42))
        slope = np.gradient(height, axis=rng.integer(0, 1))
        decibels += rng.sign() * rng.uniform(2, 5) * (slope / slope.std()).clip(-2.5, 2.5)
    if rng.chance(0.5):  # winding roads, streams and embankments
        scale = rng.uniform(40, 160)
        on_track = np.abs(rng.field(size, scale)) < rng.uniform(0.8, 3) / scale
        decibels[on_track] += rng.uniform(-14, 8)
    if rng.chance(0.45):
        faces_water = ~np.roll(is_land, (rng.integer(-3, 3), rng.integer(-3, 3)), axis=(0, 1))
        decibels[faces_water] += rng.uniform(2, 8)
    return decibels


def add_towns(rng: Rng, ground: Ground, ship_length: float) -> None:
    """Build districts, roads and strong scatterers on the land."""
    for _ in range(rng.count(rng.uniform(2, 14), ground.size)):
        extent = (rng.uniform(30, 190), rng.uniform(30, 190))
        add_district(rng, ground, rng.frame(ground.size), extent, ship_length)
    for _ in range(rng.count(5, ground.size)):  # roads
        length = rng.uniform(80, 500)
        ground.paint(rng.frame(ground.size), (0, length), (0, rng.log_uniform(0.3, 4)), decibels=rng.uniform(-12, 8))
    rows, columns = rng.pixels(rng.log_uniform(8, 700), ground.size)
    decibels = 10 + rng.numpy.exponential(4.5, len(rows))
    on_land = ground.is_land()[rows, columns]
    ground.glints += zip(columns[on_land], rows[on_land], decibels[on_land], strict=True)


def add_district(rng: Rng, ground: Ground, corner: Frame, extent: Range, ship_length: float) -> None:
    """Build over a rectangle that reaches ``extent`` along and across from its ``corner``."""
    length, depth = extent
    pitch = max(rng.log_uniform(0.08, 0.45) * ship_length, 4)  # between streets
    decibels = rng.uniform(1, 10)
    ground.paint(corner, (0, length), (0, depth), decibels=rng.uniform(-7, 3))  # the streets
    use = rng.choice({"blocks": 0.55, "rows": 0.33, "tanks": 0.12})
    if use == "rows":
        width = pitch * rng.uniform(0.15, 0.5)
        for row in range(int(depth / pitch)):
            along = (length * rng.uniform(0, 0.3), length * (1 - rng.uniform(0, 0.3)))
            ground.paint(corner.moved(0, row * pitch), along, (0, width), decibels + rng.normal(_BUILDING_SIGMA_DB))
        return
    pitch = max(pitch, (length * depth) ** 0.5 / 11)  # about 11 lots a side at most, which bounds the time
    is_built = rng.numpy.random([int(side / pitch) for side in extent]) < rng.uniform(0.5, 0.95)
    lots = [corner.moved(row * pitch, column * pitch) for row, column in np.argwhere(is_built).tolist()]
    if use == "blocks":
        has_walls = rng.chance(0.4)  # only two walls of each building are bright
        for lot in lots:
            sides = (0, pitch * rng.uniform(0.3, 0.85)), (0, pitch * rng.uniform(0.3, 0.85))
            ground.paint(lot, *sides, decibels + rng.normal(_BUILDING_SIGMA_DB))
            if has_walls:
                ground.paint(lot.moved(1.5, 1.5), *sides, decibels=-3)  # the roof
        return
    for lot in lots:
        ground.ring(lot.x, lot.y, radius=0.36 * pitch, inner_db=rng.normal(_BUILDING_SIGMA_DB), rim_db=decibels)
