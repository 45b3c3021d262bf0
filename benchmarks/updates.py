"""What ``update`` learns and loses, with new classes and with a new condition: ``python -m benchmarks.updates``."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import sartorch
from benchmarks.harness import data_folder, print_markdown
from sartorch import Pipeline
from sartorch.active import Pool
from sartorch.core.runtime.devices import permutation
from sartorch.data import ChipSet, read_chips, split
from sartorch.data.protocols.mstar import at

CLASSES_A_STEP = 2
LABELS = 20
CONDITIONS = ["depression30", "depression45", "variants"]
#: Each set of new classes: its folder and its protocol.
SETS = {
    "soc": ("mstar/linear", "soc"),
    **{name: (f"chips/{name}", "given") for name in ("terrasar_objects", "sentinel1_ships", "aircraft")},
}


def accuracy(model: Pipeline, chips: ChipSet) -> str:
    return f"{100 * fmean(map(str.__eq__, model.predict(chips.images), chips.labels)):.2f}"


def fitted(chips: ChipSet) -> Pipeline:
    return sartorch.Recognizer().fit(chips.images, chips.labels)


def new_classes(name: str) -> list[str]:
    """Learn a set's classes two at a time, in sorted order, and then all at once."""
    folder, protocol = SETS[name]
    [usual] = split(read_chips(data_folder() / folder), protocol)
    classes = usual.train.classes
    first, *later = (
        usual.train.where(lambda chip, start=start: chip.label in classes[start : start + CLASSES_A_STEP])
        for start in range(0, len(classes), CLASSES_A_STEP)
    )
    model = fitted(first)
    for chips in later:
        model = sartorch.update(model, chips).model
    return [f"`{name}`", str(1 + len(later)), accuracy(model, usual.test), accuracy(fitted(usual.train), usual.test)]


def new_condition(model: Pipeline, usual_test: ChipSet, chips: ChipSet, seed: int) -> list[str]:
    """Give a random half of the chips without labels, answer ``suggest`` once, update, and test on the other half."""
    shuffled = [chips.chips[index] for index in permutation(len(chips), seed).tolist()]
    given, test = chips.of(shuffled[::2]), chips.of(shuffled[1::2])
    pool = given.of(replace(chip, name=str(index), label="") for index, chip in enumerate(given))
    for index in Pool(pool, model).guess().next(LABELS):
        pool.chips[index].label = given.chips[index].label
    grown = sartorch.update(model, pool).model
    return [accuracy(each, tested) for tested in (test, usual_test) for each in (model, grown)]


def conditions(copy: str, names: list[str], seeds: int, kept: Path | None) -> Iterator[list[str]]:
    mstar = read_chips(data_folder() / "mstar" / copy)
    [usual] = split(mstar, "soc")
    model = sartorch.load(kept) if kept and kept.exists() else fitted(usual.train)
    if kept:
        sartorch.save(model, kept)
    for name in names:
        if name == "depression45":
            chips = mstar.where(lambda chip: at(chip, 45) and chip.label in model.classes).readable()
        else:
            chips = read_chips(data_folder() / "mstar_conditions" / copy / name).readable()
        for seed in range(seeds):
            yield [f"`{name}`", str(seed), *new_condition(model, usual.test, chips, seed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="*", default=list(SETS), choices=SETS, help="to learn two classes at a time")
    parser.add_argument("--conditions", nargs="*", default=CONDITIONS, choices=CONDITIONS, help="for the soc model")
    parser.add_argument("--copy", default="linear", choices=["linear", "stretched"], help="of MSTAR, for those")
    parser.add_argument("--seeds", type=int, default=3, help="how many times a condition is halved")
    parser.add_argument("--keep", type=Path, metavar="FILE", help="keep the soc model here, and reuse it")
    options = parser.parse_args()
    if options.sets:
        print_markdown(["", "steps", "by `update`", "all at once"], map(new_classes, options.sets))
    if options.conditions:
        rows = conditions(options.copy, options.conditions, options.seeds, options.keep)
        print_markdown(["", "seed", "other half, before", "after", "`soc`, before", "after"], rows)


if __name__ == "__main__":
    main()
