"""Whole commands on full-size products with simulated pixels: ``python -m benchmarks.products FOLDER [NAME ...]``.

It builds about 3 GB of files in FOLDER, once. It needs Linux, and the extra ``land``.
"""

import json
import sys
import warnings
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio

from benchmarks.harness import data_folder, median_and_range, print_markdown
from benchmarks.orbit import Orbit, on_ellipsoid
from benchmarks.processes import TURNS, run
from sartorch.io.scene import Scene
from sartorch.survey.masks import Mask

SHIPS = 100
BUILDINGS = 300
CLEARANCE = 0.01  # degrees between each and the coast
SEA_COUNTS = {"vv": 75, "vh": 35}  # about -18 and -25 dB
LAND_GAIN = 2.5
LOOKS = 4.4
STRIP = 1024
PIXEL_METRES = 10


def planted(template: Path) -> dict[str, list[list[float]]]:
    """The x, y, longitude and latitude of each ship and building: by the orbit, and by roaring-landmask's own test."""
    from roaring_landmask import RoaringLandmask

    land = RoaringLandmask.new()
    orbit = Orbit(next(template.glob("annotation/*.xml")))
    with Scene([template]) as scene:
        height, width = scene.shape
    rng = np.random.default_rng(0)
    steps = CLEARANCE * np.array([(east, north) for east in (-1, 0, 1) for north in (-1, 0, 1)])
    places: dict[str, list[list[float]]] = {"ships": [], "buildings": []}
    while len(places["ships"]) < SHIPS or len(places["buildings"]) < BUILDINGS:
        x, y = rng.integers(64, [width - 64, height - 64]).tolist()
        place = orbit.locate(x, y)
        on_land = {land.contains(*point) for point in place + steps}
        kind, wanted = ("buildings", BUILDINGS) if True in on_land else ("ships", SHIPS)
        if len(on_land) == 1 and len(places[kind]) < wanted:
            places[kind].append([x, y, *place])
    return places


def draw_hull(counts: np.ndarray, x: int, y: int, rng: np.random.Generator) -> None:
    """A speckled bar of 60 to 300 m, 18 to 30 dB over what it stands on, centred on the corner of a pixel."""
    reach = 24
    down, right = np.mgrid[-reach:reach, -reach:reach] + 0.5
    angle = rng.uniform(0, np.pi)
    length = rng.uniform(6, 30)
    along = right * np.cos(angle) + down * np.sin(angle)
    athwart = down * np.cos(angle) - right * np.sin(angle)
    inside = (np.abs(along) < length / 2) & (np.abs(athwart) < max(1.2, length / 12))
    patch = counts[y - reach : y + reach, x - reach : x + reach]
    patch[inside] = patch[inside] * 10 ** (rng.uniform(18, 30) / 20)


def write_image(path: Path, template: Path, level: float, places: dict[str, list[list[float]]]) -> None:
    rng = np.random.default_rng(level)
    with Scene([template], sea_level=True) as scene, ExitStack() as opened:
        height, width = scene.shape
        land = Mask(Path("land"), 0, opened).over(scene)
    speckle = level * np.sqrt(rng.gamma(LOOKS, 1 / LOOKS, (STRIP, width))).astype(np.float32)
    counts = np.empty((height, width), np.uint16)
    for top in range(0, height, STRIP):
        on_land = land[top : top + STRIP, :].numpy()
        strip = np.roll(speckle[: len(on_land)], rng.integers(width), 1)
        counts[top : top + STRIP] = np.where(on_land, LAND_GAIN * strip, strip)
    hulls = np.random.default_rng(1)  # the same in both polarisations
    for x, y, *_ in places["ships"] + places["buildings"]:
        draw_hull(counts, x, y, hulls)
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype="uint16") as file:
        file.write(counts, 1)


def build(folder: Path) -> None:
    """A deflated dual-polarisation zip with the sample product's metadata, and its VV image as a GeoTIFF."""
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    [template] = (data_folder() / "products").glob("*.SAFE")
    places = planted(template)
    with zipfile.ZipFile(folder / "product.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(template / "manifest.safe", f"{template.name}/manifest.safe")
        for polarisation, level in SEA_COUNTS.items():
            image = folder / f"{polarisation}.tif"
            write_image(image, template, level, places)
            for file in [*template.rglob("*.xml"), *template.rglob("*.tiff")]:
                name = str(file.relative_to(template.parent)).replace("-vv-", f"-{polarisation}-")
                archive.write(file if file.suffix == ".xml" else image, name)
    (folder / "vh.tif").unlink()
    with rasterio.open(folder / "vv.tif", "r+") as file:
        file.crs = "EPSG:32633"
        file.transform = rasterio.Affine(10, 0, 250_000, 0, -10, 4_740_000)
    (folder / "planted.json").write_text(json.dumps(places))


def judged(output: Path, places: dict[str, list[list[float]]]) -> str:
    """Ships are matched by their pixels. Their places on the earth are then compared with the orbit's."""
    about, _, _, columns = pyogrio.raw.read(output)
    table = dict(zip(about["fields"], columns, strict=True))
    found = np.stack([table["x"], table["y"]], 1)
    ships, buildings = (
        PIXEL_METRES * np.linalg.norm(np.array(places[kind])[:, None, :2] - found, axis=2)
        for kind in ("ships", "buildings")
    )
    on_earth = [
        np.linalg.norm(on_ellipsoid(lon, lat) - on_ellipsoid(table["lon"][best], table["lat"][best]))
        for (_, _, lon, lat), best in zip(places["ships"], ships.argmin(1), strict=True)
    ]
    same = 300  # metres
    return (
        f"{((ships < same).sum(1) == 1).sum()} of {len(ships)} ships once, {(ships.min(0) >= same).sum()} others, "
        f"{(buildings.min(1) < same).sum()} buildings. Median and worst distance: {np.median(ships.min(1)):.0f} and "
        f"{ships.min(1).max():.0f} m in the image, {np.median(on_earth):.0f} and {max(on_earth):.0f} m by the orbit"
    )


def write_area(scene_file: Path, folder: Path) -> Path:
    """A hundredth of the scene, around the ship that is nearest to its middle."""
    with Scene([scene_file], scale=None, sea_level=True) as scene:
        size = np.array(scene.shape[::-1])
        ships = np.array(json.loads((folder / "planted.json").read_text())["ships"])[:, :2]
        middle = ships[np.linalg.norm(ships - size / 2, axis=1).argmin()].clip(size / 20, size - size / 20)
        corners = middle + size / 20 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
        ring = np.stack(scene.locate(*corners.T), 1).tolist()
    (folder / "area.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return folder / "area.geojson"


def row(name: str, folder: Path, import_seconds: float) -> list[str]:
    words = COMMANDS[name].split()
    is_zip = "product.zip" in words
    output = folder / f"{name}.gpkg"
    words = [folder / word if (folder / word).is_file() else word for word in words]
    area = write_area(folder / ("product.zip" if is_zip else "vv.tif"), folder)
    turns = []
    for _ in range(TURNS):
        seconds, gigabytes = run("-m", "sartorch", *words, "-o", output)
        area_seconds, _ = run("-m", "sartorch", *words, "--aoi", area, "-o", folder / "area.gpkg")
        turns.append((seconds, gigabytes, (area_seconds - import_seconds) / (seconds - import_seconds)))
    times, peaks, shares = zip(*turns, strict=True)
    result = judged(output, json.loads((folder / "planted.json").read_text())) if is_zip else ""
    return [f"`{COMMANDS[name]}`", median_and_range(times, 0), f"{max(peaks):.2f}", median_and_range(shares), result]


COMMANDS = {
    "ships_zip": "detect ships product.zip --mask land",
    "cfar_zip": "cfar product.zip --mask land",
    "ships_unmasked": "detect ships product.zip --sea-level",
    "ships_tiff": "detect ships vv.tif",
    "cfar_tiff": "cfar vv.tif",
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(COMMANDS):
        sys.exit(f"Give a folder for the files, and any of {', '.join(COMMANDS)}.")
    place = Path(sys.argv[1])
    place.mkdir(parents=True, exist_ok=True)
    if not (place / "planted.json").exists():  # in a process of its own, which takes 4 GB
        run("-c", f"import pathlib, benchmarks.products as p; p.build(pathlib.Path({str(place)!r}))")
    imports, import_gigabytes = min(run("-c", "import rasterio, sartorch.finding") for _ in range(2))
    print(f"The imports take {imports:.1f} s and {import_gigabytes:.2f} GB.")
    rows = (row(name, place, imports) for name in sys.argv[2:] or COMMANDS)
    print_markdown(["", "Seconds", "Peak GB", "Share of that time for a hundredth", "Found"], rows)
