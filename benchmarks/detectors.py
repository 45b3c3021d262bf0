"""The scene detectors by centre and by IoU: ``python -m benchmarks.detectors FOLDER [TABLE ...]``.

Training takes about four hours in all on one core. Each run is kept in FOLDER, and is not made again.
"""

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

import sartorch
from benchmarks.harness import data_folder, print_markdown, seconds
from benchmarks.runs import trained
from sartorch.core.runtime.devices import permutation
from sartorch.data import SceneSet, read_scenes, simulate_ships
from sartorch.detect import Detector, Prescreener
from sartorch.detect.boxes.geometry import iou, min_area_rectangle
from sartorch.experiment.scenes import try_detector
from sartorch.io import read_image
from sartorch.io.labels.json_labels import read_coco

TRAINED = ("two_stage", "detector", "dense")
SHIP_COLUMNS = ("AP50", "AP", "AP50 inshore", "F1", "F1 offshore", "F1 inshore", "HRSID AP50", "HRSID F1")
FEW = 20  # images to fine-tune on
LONG_ENOUGH = 30  # pixels, for a ship's oriented box to be judged


def on_set(folder: Path, experiment: str, name: str) -> tuple[Detector, dict[str, Any]]:
    return trained(folder, f"{experiment}_{name}", f"experiment={experiment}", f"data.root={data_folder() / name}")


def test_part(name: str) -> SceneSet:
    """Return a data set's test scenes, or all if it has no split."""
    return read_scenes(data_folder() / name).where(lambda scene: scene.split != "train")


def cells(*figures: float) -> list[str]:
    return [f"{figure:.3f}" for figure in figures]


def ship_figures(detector: Detector) -> list[float]:
    """Return the figures of ``SHIP_COLUMNS``: on SSDD's test images and, with no further training, on HRSID's."""
    own = try_detector(detector, test_part("ssdd")).metrics
    other = try_detector(detector, test_part("hrsid")).metrics
    inshore = own["subsets"]["inshore"]
    by_overlap = [own["ap50"], own["ap"], inshore["ap50"]]
    by_centre = [own["f1"], own["subsets"]["offshore"]["f1"], inshore["f1"]]
    return [*by_overlap, *by_centre, other["ap50"], other["f1"]]


def ship_rows(folder: Path) -> Iterator[list[str]]:
    """Yield each detector's training time and figures. Plain ``dense`` has the median and range of several seeds."""

    def dense(run: str, *words: str) -> tuple[Detector, dict[str, Any]]:
        return trained(folder, f"{run}_ssdd", "experiment=dense", f"data.root={data_folder() / 'ssdd'}", *words)

    def measured(detector: Detector, metrics: dict[str, Any]) -> list[float]:
        return [metrics["fit_seconds"] / 60, *ship_figures(detector)]

    def row(title: str, minutes: float, *figures: float) -> list[str]:
        return [title, f"{minutes:.1f} min" if minutes else "none", *cells(*figures)]

    yield row("`cfar`", 0, *ship_figures(Prescreener()))
    yield row("`ships`", 0, *ship_figures(sartorch.load("ships")))
    for experiment in ("two_stage", "detector"):
        yield row(f"`{experiment}`", *measured(*on_set(folder, experiment, "ssdd")))

    seeds = [dense("dense"), *(dense(f"seed{seed}", f"seed={seed}") for seed in (1, 2))]
    columns = list(zip(*(measured(*run) for run in seeds), strict=True))
    yield row("`dense`", *map(statistics.median, columns))
    yield row("its range", *(max(column) - min(column) for column in columns))

    yield row("`dense`, 200 epochs", *measured(*dense("longer", "trainer.max_epochs=200")))
    yield row("`dense` from `ships`", *measured(*dense("tuned", "detector.start=ships", "trainer.max_epochs=40")))
    detector, metrics = dense("backbone", "detector.backbone=resnet18.a1_in1k")
    yield row("`dense` with ResNet-18", *measured(detector, metrics))
    detector.views = 1
    yield row("the same, `detector.views=1`", *measured(detector, metrics))


def ships(folder: Path) -> None:
    """Print the figures of detectors that are trained on SSDD, and of those that need no training."""
    print_markdown(["", "Training", *SHIP_COLUMNS], ship_rows(folder))


def vehicles(folder: Path) -> None:
    """Print the trained detectors' figures on the vehicles of the data set ``scenes``."""
    runs = ((experiment, on_set(folder, experiment, "scenes")[1]) for experiment in TRAINED)
    print_markdown(["", "AP50", "AP", "F1"], ([f"`{name}`", *cells(m["ap50"], m["ap"], m["f1"])] for name, m in runs))


def outlines(folder: Path) -> None:
    """Print the errors of oriented boxes against SSDD's polygons, for the longer ships that are found."""
    polygons = read_coco(data_folder() / "ssdd_outlines/test.json")
    scenes = test_part("ssdd")

    def row(name: str, detector: Detector) -> list[str]:
        errors = []
        for scene in scenes:
            with scenes.open(scene) as image:
                found = detector.find(image)
            labels = polygons[scene.file.name].labels
            for box, polygon in zip(labels.boxes.float(), labels.polygons, strict=True) if len(found) else []:
                length, width, radians = min_area_rectangle(polygon)
                best_iou, best = iou(found.boxes, box).max(0)
                if length > LONG_ENOUGH and best_iou >= 0.5:
                    turn = (found.headings[best] - 90 - torch.tensor(radians).rad2deg() + 90) % 180 - 90
                    sizes = found.lengths[best] / length - 1, found.widths[best] / width - 1
                    errors.append([turn, *sizes])
        heading, length, width = torch.tensor(errors).abs().median(0).values.tolist()
        return [name, str(len(errors)), f"{heading:.1f}°", f"{length:.1%}", f"{width:.1%}"]

    detectors = {
        "`dense`, measured from the pixels": on_set(folder, "dense", "ssdd")[0],
        "`ships`": sartorch.load("ships"),
        "`detector`": on_set(folder, "detector", "ssdd")[0],
    }
    print_markdown(["", "Ships", "Heading", "Length", "Width"], (row(*each) for each in detectors.items()))


def fine_tuning(folder: Path) -> None:
    """Print the figures after training on a few of SSDD's images, from nothing and from ``ships``."""
    root = folder / "few_images"
    scenes = read_scenes(data_folder() / "ssdd")
    train = [scene for scene in scenes if scene.split == "train"]
    chosen = [train[index] for index in permutation(len(train), 0)[:FEW].tolist()]
    lines = ["image,xmin,ymin,xmax,ymax,label"]
    for scene in chosen + [scene for scene in scenes if scene.split == "test"]:
        copy = root / scene.split / scene.file.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(scene.file.read_bytes())
        for box, name in zip(scene.targets.boxes.tolist(), scene.targets.names, strict=True):
            lines.append(",".join(map(str, [f"{scene.split}/{copy.name}", *box, name])))
    (root / "boxes.csv").write_text("\n".join(lines))

    def row(title: str, start: str) -> list[str]:
        _, metrics = trained(folder, f"few_{start}", "experiment=dense", f"data.root={root}", f"detector.start={start}")
        return [title, *cells(metrics["ap50"], metrics["ap"], metrics["f1"])]

    starts = {"from nothing": "null", "from `ships`": "ships"}
    print_markdown(["", "AP50", "AP", "F1"], (row(*each) for each in starts.items()))


def empty_sea(folder: Path) -> None:
    """Print the false alarms of ``ships`` on simulated sea, with a seed that it was not trained on."""
    detector = sartorch.load("ships")
    scenes = simulate_ships(400, seed=1, ships=False, land=False)
    alarms = sum(len(detector.search(scene.image).boxes) for scene in scenes)
    print(f"\n{alarms} false alarms in {sum(scene.image.numel() for scene in scenes) / 1e6:.0f} Mpx of empty sea.")


def speed(folder: Path) -> None:
    """Print the speed of ``detector`` and ``dense``, run in turn in float32 on images that are in memory."""

    def search(detector: Detector, images: list[torch.Tensor]) -> None:
        for image in images:
            detector.search(image)

    def row(name: str, trained_on: str) -> list[str]:
        images = [read_image(scene.file) for scene in test_part(name)]
        pair = [partial(search, on_set(folder, kind, trained_on)[0], images) for kind in ("detector", "dense")]
        times = [[seconds(work) for work in pair] for _ in range(3)]
        megapixels = sum(image.numel() for image in images) / 1e6
        rates = [f"{megapixels / statistics.median(each):.1f}" for each in zip(*times, strict=True)]
        return [name, *rates, f"{statistics.median(slow / fast for slow, fast in times):.1f}×"]

    sets = {"ssdd": "ssdd", "hrsid": "ssdd", "scenes": "scenes"}
    print_markdown(["", "`detector`, Mpx/s", "`dense`, Mpx/s", "Ratio"], (row(*each) for each in sets.items()))


TABLES = {table.__name__: table for table in (ships, vehicles, outlines, fine_tuning, empty_sea, speed)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TABLES):
        sys.exit(f"Give a folder for the runs, and any of {', '.join(TABLES)}.")
    for table_name in sys.argv[2:] or TABLES:
        TABLES[table_name](Path(sys.argv[1]))
