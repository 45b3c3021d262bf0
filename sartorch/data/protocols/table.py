"""Protocols: named ways to split chips into training and test. docs/data.md lists them."""

import inspect
import logging
from collections.abc import Callable
from typing import Any

from sartorch.core import validation
from sartorch.core.checks import MAX_COUNT, MAX_SIDE, check_choice, check_float, check_int, encode_labels
from sartorch.core.runtime.devices import permutation
from sartorch.data.chipset import ChipSet
from sartorch.data.names import VEHICLES
from sartorch.data.protocols import mstar, rejection
from sartorch.data.protocols.clutter import Clutter
from sartorch.data.protocols.copies import conflicting_labels, originals_of, without_copies_of
from sartorch.data.protocols.rejection import as_two_classes
from sartorch.data.protocols.sampling import (
    Split,
    given_split,
    related,
    separated,
    split_size,
    stratified_group_splits,
    stratified_sample,
)
from sartorch.errors import InputError

log = logging.getLogger(__name__)

_FEW_A_CLASS = 20  # labels; a test set drawn from so few costs the model much, and tells little


def given(chips: ChipSet) -> list[Split]:
    """Return the split that the data carries."""
    if not any(chip.split for chip in chips):
        raise InputError(
            "The protocol given needs train/ and test/ folders, or a split column in chips.csv. "
            "Add them, or use protocol=random."
        )
    left = sum(not chip.split for chip in chips)
    notes = [f"{left} chips are in neither the training nor the test set, and are left out."] if left else []
    train, test = given_split(chips)
    return [Split(train, test, notes)]


def random(chips: ChipSet, seed: int, test_fraction: float = 0.3) -> list[Split]:
    """Draw a fraction of each class for testing, and train on the rest."""
    train_fraction = 1 - check_float("protocol.test_fraction", test_fraction, 0, 1)
    return stratified_group_splits(chips, lambda count: split_size(train_fraction, count), [seed])


def cross_validation(chips: ChipSet, seed: int, folds: int = 5) -> list[Split]:
    """Return the stratified folds of the protocol ``all``. A class's only chip or group is tested in none."""
    if check_int("protocol.folds", folds, 0, MAX_COUNT) < 2:
        return []
    order = permutation(len(chips), seed)
    labels, _ = encode_labels(chips.labels, len(chips), order.device)
    originals = originals_of(chips)
    groups, notes = related(chips, originals), conflicting_labels(originals)
    splits = []
    for mask in validation.folds(labels[order], folds, order if groups is None else groups[order]):
        held = {chips.chips[index] for index in order[mask].tolist()}
        train = chips.of(chip for chip in chips if chip not in held)
        splits.append(Split(train, chips.where(held.__contains__), list(notes), copies=chips.of([])))
    return splits


def few_shot(chips: ChipSet, seed: int, k: int = 5, repeats: int = 10) -> list[Split]:
    """Draw ``k`` training chips of each class from the data's usual split, several times."""
    check_int("protocol.k", k)
    [full] = split(chips, "auto", seed=seed)
    short = [f"{label} has only {count} training chips." for label, count in full.train.counts().items() if count < k]
    splits = []
    for repeat in range(check_int("protocol.repeats", repeats, most=MAX_COUNT)):
        train, _ = stratified_sample(full.train, lambda _count: k, seed + repeat)
        splits.append(Split(train, full.test, full.notes + short, copies=full.copies, originals=full.originals))
    return splits


def target_clutter(
    chips: ChipSet,
    seed: int,
    clutter: Clutter | None = None,
    size: int = 128,
    train_random: int = 8000,
    train_brightest: int = 2000,
    test_random: int = 11000,
    test_brightest: int = 1200,
) -> list[Split]:
    """Set BMP2, BTR70 and T72 at 17° and at 15° against clutter from separate scenes, as Eryildirim does.

    The counts are about how many chips to cut for each side: at random places, and at the brightest spots. The test
    scenes' brightest spots, and the grass beside the targets, are further test sets.
    """
    if clutter is None:
        if "clutter" not in chips.labels:
            raise InputError(
                "The protocol target_clutter needs clutter. Give data.clutter=DIR, a folder of scenes or chips."
            )
        return split(as_two_classes(chips), seed=seed)
    for count in (train_random, train_brightest, test_random, test_brightest):
        check_int("A count of clutter chips", count, least=0, most=1_000_000)
    size = check_int("protocol.size", size, most=MAX_SIDE)
    targets = chips if "clutter" in chips.labels else rejection.papers_targets(chips)
    is_mstar = mstar.is_mstar(targets) and mstar.has_both_angles(targets)
    [usual] = [mstar.by_depression(targets)] if is_mstar else split(targets, seed=seed)
    are_cut = not isinstance(clutter.source, ChipSet)
    if are_cut:  # from scenes that are apart, so only the targets can have copies
        [usual] = separated([usual])

    train_source, test_source = clutter.halves(seed)
    train = [*as_two_classes(usual.train), *train_source.cut(size, seed, train_random, train_brightest)]
    test = [*as_two_classes(usual.test), *test_source.cut(size, seed + 1, test_random)]
    probes = {"grass": rejection.grass(chips, usual)}
    if test_brightest and are_cut:
        probes["brightest"] = chips.of(test_source.cut(size, seed + 1, brightest=test_brightest))
    copies = as_two_classes(usual.copies or chips.of([])) if are_cut else None
    return [Split(chips.of(train), chips.of(test), usual.notes, probes=probes, copies=copies)]


#: Each takes the chips, then its options by name, and ``seed`` if it draws.
PROTOCOLS: dict[str, Callable[..., list[Split]]] = {
    protocol.__name__: protocol
    for protocol in (
        given,
        random,
        mstar.soc,
        mstar.serials,
        mstar.eoc_depression,
        mstar.eoc_configuration,
        mstar.eoc_version,
        mstar.confusers,
        few_shot,
        mstar.sectors,
        mstar.sample,
        mstar.few_aspects,
        rejection.random_fraction,
        target_clutter,
    )
} | {"all": cross_validation}


def usual_protocol(chips: ChipSet) -> str:
    """Return ``given`` if the data carries a split, ``sample`` for SAMPLE, ``soc`` for MSTAR, else ``random``."""
    chips = chips.labelled
    sides = {chip.split for chip in chips}
    if sides == {"train", "test"}:
        return "given"
    if {chip.synthetic for chip in chips} == {True, False}:
        return "sample"
    if mstar.is_mstar(chips) and mstar.has_both_angles(chips):
        return "soc"
    if mstar.has_both_angles(known := chips.where(lambda chip: chip.label in VEHICLES)) and 2 * len(known) > len(chips):
        others = ", ".join(sorted(set(chips.labels) - {*VEHICLES, "SLICY"}))
        log.warning("The data is mostly MSTAR, but also has %s, so its usual protocol is not soc.", others)
    return "given" if sides >= {"train", "test"} else "random"


def training_protocol(chips: ChipSet) -> str:
    """Return the ``usual_protocol`` or, in place of a random split of labels that are too few to spare, ``all``.

    That is so where labelling has only begun, or where no class has a second chip to test on.
    """
    usual, labelled = usual_protocol(chips), chips.labelled
    least_a_class = _FEW_A_CLASS if len(labelled) < len(chips) else 1
    are_few = len(labelled) <= least_a_class * len(chips.classes) or 2 * len(labelled) < len(chips)
    has_test_chips = any(chip.split == "test" for chip in labelled)
    return "all" if usual == "random" and are_few and not has_test_chips else usual


def split(chips: ChipSet, protocol: str = "auto", *, seed: int = 0, **options: Any) -> list[Split]:
    """Split chips into training and test by a named protocol.

    A protocol that draws its split reads the chips, and keeps identical and augmented copies on one side.
    No protocol tests on a chip that has no label. Those join the training chips, unless they belong with the test set.

    Args:
        chips: The whole data set.
        protocol: ``given``, ``random``, ``soc``, ``serials``, ``eoc_depression``, ``eoc_configuration``,
            ``eoc_version``, ``confusers``, ``few_shot``, ``sectors``, ``sample``, ``few_aspects``, ``random_fraction``,
            ``target_clutter`` or ``all``, whose splits are the folds of a cross-validation. ``auto`` is ``given`` if
            the data carries a split, ``sample`` for SAMPLE, ``soc`` for MSTAR, and else ``random``.
        seed: For the protocols that draw at random.
        **options: The protocol's own, such as ``test_fraction`` for ``random`` or ``k`` for ``few_shot``.

    Returns:
        One ``Split``, with ``train`` and ``test``, for each repeat of the protocol. Most have one.

    Raises:
        InputError: The protocol or an option is unknown or out of range, or the data lacks what the protocol needs.
    """
    check_choice("The protocol", protocol, ["auto", *PROTOCOLS])
    require_labels(chips)
    name = usual_protocol(chips) if protocol == "auto" else protocol
    function = PROTOCOLS[name]
    _chips, *accepted = inspect.signature(function).parameters
    if unknown := set(options) - set(accepted):
        raise InputError(f"The protocol {name} has no option {min(unknown)}; it takes {accepted}.")
    if "seed" in accepted:
        options["seed"] = seed
    splits = function(chips.labelled, **options)
    if unlabelled := chips.unlabelled:
        for each in splits:
            learnable = without_copies_of(_learnable(unlabelled, each, name), each.test)
            each.train = each.train.of([*each.train, *learnable])
    return splits


def require_labels(chips: ChipSet) -> None:
    """Refuse a set in which no chip has a label."""
    if chips and not chips.classes:
        raise InputError(
            f"The chips, such as {chips.chips[0].name}, have no class. Put them in folders named after their classes, "
            "or give some a label in a chips.csv with the columns path and label. `sartorch label` helps with that."
        )


def _learnable(unlabelled: ChipSet, drawn: Split, protocol: str) -> ChipSet:
    """Return the unlabelled chips but those marked for testing, or of a test chip's group or a held-out depression."""
    groups = {chip.group for chip in drawn.test} - {""}
    chips = unlabelled.where(lambda chip: chip.split != "test" and chip.group not in groups)
    angles = {round(chip.depression) for chip in drawn.train if chip.depression is not None}
    if protocol in ("given", "random", "all") or not angles:
        return chips
    return chips.where(lambda chip: chip.depression is None or round(chip.depression) in angles)
