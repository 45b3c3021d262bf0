"""Eryildirim and Cetin's tables I to III: the 2-D cepstrum against PCA, each before an SVM."""

import time
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sartorch.classify import SVM
from sartorch.core import Pipeline
from sartorch.core.checks import check_int
from sartorch.core.runtime.progress import track
from sartorch.data import ChipSet
from sartorch.data.protocols.sampling import Split, related
from sartorch.errors import InputError
from sartorch.experiment.chips import failed_control
from sartorch.experiment.metrics import clock
from sartorch.features import PCA, GridCepstrum, Linear
from sartorch.papers import eryildirim_figures as figures
from sartorch.papers.paired import all_hold, difference, each_change, percent, table_of_changes
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Study, mistakes
from sartorch.preprocess import Taper, UnitNorm

TITLE = "Eryildirim and Cetin: man-made object classification with the 2-D cepstrum"

#: Each of our changes, and the words that take it from the improved preset.
CHANGES = {
    "the taper": "steps.taper=null",
    "averaged magnitudes": "steps.cepstrum.average=complex",
    "standardised features": "steps.standardize=null",
    "more clutter to train on": "protocol.train_random={train_random} protocol.train_brightest={train_brightest}",
}
FEATURES = ("cepstrum", "PCA")

_TABLE_1 = {"target": (1376, 1376), "clutter": (1307, 11007)}  # the paper's training and test chips
_TABLE_2 = {  # the paper's detection accuracy and PF, in percent
    (128, "cepstrum"): (99.2913, 0.1032),
    (128, "PCA"): (98.6497, 0.1511),
    (64, "cepstrum"): (99.7145, 0.0293),
    (64, "PCA"): (99.4534, 0.0359),
}
_TABLE_3 = {"cepstrum": 1.22, "PCA": 15.41}  # minutes
_WINDOWS = (2, 4, 6, 8, 12)
_TIMINGS = 3
_ACCURATE = 0.01  # the share of each class that an accurate method may get wrong; the paper misses 0.6% and 0.1%


class Result(NamedTuple):
    """One model's test."""

    wrong: Tensor  #: for each test chip
    missed: Tensor  #: for each test target
    alarms: dict[str, Tensor]  #: whether each chip is called target: of the test ``clutter``, and of each control

    def cells(self) -> dict[str, float]:
        """Return the counts, and the rates in percent, by their columns."""
        controls = {f"Pf, {name} (%)": percent(own) for name, own in sorted(self.alarms.items()) if name != "clutter"}
        counts = {"Missed": int(self.missed.sum()), "False alarms": int(self.alarms["clutter"].sum())}
        return counts | {"Pd (%)": percent(~self.missed), "Pf (%)": percent(self.alarms["clutter"])} | controls


class Runs:
    """The paper's experiments. Each gives what ``sartorch train`` would, and they share their splits and cepstra."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._splits: dict[str, Split] = {}
        self._groups: dict[int, list[str] | None] = {}
        self._cepstra: dict[tuple[str, int], Tensor] = {}
        self._results: dict[tuple[str, int], Result] = {}

    def split(self, preset: str = "published", *words: str) -> Split:
        """Return the first split of a preset's protocol. All have the test chips of the first that was asked for."""
        key = str(self.study.config(preset, *words).protocol)
        if key not in self._splits:
            own = self.study.splits(preset, *words)[0]
            first = next(iter(self._splits.values()), replace(own, test=own.test.readable()))
            self._splits[key] = split = replace(first, train=own.train.labelled.readable())
            groups = related(split.train)  # copies stay in one fold, though their features hide them
            self._groups[id(split)] = None if groups is None else list(map(str, groups.tolist()))
        return self._splits[key]

    def model(self, preset: str, *words: str, features: str = "cepstrum") -> Pipeline:
        """Return a preset's model, or its baseline with as many of PCA's features.

        Where the cepstrum's features are standardised, PCA takes chips of unit length, as in ``pca_svm``.
        """
        model, steps = self.study.model(preset, *words), self.study.config(preset, *words).steps
        if features == "cepstrum":
            return model
        *filters, _cepstrum = (step for step in extractor_of(model) if not isinstance(step, Taper))
        scaling = [UnitNorm()] if steps.standardize else []
        return Pipeline(*filters, *scaling, PCA(steps.cepstrum.window**2), model[-1]).to(self.study.device)

    def run(self, preset: str, *words: str, features: str = "cepstrum") -> Result:
        """Fit and test a preset, changed by these words."""
        return self.test(self.model(preset, *words, features=features), self.split(preset, *words))

    def test(self, model: Pipeline, split: Split) -> Result:
        """Fit and test a model on one of these splits."""
        key = repr(model), id(split)
        if key not in self._results:
            extractor = extractor_of(model)
            if extractor[-1].needs_fit:
                extractor.fit(split.train.images)
            classifier = model[len(extractor) :]
            classifier.fit(self._features(extractor, split.train), split.train.labels, groups=self._groups[id(split)])
            answers = {
                name: pd.Series(classifier.predict(self._features(extractor, chips)))
                for name, chips in {"test": split.test, **split.probes}.items()
                if chips
            }
            given, truth = answers.pop("test"), pd.Series(split.test.labels)
            answers["clutter"] = given[truth == "clutter"]
            alarms = {name: torch.tensor((own == "target").tolist()) for name, own in answers.items()}
            wrong = torch.tensor((given != truth).tolist())
            self._results[key] = Result(wrong, wrong[(truth == "target").tolist()], alarms)
        return self._results[key]

    def _features(self, extractor: Pipeline, chips: ChipSet) -> Tensor:
        """Return the features of a split's chips. A cepstrum learns nothing, so its own are kept for other runs."""
        key = repr(extractor), id(chips)
        if key not in self._cepstra or extractor[-1].needs_fit:
            self._cepstra[key] = extractor.scores(chips.images)
        return self._cepstra[key]


def extractor_of(model: Pipeline) -> Pipeline:
    """Return a model's steps up to and with its cepstrum, or the PCA in its place."""
    for count, step in enumerate(model, 1):
        if isinstance(step, GridCepstrum | PCA):
            return model[:count]
    raise InputError("The paper's figures need the cepstrum. Leave steps.cepstrum in.")


def reproduce(study: Study, report: Reproduction) -> None:
    """Fill the report with the paper's tables, figures and claims."""
    runs, config = Runs(study), study.config()
    side = check_int("steps.crop.size", config.steps.crop.size)
    extractors = {preset: extractor_of(study.model(preset)) for preset in PRESETS}
    if config.data.bands or config.get("channels"):
        raise InputError("The paper's figures are of one band. Choose it with data.band, in place of data.bands.")
    if not study.simulated and config.data.clutter is None and "clutter" not in study.chips.labels:
        raise InputError("The paper tells targets from clutter. Give --clutter DIR, a folder of scenes or of chips.")
    test = runs.split().test
    targets, clutter = _vehicles(study, test), test.where(lambda chip: chip.label == "clutter")
    if not (targets and clutter):
        raise InputError("The test set needs both targets and clutter, and lacks one. Add chips of it.")
    if small := sum(max(image.shape) < side - 1 for image in targets.images):
        report.notes.append(
            f"{small} test targets are smaller than {side} pixels and are extended, which may set them apart from the "
            "clutter. Give their size with --set steps.crop.size=N."
        )

    results = {
        (size, preset, features): runs.run(preset, f"steps.crop.size={size}", features=features)
        for size, preset, features in track(list(product((side, side // 2), PRESETS, FEATURES)), "Table II")
    }
    figures.spectra(report, extractors, targets)
    figures.examples(report, targets, clutter)
    _tables_1_and_2(report, runs, results)
    _claims_on_errors(report, results, side)
    _trials_in_words(report, runs)
    rates = [result.cells() for result in results.values()]
    controls = ({"pf": each["Pf (%)"] / 100, "pf_grass": each.get("Pf, grass (%)", 0) / 100} for each in rates)
    if failures := [note for control in controls for note in failed_control(control)]:
        report.notes.append(f"{len(failures)} rows of table II fail the grass control. {failures[0]}")
        report.claims = [claim._replace(holds=None) for claim in report.claims]  # all so far rest on those errors
    _table_3(report, runs)
    figures.gain(report, extractors["published"], targets)
    figures.orientation(report, extractors, targets, clutter)
    _claim_on_naming(report, study, _vehicles(study, runs.split().train), targets)

    undoing = {name: words.format(**config.protocol) for name, words in CHANGES.items()}
    text = f"The error is of the cepstrum on {side} pixels, over targets and clutter together."
    table_of_changes(report, "Error", text, each_change(undoing, lambda *words: runs.run(*words).wrong))


def _vehicles(study: Study, chips: ChipSet) -> ChipSet:
    """Return the targets among these chips, with their pixels, and with the classes that the data gives them."""
    labels = {chip.name: chip.label for chip in study.chips}
    targets = chips.where(lambda chip: chip.label == "target")
    pairs = zip(targets, targets.images, strict=True)
    return chips.of(replace(chip, label=labels[chip.name], image=image) for chip, image in pairs)


def _tables_1_and_2(report: Reproduction, runs: Runs, results: dict[tuple[int, str, str], Result]) -> None:
    published, improved = (runs.split(preset).train.counts() for preset in PRESETS)
    rows = [
        [name, published.get(name, 0), improved.get(name, 0), train, runs.split().test.counts()[name], test]
        for name, (train, test) in _TABLE_1.items()
    ]
    columns = ["Class", "Training, published", "Training, improved", "Training, paper", "Test", "Test, paper"]
    text = (
        "Both presets have the same test set. Clutter that is cut from scenes comes from other scenes in the test than "
        "in training. Its chips overlap, so they hold less evidence than their number, and the p-values, suggest."
    )
    report.table("table_1", "Table I: the chips of each class", text, pd.DataFrame(rows, columns=columns))

    table = pd.DataFrame(list(results), columns=["Pixels", "Preset", "Features"])
    table = table.join(pd.DataFrame(result.cells() for result in results.values()))
    printed = [_TABLE_2.get((size, features), (None, None)) for size, _, features in results]
    table[["Paper's accuracy (%)", "Paper's PF (%)"]] = printed
    text = (
        "Pd is the share of the targets that are found, and Pf that of the clutter that is called target. The paper's "
        "counts for its first row, 8 missed and 11 false alarms, give Pd 99.42% and Pf 0.10%, and not its printed "
        "figures. Where clutter is given apart, there are two controls: chips around its brightest spots, and grass, "
        "which is joined from the corners of target chips and so has their compression and no vehicle."
    )
    report.table("table_2", "Table II: detections and false alarms", text, table, digits=2)


def _claims_on_errors(report: Reproduction, results: dict[tuple[int, str, str], Result], side: int) -> None:
    """Judge each claim on the published preset, and give the improved one's figures beside it."""
    half = side // 2
    published, ours = results[side, "published", "cepstrum"], results[side, "improved", "cepstrum"].cells()
    missed, false = counts = [(int(each.sum()), len(each)) for each in (published.missed, published.alarms["clutter"])]
    bounds = [stats.binomtest(*count).proportion_ci() for count in counts]
    report.claim(
        f"The cepstrum tells targets from clutter accurately, which we take as under {_ACCURATE:.0%} wrong of each.",
        all_hold(*(None if low <= _ACCURATE <= high else bool(high < _ACCURATE) for low, high in bounds)),
        f"On {side} pixels it misses {missed[0]} of {missed[1]} targets, and calls {false[0]} of {false[1]} clutter "
        f"chips target. Improved: Pd {ours['Pd (%)']:.2f}% and Pf {ours['Pf (%)']:.2f}%.",
    )

    large, small, ours_large, ours_small = (
        difference(*(results[size, preset, features].wrong for features in FEATURES))
        for preset, size in product(PRESETS, (side, half))
    )
    evidence = f"On {side} pixels: {large}; on {half}: {small}. Improved: {ours_large}; {ours_small}."
    report.claim("The cepstrum makes fewer errors than PCA.", all_hold(large.less, small.less), evidence)

    gain, improved = (difference(*(results[size, each, "cepstrum"].wrong for size in (half, side))) for each in PRESETS)
    evidence = f"{half} pixels against {side}: {gain}. Improved: {improved}."
    report.claim("The cepstrum makes fewer errors on chips of half the side.", gain.less, evidence)


def _trials_in_words(report: Reproduction, runs: Runs) -> None:
    """Add the trials of other windows and of another kernel, of which the paper gives no figures."""
    cepstrum = runs.study.config().steps.cepstrum
    own = cepstrum.window
    windows = sorted({own, cepstrum.cells, *(window for window in _WINDOWS if window < cepstrum.cells)})
    results = {window: runs.run("published", f"steps.cepstrum.window={window}") for window in track(windows, "Windows")}
    table = pd.DataFrame({"Window": window} | result.cells() for window, result in results.items())
    text = "The paper reports these trials in words alone. This is the published preset, with other windows."
    report.table("table_windows", "The side of the window on the cepstrum", text, table, digits=2)
    larger = [window for window in windows if window > own] or [own]
    best = min(larger, key=lambda window: percent(results[window].wrong))
    loss = difference(results[own].wrong, results[best].wrong, tries=len(larger))
    evidence = f"The error of {own} against that of {best}, the best of the larger: {loss}."
    report.claim(f"A window of more than {own} × {own} features does no better.", loss.no_greater, evidence)

    linear = Pipeline(*runs.model("published")[:-1], SVM(kernel=Linear())).to(runs.study.device)
    gain = difference(results[own].wrong, runs.test(linear, runs.split()).wrong)
    evidence = f"The paper does not name its other kernels. The error of the RBF against the linear one: {gain}."
    report.claim("The RBF is the SVM's best kernel.", gain.less, evidence)


def _table_3(report: Reproduction, runs: Runs) -> None:
    images = runs.split().train.images
    rows, seconds = [], {}
    for preset, features in track(list(product(PRESETS, FEATURES)), "Table III"):
        extractor, times = runs.model(preset, features=features)[:-1], []
        for _ in range(_TIMINGS):
            start, cpu_start = clock(), time.process_time()
            extractor.fit_transform(images)
            times.append((clock() - start, time.process_time() - cpu_start))
        seconds[preset, features], of_cpu = zip(*times, strict=True)
        rows.append([preset, features, min(seconds[preset, features]), min(of_cpu), 60 * _TABLE_3[features]])
    table = pd.DataFrame(rows, columns=["Preset", "Features", "Seconds", "CPU seconds", "Paper, in MATLAB (seconds)"])
    text = (
        f"The least of {_TIMINGS} times on {runs.study.device}, to filter the published preset's {len(images)} "
        "training chips, fit the features and compute them. Our PCA finds only the components that it keeps, and does "
        "not form the covariance of all pixels as the paper does."
    )
    report.table("table_3", "Table III: the time for the training set's features", text, table, digits=2)
    cepstrum, pca = (seconds["published", features] for features in FEATURES)
    are_apart = max(cepstrum) < min(pca) or max(pca) < min(cepstrum)
    report.claim(
        "The cepstrum's features take less time than PCA's.",
        min(cepstrum) < min(pca) if are_apart else None,
        f"They took {min(cepstrum):.2f} to {max(cepstrum):.2f} s, against {min(pca):.2f} to {max(pca):.2f} s.",
    )


def _claim_on_naming(report: Reproduction, study: Study, train: ChipSet, test: ChipSet) -> None:
    """Add the claim of the paper's last sentence, for which it gives no figure."""
    claim = "The cepstrum also tells the kinds of target apart."
    if len(counts := train.counts()) < 2:
        report.claim(claim, None, "The targets are all of one class.")
        return
    models = (Pipeline(*study.model(preset)[:-1], SVM()).to(study.device) for preset in PRESETS)
    published, improved = (mistakes(model, Split(train, test, copies=test.of([]))) for model in models)
    largest = max(counts, key=counts.__getitem__)
    gain = difference(published, [label != largest for label in test.labels])
    evidence = f"The error on {len(counts)} classes, against always naming the largest: {gain}."
    report.claim(claim, gain.less, f"{evidence} Improved: {percent(improved):.2f}%.")
