"""Time and memory at ten times the usual size, on simulated data: ``python -m benchmarks.scale [NAME ...]``."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import sartorch
from benchmarks.harness import peak_memory, print_markdown
from benchmarks.runs import train
from sartorch import Pipeline
from sartorch.classify import LDA, Recognizer
from sartorch.core.runtime.devices import generator
from sartorch.data import read_scenes, simulate_chips, simulate_scenes
from sartorch.detect import Instances
from sartorch.detect.boxes.geometry import min_area_rectangle
from sartorch.detect.evaluation import average_precision, match
from sartorch.experiment.metrics import clock
from sartorch.features import Cepstrum, KernelPCA, TwoStagePCA, Volterra
from sartorch.io import open_image
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.table import has_labels
from sartorch.preprocess import CenterCrop, MedianFilter, UnitNorm
from sartorch.survey.ghosts import _in_pairs
from sartorch.survey.scene_files import scene_files

Job = tuple[str, Callable[[], Any]]
SENTINEL = (16_685, 25_788)


def chips() -> Iterator[Job]:
    """30,000 8-bit chips: 1500 simulated ones, each at twenty offsets."""
    base = simulate_chips(125)
    x = (60 * torch.stack(base.images)).clamp(0, 255).byte()
    x, y = torch.cat([x.roll((k // 5 - 2, k % 5 - 2), (1, 2)) for k in range(20)]), base.labels * 20
    kernel = Pipeline(CenterCrop(64), UnitNorm(), KernelPCA(Volterra(), n_components=200), LDA())
    yield "`recognizer`, fit, 30,000 × 128²", lambda: Recognizer().fit(x, y)
    yield "kernel PCA with landmarks and LDA, fit, 30,000 × 64²", lambda: kernel.fit(x, y)
    yield "two-stage 2DPCA, fit, 30,000 × 128²", lambda: TwoStagePCA(energy=0.95).fit(x)
    yield "median and cepstrum, 30,000 × 128²", lambda: Pipeline(MedianFilter(), Cepstrum())(x)


def scenes() -> Iterator[Job]:
    """A 16-bit GeoTIFF of Sentinel-1's size and one of a quarter of that, tiled from a simulated scene."""
    import rasterio

    patch = (300 * simulate_scenes(1, size=1024, seed=1).scenes[0].image).numpy().astype(np.uint16)
    detector = train("experiment=detector", "trainer.min_steps=300", "trainer.max_epochs=1")["model"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scene.tif"
        for height, width in ((SENTINEL[0] // 2, SENTINEL[1] // 2), SENTINEL):
            band = np.tile(patch, (1, width // 1024 + 1))[:, :width]
            with rasterio.open(path, "w", driver="GTiff", height=height, width=width, count=1, dtype="uint16") as file:
                for top in range(0, height, 1024):
                    rows = min(1024, height - top)
                    file.write(band[:rows], 1, window=((top, top + rows), (0, width)))
            yield f"`detector`, {height:,} × {width:,}", lambda: detector.search(open_image(path))


def files() -> Iterator[Job]:
    """What would take minutes if its time grew with the square of its size."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        namesakes = [folder / f"site{index}/images/scene.png" for index in range(15_000)]

        def find_each() -> None:
            index = ImageIndex(namesakes)
            for image in namesakes:
                index.require("scene.png", image.parents[1] / "labels/scene.txt")

        yield "finding 15,000 images of one name", find_each

        pairs = [folder / f"{index}_{name}.npy" for index in range(30_000) for name in ("VV", "VH")]
        for file in pairs:
            np.save(file, np.ones((2, 2), np.uint8))
        yield "pairing 60,000 `_VV` and `_VH` files", lambda: scene_files(pairs)

        labels = folder / "labels"
        labels.mkdir()
        np.save(labels / "a.npy", np.ones((1000, 1000), np.uint8))
        boxes = [{"image_id": 0, "bbox": [index % 500, index // 500, 5, 5]} for index in range(100_000)]
        for name in ("train.json", "all.json"):
            (labels / name).write_text(json.dumps({"images": [{"id": 0, "file_name": "a.npy"}], "annotations": boxes}))
        yield "100,000 boxes repeated in two COCO files", lambda: read_scenes(labels)

        (folder / "stray.xml").write_text(1_000_000 * "<annotations>")
        yield "a stray XML of a million `<annotations>`", lambda: has_labels([folder / "stray.xml"])

    rng = generator(0)
    corners = torch.rand(270_000, 2, generator=rng) * torch.tensor(SENTINEL[::-1])
    targets = Instances(torch.cat([corners, corners + 10], 1))
    found = Instances(targets.boxes + 1, torch.rand(len(targets), generator=rng))
    peaks = 1000**found.scores
    yield "ghosts among 270,000 detections", lambda: _in_pairs(found.boxes, peaks, (10, 10))
    yield "matching them by centre", lambda: match(found.boxes, targets.boxes)
    yield "their AP", lambda: average_precision([(found, targets, Instances(torch.zeros(0, 4)))])

    angles = np.linspace(0, 2 * np.pi, 250_000, endpoint=False)
    ellipse = np.stack([2000 * np.cos(angles), 1000 * np.sin(angles)], 1)
    yield "the least rectangle around 250,000 points", lambda: min_area_rectangle(ellipse)


def start_up() -> Iterator[Job]:
    """Whole processes; their memory is not counted."""
    with tempfile.TemporaryDirectory() as folder:
        model, chip = Path(folder) / "model.safetensors", Path(folder) / "chip.npy"
        sartorch.save(train("stress=0")["model"], model)
        np.save(chip, simulate_chips(1).images[0].numpy())
        commands = {"sartorch --help": ["-m", "sartorch", "--help"], "import torch": ["-c", "import torch"]}
        commands["sartorch predict"] = ["-m", "sartorch", "predict", model, chip]
        for name, words in commands.items():
            yield (
                f"`{name}`",
                lambda words=words: subprocess.run([sys.executable, *words], capture_output=True, check=True),
            )


def measured(name: str, work: Callable[[], Any]) -> list[str]:
    start = clock()
    megabytes = peak_memory(work, torch.device("cpu"))[1]
    return [name, f"{clock() - start:.1f}", f"{megabytes / 1000:.2f}"]


GROUPS = {group.__name__: group for group in (chips, scenes, files, start_up)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(GROUPS):
        sys.exit(f"Choose from {', '.join(GROUPS)}.")
    jobs = (job for name in sys.argv[1:] or GROUPS for job in GROUPS[name]())
    print_markdown(["", "Seconds", "Peak GB above the start"], (measured(*job) for job in jobs))
