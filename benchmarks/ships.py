"""``ships`` on real Sentinel-1 data: ``python -m benchmarks.ships FOLDER [TABLE ...]``.

It takes about 15 minutes. ``speed`` needs Linux and this repository's history, and writes 400 MB into FOLDER.
"""

import csv
import statistics
import subprocess
import sys
import warnings
from contextlib import chdir
from itertools import cycle, product
from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

import sartorch
from benchmarks.harness import data_folder, print_markdown
from benchmarks.products import run
from benchmarks.runs import trained
from sartorch.commands.allocator import keep_freed_memory
from sartorch.data import SceneSet, read_scenes
from sartorch.detect import Detector, SceneCFAR
from sartorch.experiment.scene_trial import try_detector
from sartorch.io import read_image

UNGATED = "4769b90"  # the last release whose `ships` looked at every pixel
TUNING_PASS = "54D0"
BLOCKS_A_SIDE = 10


def halves() -> dict[str, SceneSet]:
    """Every other block of ``ls_ssdd``, in the order of their names."""
    scenes = read_scenes(data_folder() / "ls_ssdd")
    tuning = sorted(scene.name for scene in scenes)[::2]
    return {
        "tuning half": scenes.where(lambda scene: scene.name in tuning),
        "other half": scenes.where(lambda scene: scene.name not in tuning),
    }


def real_scene(folder: Path) -> None:
    """By centre."""

    def row(name: str, detector: Detector, part: str, scenes: SceneSet) -> list[str]:
        metrics = try_detector(detector, scenes).metrics
        found = f"{metrics['found']} of {sum(len(scene.targets) for scene in scenes)}"
        return [name, part, found, metrics["false_alarms"], f"{metrics['recall']:.3f}", f"{metrics['f1']:.3f}"]

    whole = read_scenes(data_folder() / "ls_ssdd")
    ships = sartorch.load("ships")
    rows = [row("`ships`", ships, *part) for part in ({"all": whole} | halves()).items()]
    ships.exhaustive = True
    rows.append(row("`ships --exhaustive`", ships, "all", whole))
    print_markdown(["", "Blocks", "Found", "False alarms", "Recall", "F1"], rows)


def size_errors(detector: Detector, chips: list[dict[str, str]]) -> list[tuple[float, float]]:
    """Metres over AIS's length and width, for each chip with a detection within 15 pixels of its middle."""
    errors = []
    for chip in chips:
        file = data_folder() / "ais" / chip["path"]
        height, width = read_image(file, band=1, scale="power").shape
        middle = np.array([width / 2, height / 2])
        found = sartorch.find_targets(file, detector, scale="power", resolution=10)
        near = [each for each in found if np.hypot(*(middle - (each.x, each.y))) <= 15]
        if near:
            errors.append((near[0].length_m - float(chip["length_m"]), near[0].width_m - float(chip["width_m"])))
    return errors


def against_ais(folder: Path) -> None:
    """Mean absolute errors, for the ships whose size AIS gives."""
    with (data_folder() / "ais/chips.csv").open() as file:
        chips = [row for row in csv.DictReader(file) if float(row["length_m"]) and float(row["width_m"])]
    parts = {"all": chips, "other than the tuning pass": [row for row in chips if row["group"] != TUNING_PASS]}
    detectors = {"`ships`": sartorch.load("ships"), "`cfar`": SceneCFAR()}
    rows = []
    for (name, detector), (part, some) in product(detectors.items(), parts.items()):
        errors = size_errors(detector, some)
        rows.append([name, part, f"{len(errors)} of {len(some)}", *(f"{m:.0f}" for m in np.abs(errors).mean(0))])
    print_markdown(["", "Passes", "Found", "Length error, m", "Width error, m"], rows)


def fine_tuning(folder: Path) -> None:
    """On one half of the blocks, scored on the other."""
    rows = []
    for (name, train), (_, test) in zip(halves().items(), reversed(halves().items()), strict=True):
        root = folder / f"{name} as training"
        lines = ["image,xmin,ymin,xmax,ymax,label"]
        for split, scenes in (("train", train), ("test", test)):
            (root / split).mkdir(parents=True, exist_ok=True)
            for scene in scenes:
                (root / split / scene.file.name).write_bytes(scene.file.read_bytes())
                lines += [",".join(map(str, [f"{split}/{scene.file.name}", *box])) for box in scene.targets]
        (root / "boxes.csv").write_text("\n".join(lines))
        words = "experiment=dense", f"data.root={root}", "detector.start=ships"
        _, metrics = trained(folder, f"tuned on {name}", *words)
        rows.append([name, *(f"{metrics['start'][key]:.3f} to {metrics[key]:.3f}" for key in ("f1", "ap50"))])
    print_markdown(["Fine-tuned on the", "F1", "AP50"], rows)


def write_mosaic(path: Path) -> None:
    """An uncompressed 8-bit TIFF of 20,000 × 20,000 pixels, which repeats the blocks."""
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    blocks = [read_image(file).byte().numpy() for file in sorted((data_folder() / "ls_ssdd").glob("*.jpg"))]
    side = len(blocks[0])
    with rasterio.open(path, "w", "GTiff", BLOCKS_A_SIDE * side, BLOCKS_A_SIDE * side, 1, dtype="uint8") as file:
        for (row, column), block in zip(product(range(BLOCKS_A_SIDE), repeat=2), cycle(blocks)):
            file.write(block, 1, window=Window(column * side, row * side, side, side))


def speed(folder: Path) -> None:
    """Whole commands, in turn, three times. Python imports the sartorch of the folder that it is started in."""
    mosaic = folder / "mosaic.tif"
    if not mosaic.exists():
        write_mosaic(mosaic)
    ours = Path(sartorch.__file__).parents[1]
    release = folder / UNGATED
    release.mkdir(exist_ok=True)
    archive = subprocess.run(["git", "-C", ours, "archive", UNGATED], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-xC", release], input=archive, check=True)
    detect = "-m", "sartorch", "detect", "ships", mosaic, "-o", folder / "ships.csv"
    commands = {
        "`detect ships`": (ours, detect),
        "with `--exhaustive`": (ours, (*detect, "--exhaustive")),
        f"`detect ships` of {UNGATED}": (release, detect),
        "reading the file with rasterio": (ours, ("-c", f"import rasterio; rasterio.open({str(mosaic)!r}).read()")),
        "importing sartorch": (ours, ("-c", "import rasterio, sartorch.finding")),
    }
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _, (name, (place, words)) in product(range(3), commands.items()):
        with chdir(place):
            runs[name].append(run(*words))
    rows = []
    for name, own in runs.items():
        ratios = sorted(seconds / base for (seconds, _), (base, _) in zip(own, runs["`detect ships`"], strict=True))
        seconds, gigabytes = map(statistics.median, zip(*own, strict=True))
        rows.append([name, f"{seconds:.1f}", "{1:.2f} ({0:.2f} to {2:.2f})".format(*ratios), f"{gigabytes:.2f}"])
    print_markdown(["", "Seconds", "Over the first row's", "Peak GB"], rows)


TABLES = {table.__name__: table for table in (real_scene, against_ais, fine_tuning, speed)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TABLES):
        sys.exit(f"Give a folder for the files, and any of {', '.join(TABLES)}.")
    keep_freed_memory()
    place = Path(sys.argv[1]).resolve()
    place.mkdir(parents=True, exist_ok=True)
    for table_name in sys.argv[2:] or TABLES:
        TABLES[table_name](place)
