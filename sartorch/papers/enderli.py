"""Enderli's table I and figures 1 and 2: kernel PCA with LDA or the nearest neighbour."""

import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sartorch.classify import NearestNeighbors
from sartorch.core import Pipeline
from sartorch.core.channels import mean_channel
from sartorch.core.linalg import eigen
from sartorch.core.runtime.progress import track
from sartorch.core.validation import folds
from sartorch.data.protocols.mstar import has_both_angles
from sartorch.data.protocols.sampling import Split, related
from sartorch.errors import InputError
from sartorch.features import KernelPCA, Tanh, Volterra
from sartorch.features.kernels import Kernel
from sartorch.papers.paired import all_hold, difference, each_change, percent, table_of_changes
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Samples, Study, mistakes
from sartorch.preprocess import CenterCrop, SuppressClutter, Upright
from sartorch.report.plots import add_legend, curves, new_panels

TITLE = "Enderli: feature extraction with polynomial and sigmoidal kernels"

#: Each of our changes, and the word that takes it from the improved preset.
CHANGES = {
    "the square root": "steps.power=null",
    "smoothing": "steps.smooth=null",
    "the whole azimuth": "steps.rotate.fold=true",
}
DEGREES = tuple(range(1, 16))
KAPPAS = {  # the paper's seventy, and for our preset those of sweep=kappa
    "published": tuple(tenths / 10 for tenths in range(1, 71)),
    "improved": (0.1, 0.5, 1.0, 1.5, 2.0, 2.2, 2.5, 3.0, 4.0, 5.0, 6.0, 7.0),
}
#: Enderli tries 0.1 to 0.99. These hold all that the paper names, and of those that tie the first is taken.
ENERGIES = (0.95, 0.9, 0.99, 0.8, 0.75, 0.7, 0.5, 0.3, 0.1)
LDA, NN = "LDA", "nearest neighbour"

_FOLDS = 3
_KERNELS: dict[str, Any] = {"degree": Volterra, "κ": Tanh}
_TABLE_1 = {  # the paper's training and test chips
    "2S1": (100, 82),
    "BMP2": (171, 166),
    "BRDM2": (104, 82),
    "BTR60": (67, 59),
    "BTR70": (72, 60),
    "D7": (75, 56),
    "T62": (95, 79),
    "T72": (171, 162),
    "ZIL131": (99, 81),
    "ZSU234": (102, 82),
}
_PRINTED = (  # the parameter, its value, the classifier, the energy, and the error in percent that the text gives
    ("degree", 1, LDA, 0.95, 14.5),
    ("degree", 5, LDA, 0.95, 5.96),
    ("degree", 15, LDA, 0.95, None),
    ("degree", 1, NN, 0.7, 6.05),
    ("κ", 2.0, LDA, 0.9, 6.2),
    ("κ", 2.2, NN, 0.75, 5.55),
)
_PRINTED_FOR_PIXELS = 12.5


class KernelSweep:
    """A preset's preprocessed chips, on which other kernels are tried, with one eigenproblem for all energies."""

    def __init__(self, model: Pipeline, split: Split) -> None:
        *steps, self.kpca, lda = model
        if not isinstance(self.kpca, KernelPCA):
            raise InputError("Enderli's figures need kernel PCA before the classifier. Leave steps.kpca as it is.")
        self.classifiers = {LDA: lda, NN: NearestNeighbors().to(lda.fitted_input.device)}
        train, test = split.train.labelled.readable(), split.test.readable()
        self.preprocess = Pipeline(*steps).fit(train.images, azimuth=train.azimuth)
        self.train, self.test = (Samples.of(chips, self.preprocess, train.classes) for chips in (train, test))
        masks = folds(self.train.y.cpu(), _FOLDS, related(train))
        self.folds = [held.to(self.train.y.device) for held in masks if not held.all()]
        if not self.folds:
            raise InputError("The energy is chosen on training chips, and a class has too few. Add chips of it.")
        self.of_pixels = self.test.mistakes(self.classifiers[NN].fit(self.train.x, self.train.y), self.train)
        self._tried: dict[str, list[dict[tuple[str, float], Tensor]]] = {}

    def energy(self, classifier: str, kernel: Kernel) -> float:
        """Return the energy with the fewest errors in cross-validation."""
        _, *held_out = self._on_test_and_folds(kernel)
        return min(ENERGIES, key=lambda energy: sum(int(fold[classifier, energy].sum()) for fold in held_out))

    def wrong(self, classifier: str, kernel: Kernel, energy: float | None = None) -> Tensor:
        """Return which test chips are wrong at an energy, or else at the one that cross-validation chooses."""
        return self._on_test_and_folds(kernel)[0][classifier, energy or self.energy(classifier, kernel)]

    def wrong_in_training(self, kernel: Kernel) -> Tensor:
        """Return which of its own training chips LDA gets wrong."""
        return self._mistakes(kernel, self.train, self.train)[LDA, self.energy(LDA, kernel)]

    def _on_test_and_folds(self, kernel: Kernel) -> list[dict[tuple[str, float], Tensor]]:
        if repr(kernel) not in self._tried:
            pairs = [
                (self.train, self.test),
                *((self.train.where(~held), self.train.where(held)) for held in self.folds),
            ]
            self._tried[repr(kernel)] = [self._mistakes(kernel, *pair) for pair in pairs]
        return self._tried[repr(kernel)]

    def _mistakes(self, kernel: Kernel, train: Samples, test: Samples) -> dict[tuple[str, float], Tensor]:
        """Test each classifier at each energy. A lower energy keeps the first features of a higher one."""
        settings = self.kpca.settings() | {"kernel": kernel, "n_components": None, "energy": max(ENERGIES)}
        kpca = KernelPCA.from_settings(settings).to(train.x.device)
        learnt, tested = kpca.fit_transform(train.x), kpca(test.x)
        wrong = {}
        for energy in ENERGIES:
            kept = eigen.keep(kpca.spectrum, learnt, None, energy).vectors
            features = test._replace(x=tested[:, : kept.shape[1]])
            for name, classifier in self.classifiers.items():
                wrong[name, energy] = features.mistakes(classifier.fit(kept, train.y), train)
        return wrong


def reproduce(study: Study, report: Reproduction) -> None:
    """Fill the report with the paper's tables, figures and claims."""
    if study.config().protocol.name == "sectors" and not has_both_angles(study.chips):
        raise InputError(
            "Enderli trains at a depression of 15° and tests at 17°, and the data lacks chips at one of them. Give a "
            "depression column in a chips.csv, or split the chips another way with --set protocol=auto."
        )
    split, *repeats = study.splits()
    if repeats:
        report.notes.append("The paper has one training set, so only the protocol's first repeat is used.")
    if blank := [chip.name for chip in (*split.train.labelled, *split.test) if chip.azimuth is None]:
        raise InputError(
            f"Enderli's method rotates each chip by its azimuth, and {len(blank)} have none, such as {blank[0]}. "
            "Add an azimuth column to a chips.csv."
        )
    changes = each_change(CHANGES, lambda *words: mistakes(study.model(*words, "estimate_azimuth=false"), split))
    sweeps = {preset: KernelSweep(study.model(preset, "estimate_azimuth=false"), split) for preset in PRESETS}

    _table_1(report, split)
    _figure_1(report, split, *(sweep.preprocess for sweep in sweeps.values()))
    _figure_2(report, "2a", "the Volterra kernel's", "degree", dict.fromkeys(PRESETS, DEGREES), sweeps)
    _figure_2(report, "2b", "the tanh kernel's", "κ", KAPPAS, sweeps)
    _table_of_errors(report, *sweeps.values())
    table_of_changes(report, "Error", "Both presets use the Volterra kernel and LDA.", changes)
    _claims_on_degrees(report, *sweeps.values())
    _claims_on_kappa(report, sweeps["published"])


def _table_1(report: Reproduction, split: Split) -> None:
    train, test = split.train.counts(), split.test.counts()
    names = sorted({*train, *test})
    rows = [[name, train.get(name, 0), test.get(name, 0), *_TABLE_1.get(name, (None, None))] for name in names]
    rows.append(["all", sum(train.values()), sum(test.values()), *map(sum, zip(*_TABLE_1.values(), strict=True))])
    table = pd.DataFrame(rows, columns=["Class", "Training", "Test", "Training, paper", "Test, paper"], dtype=object)
    text = "The paper trains at 15° of depression on azimuths of 0° to 60°, and tests at 17° on 0° to 45°, modulo 180°."
    report.table("table_1", "Table I: the chips of each class", text, table)


def _figure_1(report: Reproduction, split: Split, published: Pipeline, improved: Pipeline) -> None:
    chips = split.test.readable()
    index = int((chips.azimuth % 180 - 35).abs().argmin())  # far enough from upright for the rotation to show
    chip, image, azimuth = chips.chips[index], chips.images[index], chips.azimuth[index : index + 1]
    titles = {SuppressClutter: "(b) clutter removed", Upright: "(c) rotated", CenterCrop: "(d) data used"}
    depths = {type(step): depth for depth, step in enumerate(published, 1)}  # of two crops, the last stays
    stages = {title: published[: depths[kind]] for kind, title in titles.items() if kind in depths}
    stages["(d) improved"] = improved
    pictures = {"(a) original": image} | {title: steps.scores([image], azimuth)[0] for title, steps in stages.items()}

    figure = new_panels((10, 3), columns=len(pictures))
    for axes, (title, picture) in zip(figure.axes, pictures.items(), strict=True):
        amplitude = mean_channel(picture[None])[0].cpu()
        axes.imshow(amplitude.numpy(), cmap="gray", vmin=0, vmax=float(amplitude.quantile(0.98)))
        axes.set_title(title, fontsize=10)
    figure.suptitle(f"{chip.label} at an azimuth of {chip.azimuth:.0f}°")
    figure.supxlabel("column (pixels)", fontsize=10)
    figure.supylabel("row (pixels)", fontsize=10)
    rows = [[title, chip.name, *picture.shape[-2:]] for title, picture in pictures.items()]
    table = pd.DataFrame(rows, columns=["Panel", "Chip", "Height", "Width"])
    text = (
        "The brightest 2% of each panel are white. The paper does not say how it finds the target's pixels, "
        "which it moves into the top left corner of the box. Here the box is cut around the chip's centre."
    )
    report.figure("figure_1", "Figure 1: the preprocessing of a chip", text, table, figure)


def _figure_2(
    report: Reproduction,
    number: str,
    whose: str,
    parameter: str,
    values: dict[str, Any],
    sweeps: dict[str, KernelSweep],
) -> None:
    printed = {(value, classifier): error for kind, value, classifier, _, error in _PRINTED if kind == parameter}
    rows = []
    for preset, sweep in sweeps.items():
        for value in track(values[preset], f"Figure {number}, {preset}"):
            for name in (LDA, NN):
                kernel = _KERNELS[parameter](value)
                errors = {energy: percent(sweep.wrong(name, kernel, energy)) for energy in ENERGIES}
                energy = sweep.energy(name, kernel)
                rows.append(
                    [preset, name, value, energy, errors[energy], min(errors.values()), printed.get((value, name))]
                )
    error, least, paper = "Error (%)", "Least error of any energy (%)", "Paper (%)"
    table = pd.DataFrame(rows, columns=["Preset", "Classifier", parameter, "Energy", error, least, paper])

    figure = curves(table, parameter, error, "Classifier", "Preset", ylabel="test error (%)")
    for axes, (preset, sweep) in zip(figure.axes, sweeps.items(), strict=True):
        for name, colour in ((LDA, "C0"), (NN, "C1")):
            own = table[(table["Preset"] == preset) & (table["Classifier"] == name)]
            axes.plot(own[parameter], own[least], f"{colour}:", label=f"{name}, energy by test error")
            axes.plot(own[parameter], own[paper], f"{colour}*", markersize=11, label=f"{name}, paper")
        axes.axhline(percent(sweep.of_pixels), color="grey", linestyle="--", label=f"{NN}, no PCA")
    axes.set_ylim(bottom=0)
    text = (
        f"At each point of a solid line, the energy is chosen by {_FOLDS}-fold cross-validation on the training chips. "
        "The dotted lines take the energy with the least test error, as the paper does, which flatters them. "
        "The stars are the errors on MSTAR that the paper's text gives; the rest of its curves is only in its figure."
    )
    title = f"Figure {number}: the error against {whose} {parameter}"
    report.figure(f"figure_{number}", title, text, table, add_legend(figure, columns=3))


def _table_of_errors(report: Reproduction, published: KernelSweep, improved: KernelSweep) -> None:
    train, test = published.train.y.cpu(), published.test.y.cpu()
    priors = (train[:, None] == test.unique()).sum(0)

    def cells(wrong: Tensor, wrong_improved: Tensor) -> list[float]:
        by_class = torch.stack([wrong[test == each].double().mean() for each in test.unique()])
        return [percent(wrong), percent(wrong_improved), 100 * float((by_class * priors).sum() / priors.sum())]

    rows = []
    for parameter, value, classifier, energy, printed in _PRINTED:
        ours = [sweep.wrong(classifier, _KERNELS[parameter](value), energy) for sweep in (published, improved)]
        rows.append([f"{parameter} = {value:g}", classifier, energy, printed, *cells(*ours)])
    rows.append(["no PCA", NN, None, _PRINTED_FOR_PIXELS, *cells(published.of_pixels, improved.of_pixels)])
    columns = ["Kernel", "Classifier", "Energy", "Paper (%)", "Published (%)", "Improved (%)", "Published, eq. 8 (%)"]
    text = (
        "These are at the paper's own energies. It gives none for LDA at degrees 1 and 15, which take that of degree "
        "5. An error is the share of the test chips, but for the last column, which weights each class by its share "
        "of the training chips, as equation 8 does."
    )
    report.table("table_errors", "The errors in the paper's text", text, pd.DataFrame(rows, columns=columns), digits=2)


def _claims_on_degrees(report: Reproduction, published: KernelSweep, improved: KernelSweep) -> None:
    """Judge each claim on the solid lines of the published preset, and give the improved one's figures beside it."""
    both = published, improved
    linear, fifth, last = Volterra(1), Volterra(5), Volterra(DEGREES[-1])

    gain, ours = (difference(each.wrong(LDA, fifth), each.wrong(LDA, linear)) for each in both)
    claim = "With LDA, a polynomial kernel of degree 5 makes fewer errors than the linear one."
    report.claim(claim, gain.less, f"Degree 5 against 1: {gain}. Improved: {ours}.")

    loss, ours = (difference(each.wrong(LDA, last), each.wrong(LDA, fifth)) for each in both)
    learnt = difference(published.wrong_in_training(last), published.wrong_in_training(fifth))
    report.claim(
        "With LDA, degrees over 5 overfit: the test error rises, and the training error does not.",
        all_hold(loss.greater, learnt.greater is not True),
        f"Degree {DEGREES[-1]} against 5: {loss}, and on the training chips {learnt}. Improved: {ours}.",
    )

    best = min(DEGREES[1:], key=lambda degree: percent(published.wrong(NN, Volterra(degree))))
    loss = difference(published.wrong(NN, linear), published.wrong(NN, Volterra(best)), tries=len(DEGREES) - 1)
    evidence = f"Degree 1 against {best}, the best of the others: {loss}."
    report.claim("With the nearest neighbour, no degree does better than 1.", loss.no_greater, evidence)

    gain, ours = (difference(each.wrong(NN, linear), each.of_pixels) for each in both)
    evidence = f"Degree 1 against no PCA: {gain}. Improved: {ours}."
    report.claim("The nearest neighbour does better on PCA's features than on the pixels.", gain.less, evidence)


def _claims_on_kappa(report: Reproduction, published: KernelSweep) -> None:
    """Judge each claim on the solid lines of the published preset."""
    first, *_, last = kappas = KAPPAS["published"]
    wrong = {name: {kappa: published.wrong(name, Tanh(kappa)) for kappa in kappas} for name in (LDA, NN)}
    for name, kappa in ((LDA, 2.0), (NN, 2.2)):
        rivals = published.wrong(name, Volterra(1)), wrong[name][first], wrong[name][last]
        linear, low, high = (difference(wrong[name][kappa], rival) for rival in rivals)
        report.claim(
            f"The {name} classifier does best near κ = 2, and better there than with the linear kernel.",
            all_hold(linear.less, low.less, high.less),
            f"κ = {kappa:g} against degree 1: {linear}; against κ = {first:g}: {low}; against {last:g}: {high}.",
        )

    small = [[own[kappa] for kappa in kappas if kappa <= 3] for own in wrong.values()]
    pairs = math.comb(len(small[0]), 2)  # from which the worst and the best are picked
    of_lda, of_nn = (difference(max(own, key=percent), min(own, key=percent), tries=pairs) for own in small)
    is_steadier = of_nn.first - of_nn.second < of_lda.first - of_lda.second
    report.claim(
        "Up to 3, κ matters less to the nearest neighbour than to LDA.",
        is_steadier if of_lda.greater or of_nn.greater else None,
        f"The worst κ against the best, with LDA: {of_lda}; with the nearest neighbour: {of_nn}.",
    )

    of_lda, of_nn = (difference(own[last], own[3.0]) for own in wrong.values())
    gap = difference(wrong[LDA][last], wrong[NN][last])
    report.claim(
        "Above κ = 3, both classifiers get worse, and their errors become alike.",
        all_hold(of_lda.greater, of_nn.greater, gap.greater is None),
        f"κ = {last:g} against 3, with LDA: {of_lda}; with the nearest neighbour: {of_nn}. One against the other at "
        f"{last:g}: {gap}.",
    )
