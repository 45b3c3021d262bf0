"""Ohno's tables I to III and figures 5 to 9: a constrained self-organising map against a plain one and an SVM."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from sartorch.classify import SVM, NearestNeighbors
from sartorch.classify.som import a_star
from sartorch.core import Step
from sartorch.core.channels import mean_channel
from sartorch.core.runtime.progress import track
from sartorch.core.scale import unchecked_scale
from sartorch.data.protocols.sampling import Split
from sartorch.errors import InputError
from sartorch.features.lattice import Lattice, axis_gaps
from sartorch.papers.paired import all_hold, difference, each_change, percent, table_of_changes
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Samples, Study
from sartorch.report.plots import add_legend, curves, new_panels, picture_grid
from sartorch.report.steps import draw_map

TITLE = "Ohno, Kidera and Kirimoto: a self-organising map for azimuth variations"

_MAP = "steps.classifier"
#: Each of our changes, and the words that take it from the improved preset.
CHANGES = {
    "smoothing": "steps.smooth=null",
    "the root of the amplitude": "steps.power=null steps.remove_mean=null steps.unit_norm=null "
    "steps.binarize={_target_:sartorch.preprocess.Otsu,sigma:0.0,factor:1.0}",
    "centring within a pixel": "steps.align.max_shift=8",
    "compact Gaussian classes": f"{_MAP}.radius=[0.45,0.5] {_MAP}.som.sigma=null {_MAP}.som.squared=false",
    "the ratio test on ridges": f"{_MAP}.max_cost_ratio=1.0",
}
SIDES = (11, 16, 21, 26, 36, 46, 61)  #: of the maps of figure 8

_BINARY = CHANGES["the root of the amplitude"]  # the improved preset on smoothed binary chips
_FREE = f"{_MAP}.constrained=false"
_PAPERS_RULE = f"{_MAP}.radius=[0.1,0.5] {_MAP}.som.sigma=null {_MAP}.max_cost_ratio=1.0"
_LOW_SNR = 18  # dB, as in the paper's table II
_MANY_ASPECTS = 8  # from this many on, the aspects and not the chips are the samples of a paired test
_MOST_CLASSES = 10  # in a figure of chips
_SEARCHED_CHIPS = 8  # for each map of figure 8
_HULL_STEPS = 10  # mixtures of a class's chips are tried in tenths
# Chosen on the same chips as the improved preset. The width is gamma times the samples' total variance.
_SVM_PENALTY, _SVM_WIDTH = 10.0, 0.5

_AIRCRAFT = ("B747", "B787", "B777", "DC10", "A320")
_SVM, _PLAIN, _PROPOSED = "SVM", "SOM, conventional", "SOM, proposed"
_TABLE_1 = {_SVM: (100, 100, 96, 93, 98), _PLAIN: (92, 80, 55, 78, 100), _PROPOSED: (100, 100, 93, 98, 98)}
_TABLE_2 = {_SVM: (95, 98, 50, 88, 0), _PLAIN: (85, 50, 50, 48, 87), _PROPOSED: (90, 66, 67, 92, 95)}
_TABLE_3 = {"× 0.9": (100, 93, 80, 97, 98), "× 1.0": (100, 100, 93, 98, 98), "× 1.1": (100, 97, 85, 97, 95)}
_ALMOST_THE_SAME = 2.0  # points; the paper's SVM is 0.4 from its map
_NOT_SIGNIFICANT = 5.0  # points; the paper's threshold costs up to 4.2


class Sector(NamedTuple):
    """The chips around one aspect, as a classifier gets them."""

    train: Samples
    clean: Samples  #: the test chips
    noisy: Samples  #: those at the low SNR


class Result(NamedTuple):
    """A classifier fitted at each aspect, and which test chips it gets right there, as they are and with noise."""

    models: list[Any]
    right: dict[str, list[Tensor]]  #: by ``clean`` and ``noisy``

    def outcomes(self, chips: str = "clean") -> Tensor:
        """Return the samples of a paired test: the chips of all aspects or, with many aspects, the accuracy at each."""
        right = self.right[chips]
        return torch.cat(right) if len(right) < _MANY_ASPECTS else torch.stack([each.double().mean() for each in right])


def searched_svm(train: Samples) -> Step:
    """Fit the SVM of ``binary_svm``, which chooses its settings by cross-validation on the training chips."""
    return SVM().fit(train.x, train.y)


def tuned_svm(train: Samples) -> Step:
    """Fit an SVM whose settings were chosen with as many chips as those of the improved map."""
    variance = float(train.x.var(0, correction=0).sum()) or 1.0
    return SVM(_SVM_PENALTY, _SVM_WIDTH / variance).fit(train.x, train.y)


def nearest_mixture(train: Samples) -> Step:
    """Fit an ideal map: one whose nodes are every mixture of one class's chips, and no mixture of two classes."""
    mixtures, labels = [], []
    for label in train.y.unique().tolist():
        chips = train.x[train.y == label]
        draws = torch.tensor(list(itertools.combinations_with_replacement(range(len(chips)), _HULL_STEPS)))
        weights = torch.nn.functional.one_hot(draws).to(chips).mean(1)
        mixtures.append(torch.tensordot(weights, chips, 1))
        labels += [label] * len(weights)
    return NearestNeighbors(1).fit(torch.cat(mixtures), labels)


class Runs:
    """Fits and tests the presets at each aspect. All classifiers of one kind of chip share its preprocessing."""

    def __init__(self, study: Study) -> None:
        if study.config().protocol.name != "few_aspects":
            raise InputError("Ohno's experiments train on three aspects of each class. Keep protocol=few_aspects.")
        self.study = study
        self.splits = [Split(split.train.labelled.readable(), split.test.readable()) for split in study.splits()]
        self.noisy = [split.test.readable() for split in study.splits("published", f"protocol.snr={_LOW_SNR}")]
        if any(len(split.train.classes) < 2 or not split.test for split in self.splits):
            raise InputError(
                "Ohno's experiments need two classes within 30° of each aspect, and more than three chips of one of "
                "them. Name aspects that have those, as in --set protocol.aspects=[0,90]."
            )
        self._sectors: dict[str, list[Sector]] = {}
        self._results: dict[tuple[str, Any], Result] = {}

    def model(self, preset: str, *words: str) -> Any:
        """Return a preset's model, which ends with the map itself."""
        return self.study.model(preset, "pfa=null reject_rate=null", *words)

    def sectors(self, preset: str, *words: str) -> list[Sector]:
        """Return each aspect's chips after a preset's preprocessing."""
        steps = self.model(preset, *words)[:-1]
        if (key := repr(steps)) not in self._sectors:
            self._sectors[key] = []
            for split, noisy in zip(self.splits, self.noisy, strict=True):
                steps.fit(split.train.images)
                train, clean = (Samples.of(chips, steps, split.train.classes) for chips in (split.train, split.test))
                with unchecked_scale():  # the noise is meant to change it
                    self._sectors[key].append(Sector(train, clean, Samples.of(noisy, steps, split.train.classes)))
        return self._sectors[key]

    def run(self, preset: str, *words: str, rival: Callable[[Samples], Step] | None = None) -> Result:
        """Test a preset's map or, on the same chips, the classifier that ``rival`` fits."""
        model = self.model(preset, *words)
        if (key := (repr(model), rival)) not in self._results:
            result = self._results[key] = Result([], {"clean": [], "noisy": []})
            for sector in self.sectors(preset, *words):
                train = sector.train
                result.models.append(rival(train) if rival else model[-1].clone().to(train.x.device).fit(*train))
                for chips, right in result.right.items():
                    right.append(~getattr(sector, chips).mistakes(result.models[-1], train))
        return self._results[key]

    def tested_on(self) -> str:
        """Say what was tested, and what the paired tests count."""
        aspects, chips = len(self.splits), sum(len(split.test) for split in self.splits)
        if aspects >= _MANY_ASPECTS:
            return f"The mean of {aspects} aspects, with {chips} tests in all. The paired t-test is over the aspects."
        return (
            f"On {chips} test chips around {aspects} aspect{'s' * (aspects > 1)}. McNemar's test is over the chips, so "
            "it speaks for these training chips only."
        )


def reproduce(study: Study, report: Reproduction) -> None:
    """Fill the report with the paper's tables, figures and claims."""
    runs = Runs(study)
    methods = {}
    for preset in track(PRESETS, "Tables I and II"):
        methods[preset, _SVM] = runs.run(preset, rival=searched_svm if preset == "published" else tuned_svm)
        methods[preset, _PLAIN] = runs.run(preset, _PAPERS_RULE, _FREE, f"{_MAP}.som.grid=26")
        methods[preset, _PROPOSED] = runs.run(preset)
    _figures_of_chips(report, runs)
    _figure_7(report, runs)
    _figure_8(report, runs)
    text = (
        f"{runs.tested_on()} The paper's scale models have an SNR of 40 dB, as the simulated aircraft do; other chips "
        "are taken as they are. A preset's three methods get the same chips. The published SVM chooses its settings by "
        "cross-validation, and those of the improved one were chosen on the same data as the improved map's."
    )
    report.table("table_1", "Table I: accuracy with no added noise", text, _by_class(runs, methods, _TABLE_1))
    text = f"The same models, with receiver noise added to the test chips, {_LOW_SNR} dB under the target's mean power."
    table = _by_class(runs, methods, _TABLE_2, "noisy")
    report.table("table_2", f"Table II: accuracy at an SNR of {_LOW_SNR} dB", text, table)
    _claims_on_accuracy(report, runs, *(methods["published", name] for name in (_SVM, _PLAIN, _PROPOSED)))
    _table_3(report, runs)
    _table_of_classifiers(report, runs)
    changes = each_change(CHANGES, lambda *words: runs.run(*words).outcomes())
    table_of_changes(report, "Accuracy", runs.tested_on(), changes)


def _by_class(
    runs: Runs, results: dict[tuple[str, str], Result], printed: Mapping[str, tuple[int, ...]], chips: str = "clean"
) -> pd.DataFrame:
    """Table the accuracy of each class and of all, for each preset and method, beside the paper's."""
    labels = [label for split in runs.splits for label in split.test.labels]
    return pd.DataFrame(
        {
            "Preset": preset,
            "Method": name,
            **(100 * pd.Series(torch.cat(result.right[chips])).groupby(labels).mean()).add_suffix(" (%)"),
            "All (%)": percent(result.outcomes(chips)),
            "Paper (%)": sum(printed[name]) / len(_AIRCRAFT),
            f"Paper: {', '.join(_AIRCRAFT)}": ", ".join(map(str, printed[name])),
        }
        for (preset, name), result in results.items()
    )


def _table_3(report: Reproduction, runs: Runs) -> None:
    results = {
        (preset, name): runs.run(preset, words, f"steps.binarize.factor={name.removeprefix('× ')}")
        for preset, words in track([("published", ""), ("improved", _BINARY)], "Table III")
        for name in _TABLE_3
    }
    table = _by_class(runs, results, _TABLE_3).rename(columns={"Method": "Threshold"})
    text = "The proposed method. The improved preset has no threshold, so here it gets smoothed binary chips."
    report.table("table_3", "Table III: accuracy with Otsu's threshold moved", text, table)
    lower, own, higher = (results["published", name].outcomes() for name in _TABLE_3)
    lowered, raised = difference(lower, own), difference(higher, own)
    report.claim(
        f"Moving the threshold by a tenth changes the accuracy little (here: by {_NOT_SIGNIFICANT:g} points at most).",
        all_hold(lowered.within(_NOT_SIGNIFICANT), raised.within(_NOT_SIGNIFICANT)),
        f"Lowered, {lowered}; raised, {raised}.",
    )


def _table_of_classifiers(report: Reproduction, runs: Runs) -> None:
    """Add our table of why the map is level with the SVM: every classifier, on two kinds of chip."""
    columns: dict[str, list[float]] = {}
    for chips, words in track([("Smoothed binary", _BINARY), ("Amplitude", "")], "The map against the SVM"):
        results = {
            "SVM, cross-validated": runs.run("improved", words, rival=searched_svm),
            "SVM, tuned": runs.run("improved", words, rival=tuned_svm),
            "the paper's map, unconstrained": runs.run("improved", words, _PAPERS_RULE, _FREE),
            "the paper's map": runs.run("improved", words, _PAPERS_RULE),
            "the improved map": runs.run("improved", words),
            "nearest mixture of one class": runs.run("improved", words, rival=nearest_mixture),
        }
        gaps = [difference(result.outcomes(), results["SVM, tuned"].outcomes()) for result in results.values()]
        columns |= {f"{chips} (%)": [gap.first for gap in gaps], f"{chips}: p": [gap.p for gap in gaps]}
    text = (
        f"{runs.tested_on()} Each p is against the tuned SVM. All maps here are Gaussian and of one size. Every node "
        "of a map is a mixture of the training chips. The last row is an ideal map, with every mixture of one class's "
        "chips and none of two classes: it shows how much a better layout could still gain."
    )
    table = pd.DataFrame({"Classifier": list(results)} | columns)
    report.table("table_classifiers", "The map against the SVM, on the same chips", text, table, digits=2)


def _adjoined(result: Result) -> Tensor:
    """Return for each training chip whether the nearest other winner on the map is of its class."""
    found = []
    for model in result.models:
        som = model.som
        between = Lattice(som.grid, som.torus, som.umatrix).squared_distances(som.winners)[som.winners]
        found.append(model.labels[between.fill_diagonal_(torch.inf).argmin(1)] == model.labels)
    return torch.cat(found)


def _claims_on_accuracy(report: Reproduction, runs: Runs, svm: Result, plain: Result, proposed: Result) -> None:
    gap = difference(_adjoined(proposed), _adjoined(plain))
    evidence = f"Training winners whose nearest is of their class, with and without the constraint: {gap}."
    report.claim("The constraint puts the winners of one class side by side.", gap.greater, evidence)
    gap = difference(proposed.outcomes(), plain.outcomes())
    report.claim("The proposed map is more accurate than the conventional one.", gap.greater, f"{gap}.")
    gap = difference(svm.outcomes(), proposed.outcomes())
    claim = f"Without added noise the SVM is level with the proposed map (here: within {_ALMOST_THE_SAME:g} points)."
    report.claim(claim, gap.within(_ALMOST_THE_SAME), f"{gap}.")
    for name, other in (("the conventional one", plain), ("the SVM", svm)):
        gap = difference(proposed.outcomes("noisy"), other.outcomes("noisy"))
        report.claim(f"At {_LOW_SNR} dB the proposed map is more accurate than {name}.", gap.greater, f"{gap}.")
    gap = difference(proposed.outcomes(), runs.run("published", "steps.binarize=null").outcomes())
    evidence = f"{gap}. Complex values, which the paper also tried, are not tested: the chips are read as amplitude."
    report.claim("Binary chips bear a change of azimuth better than their amplitude does.", gap.greater, evidence)


def _figures_of_chips(report: Reproduction, runs: Runs) -> None:
    """Add figures 5, 6 and 9: a chip of each class at the first aspect, as each preset's classifier gets it."""
    split = runs.splits[0]
    radians = split.train.azimuth.deg2rad()
    aspect = math.degrees(torch.atan2(radians.sin().sum(), radians.cos().sum()))
    for number, title, chips, side, offset in (
        (5, "training chips in the middle of the sector", split.train, "train", 0),
        (6, "training chips 20° before the middle", split.train, "train", -20),
        (9, f"test chips at an SNR of {_LOW_SNR} dB", split.test, "noisy", 0),
    ):
        table = pd.DataFrame({"class": chips.labels, "chip": [chip.name for chip in chips], "azimuth": chips.azimuth})
        gaps = ((table.azimuth - aspect - offset + 180) % 360 - 180).abs()
        table = table.loc[gaps.groupby(table["class"]).idxmin()[:_MOST_CLASSES]]
        titles = [f"{label}, {azimuth:.0f}°" for label, _, azimuth in table.to_numpy()]
        images = {preset: getattr(runs.sectors(preset)[0], side).x[table.index.tolist()] for preset in PRESETS}
        rows = {preset: list(zip(titles, mean_channel(x).cpu().numpy(), strict=True)) for preset, x in images.items()}
        figure = picture_grid(rows, (max(6, 1.5 * len(table)), 3.4))
        text = "The published preset's binary chips, which the paper shows, are above those of the improved preset."
        report.figure(f"figure_{number}", f"Figure {number}: {title}", text, table, figure)


def _figure_7(report: Reproduction, runs: Runs) -> None:
    """Draw each preset's U-matrix at the first aspect. Table each node's U value, nearest class and test chips."""
    figure, classes, tables = new_panels((10, 4.2), columns=2), runs.splits[0].train.classes, []
    for axes, preset in zip(figure.axes, PRESETS, strict=True):
        model, test = runs.run(preset).models[0], runs.sectors(preset)[0].clean
        scores, won, width = model(test.x), model.winner(test.x).cpu(), model.som.grid[1]
        costliest = int(scores.amax(1).argmin())
        draw_map(axes, model, classes, test.x[costliest], int(scores[costliest].argmax()))
        axes.scatter(won % width, won // width, s=5, c=[f"C{label}" for label in test.y.tolist()])
        axes.set(title=preset, xlabel="column of nodes", ylabel="row of nodes")
        nodes = torch.arange(len(model.costs))
        table = pd.DataFrame({"row": nodes // width, "column": nodes % width, "u": model.som.umatrix.flatten().cpu()})
        table["class"] = [classes[label] for label in model.costs.argmin(1).tolist()]
        tables.append(table.assign(test_chips=won.bincount(minlength=len(nodes)).tolist(), preset=preset))
    text = (
        "Dark is far. Discs are the winners of training chips, and dots those of test chips, in the colour of their "
        "true class. The red line is the A* path of the test chip that is costliest to reach its nearest class. "
        "Opposite edges are joined."
    )
    report.figure("figure_7", "Figure 7: the U-matrix", text, pd.concat(tables), add_legend(figure, columns=6))


def _figure_8(report: Reproduction, runs: Runs) -> None:
    """Plot the paths that are compared for one chip against the map's side, and add the claim on their growth."""
    train, test, _ = runs.sectors("published")[0]
    chips = test.x[:: math.ceil(len(test.x) / _SEARCHED_CHIPS)]
    rows = []
    for side in track(SIDES, "Searching paths"):
        model = runs.model("published", f"{_MAP}.som.grid={side}")[-1].fit(*train)
        counts = [paths_compared(model, node) for node in model.winner(chips).tolist()]
        rows.append([side, *torch.tensor(counts, dtype=torch.float64).mean(0).tolist()])
    table = pd.DataFrame(rows, columns=["side", "full search", "A*"])
    labels = {"xlabel": "nodes along a side of the map", "ylabel": "paths for one chip"}
    figure = curves(table.melt("side"), "side", "value", "variable", size=(6, 3.6), yscale="log", **labels)
    text = (
        f"The mean over {len(chips)} test chips, for the published preset. The full search has every path of the least "
        "Manhattan length to every training winner, and A* the partial paths that it compares on its way to each "
        "class. The paper gives its counts only as a plot. The classifier itself searches once, when it is fitted, "
        "and then looks each chip's costs up."
    )
    report.figure("figure_8", "Figure 8: the work of the path search", text, table, add_legend(figure))
    (first, full_first, guided_first), *_, (last, full_last, guided_last) = rows
    report.claim(
        "The full search grows exponentially with the map's side, and A* does not (here: faster than its cube).",
        guided_last / guided_first < (last / first) ** 3 < full_last / full_first,
        f"From {first} to {last} nodes a side, the full search goes from {full_first:.2g} to {full_last:.2g} "
        f"paths, and A* from {guided_first:.0f} to {guided_last:.0f}.",
    )


def paths_compared(model: Any, node: int) -> tuple[float, float]:
    """Return how many paths a full search and A* compare to classify a chip that this node wins."""
    som = model.som
    row, column = start = divmod(node, som.grid[1])
    down, across = (axis_gaps(length, som.torus, som.winners).tolist() for length in som.grid)
    full = guided = 0
    for label in range(model.costs.shape[1]):
        goals = [divmod(goal, som.grid[1]) for goal in som.winners[model.labels == label].tolist()]
        full += sum(math.comb(down[row][r] + across[column][c], down[row][r]) for r, c in goals)
        guided += a_star(som.umatrix, start, goals, som.torus).compared
    return float(full), float(guided)
