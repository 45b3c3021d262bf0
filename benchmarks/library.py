"""A library of chips, and scenes with no boxes: ``python -m benchmarks.library FOLDER [PROTOCOL...]``.

The training scenes are copied without their boxes, and the test scenes with them. Each run is kept in FOLDER, and is
not made again.
"""

import csv
import random
import shutil
import sys
from pathlib import Path

from PIL import Image

from benchmarks.harness import data_folder, print_markdown
from benchmarks.runs import trained
from benchmarks.system import library
from sartorch.data import SceneSet, read_scenes
from sartorch.io.labels.shapes import CORNERS

#: The data set, and how many chips; None is all of MSTAR's at 17°.
PROTOCOLS = {"all": ("scenes", None), "150": ("scenes", 150), "20": ("scenes", 20), "ships": ("ssdd", 200)}


def without_training_boxes(scenes: SceneSet, root: Path) -> Path:
    """Copy the training scenes, and the test scenes with their boxes. Of SSDD's, those are the offshore ones."""
    if not root.exists():
        rows = [["image", *CORNERS, "label"]]
        for scene in scenes.where(lambda scene: "inshore" not in scene.subsets):
            (root / scene.split).mkdir(parents=True, exist_ok=True)
            shutil.copyfile(scene.file, root / scene.split / scene.file.name)
            if scene.split == "test":
                pairs = zip(scene.boxes.tolist(), scene.targets.names, strict=True)
                rows += [[scene.file.name, *box, name] for box, name in pairs]
        with (root / "test/boxes.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return root


def vehicle_chips(folder: Path, count: int | None) -> Path:
    """MSTAR's chips at 17° or, drawn at random, ``count`` of them with as many of each class."""
    whole = library(folder, "resized")
    root = folder / f"chips {count}"
    if count and not root.exists():
        with (whole / "chips.csv").open() as file:
            rows = list(csv.DictReader(file))
        classes = sorted({row["label"] for row in rows})
        rng = random.Random(0)
        for label in classes:
            (root / label).mkdir(parents=True)
            for row in rng.sample([row for row in rows if row["label"] == label], count // len(classes)):
                shutil.copyfile(whole / row["path"], root / label / row["path"])
    return root if count else whole


def ship_chips(folder: Path, scenes: SceneSet, count: int) -> Path:
    """Cut ships drawn at random from the training images, each in a square twice its length, of 32 pixels at least."""
    root = folder / "chips of ships"
    if not root.exists():
        (root / "ship").mkdir(parents=True)
        ships = [(scene, box) for scene in scenes if scene.split == "train" for box in scene.boxes.tolist()]
        for index, (scene, (left, top, right, bottom)) in enumerate(random.Random(0).sample(ships, count)):
            x, y, half = (left + right) / 2, (top + bottom) / 2, max(right - left, bottom - top, 16)
            with Image.open(scene.file) as image:
                window = max(0, x - half), max(0, y - half), min(image.width, x + half), min(image.height, y + half)
                image.convert("L").crop(window).save(root / f"ship/{index}.png")
    return root


def row(folder: Path, name: str) -> list[str]:
    data, count = PROTOCOLS[name]
    scenes = read_scenes(data_folder() / data)
    root = without_training_boxes(scenes, folder / data)
    chips = ship_chips(folder, scenes, count) if data == "ssdd" else vehicle_chips(folder, count)
    _, metrics = trained(folder, f"run {name}", "experiment=atr", f"data.root={root}", f"data.chips={chips}")
    figures = [f"{metrics[key]:.3f}" if key in metrics else "" for key in ("f1", "precision", "recall", "named_f1")]
    return [f"`{data}`", str(metrics["n_chips"]), str(metrics["n_targets"]), *figures]


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PROTOCOLS):
        sys.exit(f"Give a folder for the runs, and any of the protocols {', '.join(PROTOCOLS)}.")
    header = ["Scenes", "Chips", "Test targets", "F1", "Precision", "Recall", "Named F1"]
    print_markdown(header, [row(Path(sys.argv[1]), name) for name in sys.argv[2:] or PROTOCOLS])
