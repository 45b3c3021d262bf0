"""What verdicts gain: an oracle reviews the detections in half of a data set's scenes, and the other half is scored.

    python -m benchmarks.verdicts DATA/ls_ssdd [--model ships] [--verdicts 100] [--threshold 0.2] [--splits 4]

The oracle answers what ``suggest`` lists, twenty at a time: ``target`` if a detection's centre lies in a labelled box.
It marks no missed target. The first split takes every other scene, and the second the first half of them; further ones
are drawn at random. Each half is reviewed once and scored once.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sartorch
from sartorch.data import read_scenes

BATCH = 20


def reviewed(found: pd.DataFrame, truth: pd.DataFrame, model: str, count: int) -> pd.DataFrame:
    """Return the detections with the oracle's verdicts on the ``count`` that ``suggest`` asks for."""
    found = found.assign(verdict="")
    for given in range(0, count, BATCH):
        for row in sartorch.suggest(found, model, min(BATCH, count - given)).itertuples():
            boxes = truth[truth["image"] == row.image]
            holds = (boxes.xmin <= row.x) & (row.x <= boxes.xmax) & (boxes.ymin <= row.y) & (row.y <= boxes.ymax)
            found.loc[found["id"] == row.id, "verdict"] = "target" if holds.any() else "clutter"
    return found


def f1_of(found: pd.DataFrame, truth: pd.DataFrame, images: list[str]) -> float:
    """Return F1 by centre in these images."""
    return sartorch.score_targets(*(each[each["image"].isin(images)] for each in (found, truth))).metrics["f1"]


def first_halves(count: int, splits: int) -> list[np.ndarray]:
    """Return for each split which of so many scenes are in its first half."""
    places = np.arange(count)
    drawn = [np.random.default_rng(seed).permutation(count) < count / 2 for seed in range(splits)]
    return [places % 2 == 0, places < count / 2, *drawn][:splits]


def main() -> None:
    """Print F1 before and after for each half."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("root", type=Path, help="a folder of labelled scenes")
    parser.add_argument("--model", default="ships")
    parser.add_argument("--verdicts", type=int, default=100)
    parser.add_argument("--threshold", type=float, help="of the search that is reviewed; by default the model's own")
    parser.add_argument("--splits", type=int, default=2)
    given = parser.parse_args()
    scenes = read_scenes(given.root)
    images = np.array([str(scene.file) for scene in scenes])
    boxes = [(str(scene.file), *box) for scene in scenes for box in scene.targets.boxes.tolist()]
    truth = pd.DataFrame(boxes, columns=["image", "xmin", "ymin", "xmax", "ymax"])
    start = sartorch.find_targets(images.tolist(), given.model)
    listed = start
    if given.threshold is not None:
        listed = sartorch.find_targets(images.tolist(), given.model, threshold=given.threshold)
    print("split  half  verdicts  share  F1 before  F1 after  update's CPU seconds")
    for split, is_first in enumerate(first_halves(len(images), given.splits), 1):
        for half, is_reviewed in enumerate([is_first, ~is_first], 1):
            table = reviewed(listed[listed["image"].isin(images[is_reviewed])], truth, given.model, given.verdicts)
            clock = time.process_time()
            update = sartorch.update(given.model, table)
            seconds = time.process_time() - clock
            others = images[~is_reviewed].tolist()
            before, after = (
                f1_of(each, truth, others) for each in (start, sartorch.find_targets(others, update.model))
            )
            print(
                f"{split:5} {half:5} {sum(update.verdicts.values()):9} {update.gain.share:6.2f} {before:10.3f} "
                f"{after:9.3f} {seconds:21.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
