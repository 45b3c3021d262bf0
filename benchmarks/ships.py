"""``ships`` on real Sentinel-1 data: ``python -m benchmarks.ships FOLDER [TABLE ...]``."""

import csv
import sys
from itertools import product
from pathlib import Path

import numpy as np

import sartorch
from benchmarks.harness import data_folder, print_markdown
from benchmarks.runs import trained
from sartorch.data import SceneSet, read_scenes
from sartorch.detect import Detector, SceneCFAR
from sartorch.experiment.scenes import try_detector
from sartorch.io import read_image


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
        near = [each for each in found.itertuples() if np.hypot(*(middle - (each.x, each.y))) <= 15]
        if near:
            errors.append((near[0].length_m - float(chip["length_m"]), near[0].width_m - float(chip["width_m"])))
    return errors


def against_ais(folder: Path) -> None:
    """Mean absolute errors and biases, for the ships whose size AIS gives."""
    with (data_folder() / "ais/chips.csv").open() as file:
        chips = [row for row in csv.DictReader(file) if float(row["length_m"]) and float(row["width_m"])]
    parts = {"all": chips}
    for chip in chips:
        parts.setdefault(chip["group"], []).append(chip)
    detectors = {"`ships`": sartorch.load("ships"), "`cfar`": SceneCFAR()}
    rows = []
    for (name, detector), (part, some) in product(detectors.items(), parts.items()):
        errors = size_errors(detector, some)
        metres = [*np.abs(errors).mean(0), *np.mean(errors, 0)]
        rows.append([name, part, f"{len(errors)} of {len(some)}", *(f"{each:.1f}" for each in metres)])
    print_markdown(["", "Passes", "Found", "Length error, m", "Width error", "Length bias", "Width bias"], rows)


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
                lines += [
                    ",".join(map(str, [f"{split}/{scene.file.name}", *box, name]))
                    for box, name in zip(scene.targets.boxes.tolist(), scene.targets.names, strict=True)
                ]
        (root / "boxes.csv").write_text("\n".join(lines))
        words = "experiment=dense", f"data.root={root}", "detector.start=ships"
        _, metrics = trained(folder, f"tuned on {name}", *words)
        rows.append([name, *(f"{metrics['start'][key]:.3f} to {metrics[key]:.3f}" for key in ("f1", "ap50"))])
    print_markdown(["Fine-tuned on the", "F1", "AP50"], rows)


TABLES = {table.__name__: table for table in (real_scene, against_ais, fine_tuning)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TABLES):
        sys.exit(f"Give a folder for the files, and any of {', '.join(TABLES)}.")
    place = Path(sys.argv[1]).resolve()
    place.mkdir(parents=True, exist_ok=True)
    for table_name in sys.argv[2:] or TABLES:
        TABLES[table_name](place)
