"""Fitting and testing a chip model, and turning its results into the files of a run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sartorch.classify import Recognizer
from sartorch.classify.transduction.training import Propagation
from sartorch.comparison.runs import TESTED
from sartorch.core import Pipeline
from sartorch.core.batches import reading_notes
from sartorch.core.checks import check_int
from sartorch.core.copies import fingerprints, joined
from sartorch.core.pipeline import names_of
from sartorch.core.runtime.devices import permutation
from sartorch.core.runtime.progress import track
from sartorch.core.scale import unchecked_scale
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.names import canonical_labels
from sartorch.data.protocols.copies import earlier_survey
from sartorch.data.protocols.rejection import CLASSES
from sartorch.data.protocols.sampling import Split, separated
from sartorch.data.protocols.stress import BATCH, stressed
from sartorch.errors import InputError
from sartorch.experiment.metrics import accuracy, auroc, chip_metrics, clock, over_repeats, roc
from sartorch.experiment.outcome import FILE_LIST, Outcome, closing_metrics, file_list, tested_chips
from sartorch.experiment.repeats import Repeats
from sartorch.io.tables import format_table, rounded
from sartorch.report.chips import Answers, Roc, chip_page, suspects_of
from sartorch.report.steps import background_notes, propagated_count
from sartorch.survey.models import wants_azimuth

_GRASS_ALLOWANCE = 0.1  # by how much Pf on bare ground may exceed Pf on clutter; a rule of thumb
_OF_CHOSEN_LABELS = (
    "The figures are those of the labelled chips, each named by a model that lacked its fold's labels. If `sartorch "
    "suggest` or `sartorch label` chose them, they are the hardest chips and each stands alone for its kind, so the "
    "accuracy on the others is higher, often by far. To measure it, label some chips at random and mark them as test."
)
_OF_PROPAGATION = "The folds were named by the label propagation that taught this model, which it follows closely."


@dataclass
class Trial:
    """A fitted chip model's results on one test set."""

    model: Pipeline
    answers: Answers
    metrics: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    trained_on: list[Chip] = field(default_factory=list)  #: the labelled training chips
    copies: list[Chip] = field(default_factory=list)  #: of training chips, which were left out of the test


def fit_and_test(model: Pipeline, split: Split) -> Trial:
    """Fit ``model`` on the split's training chips, and test it on those of the others that are no copies of them."""
    [split] = separated([split])
    _require_chips(model, split, "training", "test")
    times = _fit(model, split.train)
    if split.copies:  # so that `evaluate` knows them, even without their originals
        model.fingerprints = joined(model.fingerprints, fingerprints(split.copies.images))
    return _with_training(try_model(model, split), split, times)


def further_trials(model: Pipeline, splits: list[Split]) -> Iterator[Trial]:
    """Fit and test a clone of ``model`` on each split, with the work shared. So no trial has a time of its own."""
    if not splits:
        return
    repeats = Repeats(splits)
    for split in repeats.splits:
        _require_chips(model, split, "training", "test")
    for fitted, split, scores, _ in track(repeats.run([model]), "Repeats", len(splits)):
        yield _with_training(_trial(fitted, split, _answers(fitted, split.test, scores), {}), split, {})


def fit_on_all(model: Pipeline, chips: ChipSet, folds: list[Split]) -> Trial:
    """Fit ``model`` on all but the unlabelled test chips, and classify each fold's chips without that fold's labels."""
    everything = Split(chips.where(lambda chip: bool(chip.label) or chip.split != "test"), chips.of([]))
    _require_chips(model, everything, "training")
    times = _fit(model, everything.train)
    notes = [note for fold in folds for note in fold.notes]
    if folds and propagated_count(model):
        parts = _by_propagation(model, everything.train.readable(), folds)
        notes.append(_OF_PROPAGATION)
    else:  # by clones that, like the model, learn from labels alone
        labelled = (replace(fold, train=fold.train.labelled) for fold in track(folds, "Validating"))
        parts = [fit_and_test(model.clone().to(model.fitted_input.device), fold).answers for fold in labelled]
    answers = Answers(
        chips.of(chip for part in parts for chip in part.chips),
        [label for part in parts for label in part.truth],
        [label for part in parts for label in part.predicted],
        torch.cat([torch.empty(0, len(model.classes), device="cpu"), *(part.scores for part in parts)]),
    )
    metrics = {"folds": len(folds), "n_test": len(answers.truth), "accuracy": None}
    if parts:
        metrics |= chip_metrics(model, answers)
        if untested := ", ".join(sorted(set(chips.classes) - set(answers.truth))):
            notes.append(f"The figures leave out {untested}: a class's only chip or group is never held out.")
        if chips.unlabelled:
            notes.append(_OF_CHOSEN_LABELS)
    return _with_training(Trial(model, answers, metrics, notes), everything, times)


def _by_propagation(model: Pipeline, chips: ChipSet, folds: list[Split]) -> list[Answers]:
    """Classify each fold's chips by propagating the other labels. Fitting anew for each would take minutes."""
    propagation = Propagation(model, chips.images)
    row_of = {chip: row for row, chip in enumerate(chips)}
    parts = []
    for fold in separated(folds):
        seen, held = set(fold.train), fold.test.readable()
        probabilities, _ = propagation(propagation.encoded([chip.label if chip in seen else None for chip in chips]))
        scores = probabilities.cpu()[[row_of[chip] for chip in held]]
        parts.append(Answers(held, held.labels, [model.classes[i] for i in scores.argmax(1).tolist()], scores))
    return parts


def _fit(model: Pipeline, train: ChipSet) -> dict[str, float]:
    """Fit ``model`` on the chips that it can learn from, and return the time."""
    chips = (train if isinstance(model, Recognizer) else train.labelled).readable()
    images = chips.images  # read before the clock starts
    start = clock()
    model.fit(
        images, chips.labels, chips.azimuth, groups=chips.groups, bands=chips.bands, surveyed=earlier_survey(chips)
    )
    seconds = clock() - start
    model.notes |= reading_notes(chips)
    return {"fit_seconds": seconds}


def _with_training(trial: Trial, split: Split, times: dict[str, float]) -> Trial:
    """Add to a trial what its model was trained on."""
    trial.trained_on = split.train.labelled.readable().chips
    counts = {"n_train": len(trial.trained_on)}
    if unlabelled := split.train.unlabelled:
        counts |= {"n_unlabelled": len(unlabelled), "n_propagated": propagated_count(trial.model)}
    trial.metrics = counts | times | trial.metrics
    if shared := sorted({chip.group for chip in split.train if chip.group} & {chip.group for chip in split.test}):
        trial.notes.append(
            f"{len(shared)} groups, such as {shared[0]}, have chips on both sides. This data leakage flatters "
            "the figures. protocol=random keeps groups whole."
        )
    return trial


def try_model(model: Pipeline, split: Split) -> Trial:
    """Test a fitted model on the split's test chips."""
    _require_chips(model, split, "test")
    chips = split.test.readable()  # before the clock starts
    start = clock()
    scores = model.scores(chips.images, chips.azimuth)
    times = {"test_seconds": clock() - start}
    return _trial(model, split, _answers(model, chips, scores), times)


def _answers(model: Pipeline, chips: ChipSet, scores: Tensor | None = None) -> Answers:
    """Return the model's answers, and the true labels as it spells them. Without ``scores`` it is run."""
    if scores is None:
        chips = chips.readable()
        scores = model.scores(chips.images, chips.azimuth)
    spelling = canonical_labels(chips.labels, model.classes)
    return Answers(chips, [spelling[label] for label in chips.labels], names_of(model, scores), scores.cpu())


def _trial(model: Pipeline, split: Split, answers: Answers, times: dict[str, float]) -> Trial:
    """Score the ``answers`` to the split's test chips, and test the model on the split's further sets."""
    metrics = {"n_test": len(answers.truth), **times, **chip_metrics(model, answers)}
    for name, probe in split.probes.items():
        if probe and model.classes == CLASSES:
            count = names_of(model, model.scores(probe.images, probe.azimuth.nan_to_num(0))).count("target")
            metrics |= {f"pf_{name}": count / len(probe), f"false_alarms_{name}": count, f"n_{name}": len(probe)}
    if split.confusers:
        metrics |= _confuser_metrics(model, answers, _answers(model, split.confusers), split.other_serials)

    notes = split.notes + background_notes(model)
    if unseen := sorted(set(answers.truth) - set(model.classes)):
        notes.append(f"The model was not trained on {', '.join(unseen)}: those test chips all count as errors.")
    if (blank := int(answers.chips.azimuth.isnan().sum())) and wants_azimuth(model):
        notes.append(f"The azimuth of {blank} test chips is not given, and was estimated.")
    if split.copies:
        copies = _answers(model, split.copies)
        flattered = accuracy(answers.truth + copies.truth, answers.predicted + copies.predicted)
        metrics |= {"n_copies": len(split.copies), "accuracy_with_copies": flattered}
        notes.append(
            f"{len(split.copies)} test chips, such as {split.copies.chips[0].name}, are training chips or their "
            "identical or augmented copies. The figures leave them out."
        )
    return Trial(model, answers, metrics, notes, copies=list(split.copies or []))


def _require_chips(model: Pipeline, split: Split, *sides: str) -> None:
    """Refuse a split's ``training`` or ``test`` side if it is empty, or lacks azimuths that the model needs."""
    for side in sides:
        chips = (split.test if side == "test" else split.train.labelled).readable()
        if not chips and side == "test" and split.copies:
            raise InputError(
                f"All {len(split.copies)} test chips are training chips or copies of them, such as "
                f"{split.copies.chips[0].name}. Test on other chips, or train with protocol=random."
            )
        if not chips:
            raise InputError(
                " ".join([f"The protocol leaves no {side} chips.", *split.notes, "Choose another protocol."])
            )
        if model.uses_azimuth and (blank := [chip.name for chip in chips if chip.azimuth is None]):
            raise InputError(
                f"This model needs each chip's azimuth, and {len(blank)} have none, such as {blank[0]}. Add an "
                "azimuth column to a chips.csv, or train with estimate_azimuth=true."
            )


def _confuser_metrics(model: Pipeline, known: Answers, confusers: Answers, serials: ChipSet | None) -> dict[str, Any]:
    """Measure how well the best score tells the model's own classes from classes that it has never seen."""
    best = confusers.scores.amax(1)
    metrics = {"n_confusers": len(best), "auroc": auroc(known.scores.amax(1), best)}
    if serials:
        scores = _answers(model, serials).scores
        metrics |= {"n_serials": len(scores), "auroc_serials": auroc(scores.amax(1), best)}
    if model.unknown_below() is not None:
        metrics["confusers_rejected"] = confusers.predicted.count("unknown") / len(best)
    return metrics


def _stress_test(trial: Trial, count: int | None, seed: int) -> dict[str, Tensor]:
    """Add the accuracy under each stress to the trial's metrics, and return one chip under each.

    A seeded ``count`` of the test chips are used, or all if it is None.
    """
    answers = trial.answers
    drawn = permutation(len(answers.chips), seed)[:count].tolist()
    chips = answers.chips.of(answers.chips.chips[index] for index in drawn)
    predicted = defaultdict(list, unchanged=[answers.predicted[index] for index in drawn])
    examples: dict[str, Tensor] = {}
    for azimuth, batch in zip(track(chips.azimuth.split(BATCH), "Stress tests"), stressed(chips, seed), strict=True):
        for name, images in batch.items():
            examples.setdefault(name, images[0])
            with unchecked_scale():
                predicted[name] += names_of(trial.model, trial.model.scores(images, azimuth))
    truth = [answers.truth[index] for index in drawn]
    trial.metrics["n_stress"] = len(drawn)
    trial.metrics["stress"] = {name: accuracy(truth, names) for name, names in predicted.items()}
    return examples


def chip_outcome(trials: Iterable[Trial], about: dict[str, Any], stress: int | str = 0) -> Outcome:
    """Sum up the repeats of a protocol. The model, the tables and the pictures come from the first.

    Args:
        trials: One for each repeat.
        about: The first entries of the metrics.
        stress: How many test chips go through the stress tests; ``all`` or True for all of them.
    """
    trials = iter(trials)
    first = next(trials)
    model, answers, unreadable = first.model, first.answers, first.answers.chips.unreadable
    examples = {}
    if stress:
        count = None if stress is True or stress == "all" else check_int("stress", stress)
        examples = _stress_test(first, count, about.get("seed", 0))
    repeats = [first, *(replace(trial, model=model) for trial in trials)]  # which frees the other models
    figures = over_repeats([trial.metrics for trial in repeats])
    notes = failed_control(figures) + _no_better_than_guessing(figures) + unreadable.notes()
    notes += _unused_unlabelled(model, first.metrics) + [note for trial in repeats for note in trial.notes]
    metrics = about | figures | closing_metrics(list(dict.fromkeys(notes)), unreadable)  # repeats give the same ones
    headline = _headline(metrics)
    suspects = suspects_of(model, first.trained_on)
    page = chip_page(metrics, headline, model, answers, _rejection_roc(first), examples, suspects)

    paths, best_scores = [chip.name for chip in answers.chips], map(rounded, answers.scores.amax(1).tolist())
    predictions = zip(paths, answers.predicted, best_scores, answers.truth, strict=True)
    files = {
        "predictions.csv": format_table(["path", "label", "score", "truth"], predictions),
        FILE_LIST: file_list(first.trained_on, [] if "folds" in metrics else answers.chips, first.copies, unreadable),
        TESTED: tested_chips(model, [(trial.answers, trial.trained_on) for trial in repeats]),
    }
    if suspects:
        rows = ((chip.name, chip.label, suggested, rounded(score)) for chip, suggested, score in suspects)
        files["suspects.csv"] = format_table(["path", "label", "suggested", "score"], rows)
    return Outcome(model, headline, metrics, page, files)


def _unused_unlabelled(model: Pipeline, metrics: dict[str, Any]) -> list[str]:
    """Return a note on the unlabelled training chips, if there were some and the model learnt none."""
    if not metrics.get("n_unlabelled") or metrics["n_propagated"]:
        return []
    reason = "Only experiment=recognizer and experiment=pretrained learn from such chips."
    if isinstance(model, Recognizer):
        reason = "The labels do not show that propagating them would help."
    return [f"The {metrics['n_unlabelled']} unlabelled chips were not learnt. {reason}"]


def _no_better_than_guessing(figures: dict[str, Any]) -> list[str]:
    """Return a warning if always answering the largest class does as well, unless that is the only class."""
    if not figures["n_test"] or figures["majority"] == 1 or figures["accuracy"] > figures["majority"]:
        return []
    return [
        f"The model is no better than always answering the largest class: accuracy {figures['accuracy']:.1%} against "
        f"{figures['majority']:.1%}, and balanced accuracy {figures['balanced_accuracy']:.1%}. Check the labels with "
        "`sartorch info`, add training chips, or try another experiment."
    ]


def failed_control(figures: dict[str, Any]) -> list[str]:
    """Return a warning if the bare corners of target chips are called targets far more often than clutter is."""
    if figures.get("pf_grass", 0) <= (figures.get("pf") or 0) + _GRASS_ALLOWANCE:
        return []
    return [
        "The model tells the targets' files from the clutter's, and not targets from clutter: it calls the empty "
        "corners of target chips targets. Give both sets the same calibration, stretch and compression."
    ]


def _headline(metrics: dict[str, Any]) -> str:
    if not metrics["n_test"]:
        return f"fitted on {metrics['n_train']} labelled chips, with none held out to measure accuracy on"
    text = f"accuracy {metrics['accuracy']:.2%}"
    if "repeats" in metrics:
        text += f" ± {metrics['accuracy_std']:.2%} over {len(metrics['repeats'])} repeats"
    if "pd" not in metrics and metrics["majority"] < 1:
        text += f" (balanced {metrics['balanced_accuracy']:.2%}, largest class {metrics['majority']:.2%})"
    for key, title in {"pd": "Pd", "pf": "Pf"}.items():
        if metrics.get(key) is not None:
            text += f", {title} {metrics[key]:.2%}"
    kind = f"labelled chips, by {metrics['folds']}-fold cross-validation" if "folds" in metrics else "test chips"
    text += f" on {metrics['n_test']} {kind}"
    if metrics.get("n_copies"):
        text += f", without {metrics['n_copies']} that the model learnt from"
    if "accuracy_with_copies" in metrics:
        text += f" ({metrics['accuracy_with_copies']:.2%} with them)"
    if failed_control(metrics):
        grass = metrics["pf_grass"]
        text += f", which means nothing: {grass:.0%} of the bare ground beside targets is called target too"
    return text


def _rejection_roc(trial: Trial) -> Roc | None:
    """Return the ROC curve of a model that tells targets from clutter, if the test set holds both."""
    if not (trial.metrics.get("n_targets") and trial.metrics["n_clutter"]):
        return None
    clutter_scores, target_scores = trial.answers.scores.unbind(1)
    margins = target_scores - clutter_scores
    is_target = torch.tensor([truth == "target" for truth in trial.answers.truth])
    return roc(margins[is_target], margins[~is_target])
