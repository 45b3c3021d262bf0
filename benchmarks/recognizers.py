"""The recogniser beside the CNN and a frozen network, on every set: ``python -m benchmarks.recognizers``."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any

from benchmarks.harness import data_folder, print_markdown
from benchmarks.runs import kept_or_measured, percent, train
from sartorch import Pipeline
from sartorch.core.runtime.devices import permutation
from sartorch.data import ChipSet, read_chips, split
from sartorch.data.chipset import Chip
from sartorch.data.protocols.sampling import Split
from sartorch.experiment.chips import fit_and_test, try_model
from sartorch.report.chips import suspects_of

Metrics = dict[str, Any]

MODELS = {
    "recognizer": ["experiment=recognizer"],
    "pretrained": ["experiment=pretrained"],
    "finetune": ["experiment=finetune"],
    "aconvnet": ["experiment=aconvnet"],
    "network": ["experiment=pretrained", "recognizer.members=[]"],
}
UNEQUAL = {"2S1": 150, "T62": 12, "ZIL131": 6}  # training chips
ALIKE = ("BMP2", "BTR70", "T72")  # whose labels are exchanged
DRAWS = 5


def on(folder: str, *options: str) -> Callable[[list[str]], Metrics]:
    """One run of ``sartorch train`` on a folder of the data."""
    return lambda words: train(*words, f"data.root={{data}}/{folder}", "stress=0", *options)


def soc(copy: str, words: list[str]) -> Metrics:
    """The ``soc`` model, also tested on other serials, a steeper angle and other variants."""
    metrics = train(*words, f"data.root={{data}}/mstar/{copy}", "protocol=soc", "stress=1000")
    tests = {"serials": split(read_chips(data_folder() / "mstar" / copy), "serials")[0]}
    for name in ("depression30", "variants"):
        chips = read_chips(data_folder() / "mstar_conditions" / copy / name)
        tests[name] = Split(chips.of([]), chips)
    further = {name: try_model(metrics["model"], test).metrics["accuracy"] for name, test in tests.items()}
    return metrics | metrics["stress"] | further


def suspects(words: list[str]) -> Metrics:
    """With 2% of three classes' labels made wrong: the share of those among the first 2.5% of the suspects."""
    [usual] = split(read_chips(data_folder() / "mstar/stretched"), "soc")
    chips = usual.train.where(lambda chip: chip.label in ALIKE).readable()
    model: Pipeline = train(*words, "data.simulate.per_class=2", "stress=0")["model"]
    shares = []
    for seed in range(3):
        wrong = set(permutation(len(chips), seed)[: round(0.02 * len(chips))].tolist())
        noisy = [_mislabelled(chip) if index in wrong else chip for index, chip in enumerate(chips)]
        fitted = model.clone().fit(chips.images, [chip.label for chip in noisy])
        first = {suspect.chip for suspect in suspects_of(fitted, noisy)[: int(0.025 * len(chips))]}
        shares.append(fmean(noisy[index] in first for index in wrong))
    return {"found": fmean(shares), "found_std": pstdev(shares)}


def _mislabelled(chip: Chip) -> Chip:
    return replace(chip, label=ALIKE[ALIKE.index(chip.label) - 1])


def unequal(words: list[str]) -> Metrics:
    """Three of ``soc``'s classes with very different numbers of training chips, over several draws."""
    [usual] = split(read_chips(data_folder() / "mstar/stretched"), "soc")
    test = usual.test.where(lambda chip: chip.label in UNEQUAL)
    model: Pipeline = train(*words, "data.simulate.per_class=2", "stress=0")["model"]
    draws = [fit_and_test(model.clone(), Split(_drawn(usual.train, seed), test)).metrics for seed in range(DRAWS)]
    return {
        "largest": fmean(draw["class_accuracy"]["2S1"] for draw in draws),
        "balanced_accuracy": fmean(draw["balanced_accuracy"] for draw in draws),
    }


def _drawn(chips: ChipSet, seed: int) -> ChipSet:
    shuffled = [chips.chips[index] for index in permutation(len(chips), seed).tolist()]
    by_class = ([chip for chip in shuffled if chip.label == label][:count] for label, count in UNEQUAL.items())
    return chips.of(chip for own in by_class for chip in own)


SETS = ("sentinel1_ships", "terrasar_objects", "aircraft")
RUNS: dict[str, Callable[[list[str]], Metrics]] = {
    **{name: on(f"chips/{name}") for name in SETS},
    "stretched": partial(soc, "stretched"),
    "confusers": on("mstar/stretched", "protocol=confusers"),
    "unequal": unequal,
    "5 chips": on("mstar/stretched", "protocol=few_shot", "protocol.k=5"),
    "20 chips": on("mstar/stretched", "protocol=few_shot", "protocol.k=20"),
    "linear": partial(soc, "linear"),
    "45": on("mstar/stretched", "protocol=eoc_depression", "protocol.depression=45"),
    "45 linear": on("mstar/linear", "protocol=eoc_depression", "protocol.depression=45"),
    "suspects": suspects,
    "twins": lambda words: train(*words, "data.simulate.shapes=twins", "stress=0"),
    "twins, all bands": lambda words: train(*words, "data.simulate.shapes=twins", "stress=0", "data.bands=all"),
}
_CONDITIONS = {"`soc`": "accuracy", "`serials`": "serials", "30°": "depression30", "variants": "variants"}
# Each row's title, its run and its figure.
ROWS = [
    *(
        (f"`{name}`{kind}", name, key)
        for name in SETS
        for kind, key in (("", "accuracy"), (", balanced", "balanced_accuracy"))
    ),
    ("`aircraft` with its copies", "aircraft", "accuracy_with_copies"),
    *((title, "stretched", key) for title, key in _CONDITIONS.items()),
    ("shifted", "stretched", "shifted"),
    ("occluded", "stretched", "occluded"),
    ("45°", "45", "accuracy"),
    ("45° on `linear`", "45 linear", "accuracy"),
    ("wrong labels among the first suspects", "suspects", "found"),
    ("simulated twins, from VV", "twins", "accuracy"),
    ("simulated twins, from VV and VH", "twins, all bands", "accuracy"),
    ("background swapped", "stretched", "background_swapped"),
    ("5 chips a class", "5 chips", "accuracy"),
    ("20 chips a class", "20 chips", "accuracy"),
    ("150, 12 and 6 chips: the largest class", "unequal", "largest"),
    ("150, 12 and 6 chips: balanced", "unequal", "balanced_accuracy"),
    ("AUROC against confusers", "confusers", "auroc"),
    ("the same for other serials", "confusers", "auroc_serials"),
    *((f"{title} on `linear`", "linear", key) for title, key in _CONDITIONS.items()),
    ("fitting `soc`, seconds", "stretched", "fit_seconds"),
    ("testing `soc`, seconds", "stretched", "test_seconds"),
]


def cell(metrics: Metrics, key: str) -> str:
    if key.startswith("auroc"):
        return f"{metrics[key]:.3f}"
    return f"{metrics[key]:.1f}" if key.endswith("seconds") else percent(metrics, key)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--runs", nargs="+", default=list(RUNS), choices=RUNS, help="only these")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep each run's metrics here, and reuse them")
    options = parser.parse_args()
    results = {
        (model, run): kept_or_measured(options.keep, f"{model} {run}", partial(RUNS[run], MODELS[model]))
        for model in options.models
        for run in options.runs
    }
    rows = (
        [title, *(cell(results[model, run], key) for model in options.models)]
        for title, run, key in ROWS
        if run in options.runs
    )
    print_markdown(["", *options.models], rows)


if __name__ == "__main__":
    main()
