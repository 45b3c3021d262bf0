"""The time from an answer to the page's next chips: ``python -m benchmarks.labelling FOLDER [CHIPS]``.

An oracle answers 100 questions about MSTAR's training chips or, given a number, about that many simulated ones. They
are written into FOLDER with no labels. The server's work is timed in this process, without HTTP and the browser.
"""

import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.harness import data_folder, median_and_range, print_markdown
from sartorch.data import read_chips, simulate_chips
from sartorch.data.protocols.table import split
from sartorch.review.chips import ChipFolder
from sartorch.review.session import Session

ANSWERS = 100


def write_mstar(folder: Path) -> dict[str, str]:
    """Copy the chips under names that tell nothing, and return the class of each."""
    [soc] = split(read_chips(data_folder() / "mstar/linear"), "soc")
    truth = {}
    for number, place in enumerate(np.random.default_rng(0).permutation(len(soc.train))):
        chip = soc.train.chips[place]
        truth[Path(shutil.copy(chip.file, folder / f"{number:04}{chip.file.suffix}")).name] = chip.label
    return truth


def write_simulated(folder: Path, count: int) -> dict[str, str]:
    """Write one stack of simulated chips, repeated with new speckle, and return the class of each."""
    chips = simulate_chips(100, size=64)
    generator = np.random.default_rng(0)
    chosen = generator.integers(len(chips), size=count)
    images = np.stack(chips.images)
    stack = [(60 * images[each] * generator.gamma(8, 1 / 8, (64, 64))).clip(0, 255).astype(np.uint8) for each in chosen]
    np.save(folder / "unlabelled.npy", stack)
    return {f"unlabelled.npy#{number}": chips.chips[each].label for number, each in enumerate(chosen)}


def main(folder: Path, count: int | None) -> None:
    folder.mkdir(parents=True)
    truth = write_simulated(folder, count) if count else write_mstar(folder)
    times: dict[str, list[tuple[float, float]]] = defaultdict(list)

    @contextmanager
    def timed(title: str) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        times[title].append((time.perf_counter() - wall, time.process_time() - cpu))

    with timed("starting"):
        session = Session(ChipFolder(folder))
    with timed("laying out the map"):
        session.subject.places()
    shown, following, *_ = session.state([], [])["next"]
    for action in range(ANSWERS):
        label = session.add(truth[shown["name"]])["name"]
        with timed("saving an answer"):
            session.answer(str(action), shown["id"], label)
        with timed("choosing the next chips"):
            shown, following = following, session.state([], [following["id"]])["next"][0]
        with timed("drawing one with its neighbours"):
            for item in (following, *following["neighbours"]):
                session.subject.picture(item["id"], "balanced")
        with timed("colouring the map"):
            session.marks()
    rows = [[title, *(median_and_range(each, 3) for each in zip(*own, strict=True))] for title, own in times.items()]
    print_markdown([f"{len(truth):,} chips", "Seconds", "CPU seconds"], rows)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit("Give a new folder for the chips, and perhaps a number of simulated ones.")
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else None)
