"""Whole commands on 400 Mpx of real pixels: ``python -m benchmarks.commands FOLDER [TABLE ...]``.

It takes about 20 minutes, needs Linux and this repository's history, and writes 400 MB into FOLDER.
"""

import copy
import csv
import statistics
import sys
import threading
import time
import warnings
from contextlib import chdir, nullcontext
from itertools import cycle, product
from pathlib import Path
from unittest import mock

import rasterio
from rasterio.windows import Window

import sartorch
from benchmarks.harness import data_folder, median_and_range, print_markdown
from benchmarks.processes import TURNS, run
from benchmarks.releases import check_out
from sartorch.core.runtime.threads import threads_at_most
from sartorch.detect import Detector, SceneCFAR
from sartorch.io import read_image
from sartorch.io.image import Image
from tests.stand_in import GPU, Counts, reset, stand_in_gpu

RELEASE = "4769b90"
BLOCKS_A_SIDE = 10


def write_mosaic(path: Path) -> None:
    """An uncompressed 8-bit TIFF of 20,000 × 20,000 pixels, which repeats the blocks."""
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    blocks = [read_image(file).byte().numpy() for file in sorted((data_folder() / "ls_ssdd").glob("*.jpg"))]
    side = len(blocks[0])
    with rasterio.open(path, "w", "GTiff", BLOCKS_A_SIDE * side, BLOCKS_A_SIDE * side, 1, dtype="uint8") as file:
        for (row, column), block in zip(product(range(BLOCKS_A_SIDE), repeat=2), cycle(blocks)):
            file.write(block, 1, window=Window(column * side, row * side, side, side))


def in_turn(folder: Path, *command: str, flag: str = "") -> None:
    """The command, the release's, the bare reading of the file and the imports, one after the other."""
    mosaic = folder / "mosaic.tif"
    ours = Path(__file__).parents[1]
    words = "-m", "sartorch", *command, mosaic, "-o"
    name = f"`{' '.join(command)}`"
    commands = {  # Python imports the sartorch of the folder that it is started in
        name: (ours, (*words, folder / "ours.csv")),
        **({f"with `{flag}`": (ours, (*words, folder / "flagged.csv", flag))} if flag else {}),
        f"the same of {RELEASE}": (check_out(RELEASE, folder), (*words, folder / "released.csv")),
        "reading the file with rasterio": (ours, ("-c", f"import rasterio; rasterio.open({str(mosaic)!r}).read()")),
        "importing sartorch": (ours, ("-c", "import rasterio, sartorch.finding")),
    }
    runs: dict[str, list[tuple[float, float]]] = {title: [] for title in commands}
    for _, (title, (place, own_words)) in product(range(TURNS), commands.items()):
        with chdir(place):
            runs[title].append(run(*own_words))
    rows = []
    for title, own in runs.items():
        ratios = [seconds / base for (seconds, _), (base, _) in zip(own, runs[name], strict=True)]
        seconds, gigabytes = map(statistics.median, zip(*own, strict=True))
        rows.append([title, f"{seconds:.1f}", median_and_range(ratios), f"{gigabytes:.2f}"])
    print_markdown(["", "Seconds", "Over the first row's", "Peak GB"], rows)


def cfar(folder: Path) -> None:
    in_turn(folder, "cfar")
    ours, released = (boxes_in(folder / name) for name in ("ours.csv", "released.csv"))
    print(f"{len(ours)} detections against {len(released)}; {len(ours & released)} have the same box and score.")


def boxes_in(file: Path) -> set[tuple[float, ...]]:
    rows = csv.DictReader(file.read_text().splitlines())
    return {tuple(round(float(row[name]), 3) for name in ("xmin", "ymin", "xmax", "ymax", "score")) for row in rows}


def ships(folder: Path) -> None:
    in_turn(folder, "detect", "ships", flag="--exhaustive")


def host(folder: Path) -> None:
    rows = []
    for name, model in (("`cfar`", SceneCFAR()), ("`detect ships`", sartorch.load("ships"))):
        turns = [share_on_host(folder / "mosaic.tif", copy.deepcopy(model)) for _ in range(TURNS)]
        percent = median_and_range([100 * share for share, _ in turns], digits=1)
        _, counts = turns[0]
        rows.append([name, percent, counts.operations.total(), counts.waits, f"{counts.copies.total() / 1e6:.0f}"])
    print_markdown(["", "On the host, %", "Operations", "Waits", "MB copied"], rows)


def share_on_host(scene: Path, model: Detector) -> tuple[float, Counts]:
    """Of the main thread's time, with one torch thread and the tests' stand-in for a GPU.

    The GPU's part is the time in the kernels on its tensors. The stand-in's own time is left out, and so is that in
    ``Image.stored``, which reads the file, mostly on another thread.
    All the rest stays on the host, from opening the file to the finished targets.
    """
    stored = Image.stored
    reading = []

    def timed(image: Image, window: tuple[slice, slice]) -> object:
        start = time.thread_time()
        pixels = stored(image, window)
        reading.append((time.thread_time() - start) * (threading.current_thread() is threading.main_thread()))
        return pixels

    on_gpu = mock.patch("sartorch.survey.search.worker", lambda name: nullcontext(GPU))
    with threads_at_most(1), stand_in_gpu() as counts, on_gpu, mock.patch.object(Image, "stored", timed):
        model.to(GPU)
        reset(counts)
        start = time.thread_time()
        sartorch.find_targets(scene, model)
        total = time.thread_time() - start - sum(reading) - counts.own_seconds
    return 1 - counts.seconds / total, counts


TABLES = {table.__name__: table for table in (cfar, ships, host)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(TABLES):
        sys.exit(f"Give a folder for the files, and any of {', '.join(TABLES)}.")
    place = Path(sys.argv[1]).resolve()
    place.mkdir(parents=True, exist_ok=True)
    if not (place / "mosaic.tif").exists():
        write_mosaic(place / "mosaic.tif")
    for table_name in sys.argv[2:] or TABLES:
        TABLES[table_name](place)
