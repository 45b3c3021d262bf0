"""Accuracy against the number of labels, with an oracle answering ``suggest``: ``python -m benchmarks.labels``.

With ``--time`` it times ``suggest``, and with ``--scale N`` it measures the memory for so many simulated chips.
"""

import argparse
import os
import shutil
import tempfile
import time
from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import fmean, median, pstdev
from typing import Any

import torch
from PIL import Image

import sartorch
from benchmarks import processes
from benchmarks.harness import data_folder, print_markdown
from benchmarks.runs import kept_or_measured, percent
from sartorch.active import Pool
from sartorch.core.runtime.devices import generator, permutation
from sartorch.data import ChipSet, read_chips, simulate_chips, split
from sartorch.data.chipset import Chip

SETS = {
    "soc": "mstar/linear",
    "terrasar_objects": "chips/terrasar_objects",
    "sentinel1_ships": "chips/sentinel1_ships",
    "aircraft": "chips/aircraft",
}
BATCH = 20
DRAWS = 5
Metrics = dict[str, Any]


@cache
def pool_and_test(name: str) -> tuple[ChipSet, ChipSet]:
    """The training chips, shuffled and with nothing but their pixels and labels, and the test chips."""
    chips = read_chips(data_folder() / SETS[name])
    if name == "soc":
        [usual] = split(chips, "soc")
        train, test = usual.train, usual.test
    else:
        train, test = (chips.where(lambda chip, side=side: chip.split == side) for side in ("train", "test"))
    train = train.readable()
    shuffled = [train.chips[index] for index in permutation(len(train), 0).tolist()]
    return train.of(Chip(str(n), chip.label, chip.file, image=chip.image) for n, chip in enumerate(shuffled)), test


def showing(pool: ChipSet, asked: Collection[str]) -> ChipSet:
    """The pool with the labels of these chips alone."""
    return pool.of(chip if chip.name in asked else replace(chip, label="") for chip in pool)


def accuracy(chips: ChipSet, test: ChipSet) -> float:
    model = sartorch.Recognizer().fit(chips.images, chips.labels)
    return fmean(answer == label for answer, label in zip(model.predict(test.images), test.labels, strict=True))


def chosen(name: str, count: int) -> Metrics:
    """The test accuracy after the oracle has answered ``suggest`` for so many chips."""
    pool, test = pool_and_test(name)
    asked: set[str] = set()
    while len(asked) < count:
        asked |= set(sartorch.suggest(showing(pool, asked), n=min(BATCH, count - len(asked)))["path"])
    return {"accuracy": accuracy(showing(pool, asked), test)}


def at_random(name: str, count: int) -> Metrics:
    """The mean test accuracy with so many random labels, and no other chips."""
    pool, test = pool_and_test(name)
    draws = (permutation(len(pool), seed)[:count].tolist() for seed in range(1, 1 + DRAWS))
    accuracies = [accuracy(pool.of(pool.chips[index] for index in drawn), test) for drawn in draws]
    return {"accuracy": fmean(accuracies), "accuracy_std": pstdev(accuracies)}


WAYS = {"random": at_random, "chosen and propagated": chosen}


def plot(results: dict[tuple[str, str, int], Metrics], file: Path) -> None:
    """Draw accuracy against labels, with a panel for each set."""
    from matplotlib.figure import Figure

    names, ways, counts = (list(dict.fromkeys(column)) for column in zip(*results, strict=True))
    figure = Figure(figsize=(2.8 * len(names), 3.2), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for way, marker in zip(ways, "s^", strict=False):
            points = [results[name, way, count] for count in counts]
            means, spreads = ([100 * point.get(key, 0) for point in points] for key in ("accuracy", "accuracy_std"))
            axes.errorbar(counts, means, spreads, marker=marker, markersize=4, label=way)
        axes.set(title=name, xlabel="labels", xticks=counts)
        axes.grid(alpha=0.3)
    figure.supylabel("test accuracy, %", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(ways), frameon=False)
    figure.savefig(file, dpi=90)


def time_suggest(folder: Path, labels: dict[str, str]) -> None:
    """Print what ``suggest`` takes on a flat folder with no label and with 100, and what the page waits for."""
    rows = [["the first `suggest`", *processes.run("-m", "sartorch", "suggest", folder)]]
    pool = Pool(read_chips(folder))
    given = [""] * len(pool.chips)
    waits = []
    for _ in range(100 // BATCH + 1):
        table = "".join(f"{chip.name},{label}\n" for chip, label in zip(pool.chips, given, strict=True))
        start = time.perf_counter()
        guess = pool.guess(given)
        asked, _, _ = guess.next(BATCH), guess.suggested, guess.doubtful()
        waits.append(time.perf_counter() - start)
        for index in asked:
            given[index] = labels[pool.chips.chips[index].name]
    (folder / "chips.csv").write_text(f"path,label\n{table}")
    later = [processes.run("-m", "sartorch", "suggest", folder) for _ in range(processes.TURNS)]
    rows.append(["a later one, with 100 labels", *map(median, zip(*later, strict=True))])
    cells = [[title, f"{seconds:.1f}", f"{gigabytes:.1f}"] for title, seconds, gigabytes in rows]
    live = ["the next chips in a live process, at worst", f"{max(waits):.2f}", ""]
    print_markdown([f"{len(labels)} chips", "seconds", "peak GB"], [*cells, live])


def copy_soc(folder: Path) -> dict[str, str]:
    """Fill a folder with the training chips of ``soc``, and return their labels by name."""
    pool, _ = pool_and_test("soc")
    return {Path(shutil.copy(chip.file, folder / f"{chip.name}.jpg")).name: chip.label for chip in pool if chip.file}


def simulate(folder: Path, count: int) -> dict[str, str]:
    """Fill a folder with 1200 simulated vehicles under ever new noise, and return their labels by name."""
    chips = simulate_chips(100)
    images, rng = chips.images, generator(0)
    labels = {}
    for number in range(count):
        image = images[number % len(chips)]
        noisy = image * (1 + 0.3 * torch.randn(image.shape, generator=rng)).abs()
        Image.fromarray((255 * noisy / noisy.max()).byte().numpy()).save(folder / f"{number}.png", compress_level=0)
        labels[f"{number}.png"] = chips.chips[number % len(chips)].label
    return labels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(SETS), metavar="SET", help=", ".join(SETS))
    parser.add_argument("--labels", nargs="+", type=int, default=[20, 60, 100], metavar="N")
    parser.add_argument("--ways", nargs="+", default=list(WAYS), choices=WAYS, help="only these")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep each figure here, and reuse it")
    parser.add_argument("--plot", type=Path, metavar="FILE.png")
    parser.add_argument("--time", action="store_true", help="time suggest on the training chips of soc")
    parser.add_argument("--scale", type=int, metavar="N", help="time it on so many simulated chips")
    options = parser.parse_args()
    if options.time or options.scale:
        with tempfile.TemporaryDirectory() as name:
            os.environ["XDG_CACHE_HOME"] = f"{name}/cache"
            folder = Path(name, "chips")
            folder.mkdir()
            time_suggest(folder, simulate(folder, options.scale) if options.scale else copy_soc(folder))
        return
    results = {
        (name, way, count): kept_or_measured(options.keep, f"{name} {way} {count}", partial(WAYS[way], name, count))
        for name in options.sets
        for way in options.ways
        for count in options.labels
    }
    rows = (
        [f"`{name}`", count, *(percent(results[name, way, count]) for way in options.ways)]
        for name in options.sets
        for count in options.labels
    )
    print_markdown(["Set", "Labels", *options.ways], rows)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
