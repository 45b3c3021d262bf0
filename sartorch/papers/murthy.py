"""Murthy, Biswas and Ghosh (2013): five reductions before BEST and an MLP, at eleven sizes of the training set."""

import time
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sartorch.classify import MLP
from sartorch.core import Pipeline
from sartorch.core.channels import mean_channel
from sartorch.core.checks import MAX_COUNT, check_float, check_int
from sartorch.core.runtime.progress import track
from sartorch.data import ChipSet
from sartorch.data.protocols.copies import originals_of
from sartorch.data.protocols.rejection import CLASSES, training_count, with_hard_clutter
from sartorch.data.protocols.sampling import Split, stratified_group_splits
from sartorch.data.protocols.table import require_labels
from sartorch.errors import InputError
from sartorch.experiment.load import clutter_options
from sartorch.experiment.metrics import clock
from sartorch.experiment.repeats import Repeats, leading_steps
from sartorch.features import BEST
from sartorch.papers.paired import Difference, all_hold, difference, each_change, percent, table_of_changes
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Study
from sartorch.preprocess import CenterCrop
from sartorch.report.plots import add_legend, curves, new_panels, picture_grid

TITLE = "Murthy, Biswas and Ghosh (2013): clutter rejection by 2DPCA, BEST and an MLP"

SHARES = tuple(range(5, 16))  #: of each class that is trained on, in percent
#: The paper's five methods, with their ``reduce=``. Its algorithms 1, 2 and 3 are the last three.
METHODS = {"BEST alone": "none", "PCA": "pca", "2DPCA": "2dpca", "A2DPCA": "a2dpca", "two-stage 2DPCA": "two_stage"}
ALONE, PCA, ROWS, COLUMNS, TWO_STAGE = METHODS
FAMILY = (ROWS, COLUMNS, TWO_STAGE)

_PAPERS_FEATURES = ("51 × 41", "963", "51 × 35", "41 × 30", "30 × 35")
_PAPERS_SLOPES = (-0.357, -0.276, -0.242, -0.228, -0.223)
_ALIKE = 0.5  # points of success rate, within which methods are "more or less the same"
_LEAST_CHIPS = 20  # of each class, so that 5% is a whole chip
_SIMULATED_REPEATS = 3
_SHOWN = 10  # chips of each class in figure 3
_NO_VALUES = "The paper's own values are only in its figure, which we lack."

#: The words that take each of our changes out of the improved preset.
_CHANGES = {
    "the square root": "steps.power=null",
    "smoothing and shrinking": "steps.smooth=null steps.shrink=null",
    "20 vectors from each end": "steps.best.n_components=null",
    "one layer of 32 ReLUs and weight decay": (
        "steps.classifier.hidden_layer_sizes=[10,10,10,10,10,10,10,10] steps.classifier.activation=tanh "
        "trainer.weight_decay=0"
    ),
}


def reproduce(study: Study, report: Reproduction) -> None:
    """Fill the report with figures 3 to 7, the numbers of the paper's text, and its claims."""
    config = study.config()
    kinds = [type(step) for step in study.model("published", "reduce=none")]
    if config.protocol.name != "random_fraction" or kinds[-2:] != [BEST, MLP]:
        raise InputError("The paper tests BEST and an MLP under random_fraction. Leave out the keys that change those.")
    models = {
        preset: {name: study.model(preset, f"reduce={word}") for name, word in METHODS.items()} for preset in PRESETS
    }
    usual = round(100 * check_float("protocol.fraction", config.protocol.fraction, 0, 1), 6)
    shares = list(dict.fromkeys([*SHARES, usual]))
    splits = draw_splits(study, config, shares)
    repeats = Repeats(splits)
    count = len(splits) // len(shares)
    draws = {share: slice(index * count, (index + 1) * count) for index, share in enumerate(shares)}

    grid = pd.concat(
        measure(repeats, models[preset], draws[share]).assign(preset=preset, share=share)
        for preset, share in track(list(product(PRESETS, SHARES)), "Training shares")
    )
    alone = [_SingleFits(preset, models[preset], repeats.chips) for preset in PRESETS]
    times = pd.concat(fits.times({share: splits[draws[share].start] for share in SHARES}) for fits in alone)

    _figure_3(report, repeats.chips, config.protocol.size)
    for number, method in {"4a": ALONE, "4b": TWO_STAGE}.items():
        _figure_4(report, number, method, alone, splits[draws[usual].start].train)
    _table_of_features(report, grid)
    for number, side in {"5": "training", "6": "test"}.items():
        text = (
            f"The share of the {side} chips that is told right: the mean and its standard error over {count} draws, "
            f"which are the same for every method. The axis is narrow. {_NO_VALUES}"
        )
        rates = grid.groupby(["preset", "method", "share"], sort=False)[side].agg(["mean", "std", "sem"]) * 100
        table = rates.reset_index()
        figure = _against_share(table, "mean", spread="sem", size=(8, 3.6), ylabel="Success rate (%)")
        report.figure(f"figure_{number}", f"Figure {number}: success rate on the {side} chips", text, table, figure)
    _table_of_rates(report, grid)
    _figure_7(report, times, study.device)
    _table_of_changes(study, report, repeats, draws[usual], usual)
    _claims_of_accuracy(report, grid[grid.preset == "published"])
    _claims_of_trend(report, grid[grid.preset == "published"])
    _claims_of_time(report, times[times.preset == "published"])


def draw_splits(study: Study, config: Any, shares: Sequence[float]) -> list[Split]:
    """Return the splits of ``random_fraction`` at each share in percent. Clutter is cut and copies are sought once."""
    count = check_int("protocol.repeats", config.protocol.repeats, most=MAX_COUNT)
    if study.simulated and not any(word.startswith("protocol.repeats=") for word in study.words):
        count = _SIMULATED_REPEATS
        study.notes.append(f"Simulated data gets {count} draws at each size. For the paper's, add protocol.repeats=50.")
    require_labels(study.chips)
    clutter = clutter_options(config, "random_fraction").get("clutter")
    chips = with_hard_clutter(study.chips.labelled.readable(), clutter, config.protocol.size, config.seed)
    if min(chips.labels.count(name) for name in CLASSES) < _LEAST_CHIPS:
        raise InputError(
            f"Training on 5% needs at least {_LEAST_CHIPS} targets and as many clutter chips, and there are "
            f"{chips.counts()}. Add chips."
        )
    if clutter is None and "clutter" not in study.chips.labels:
        study.notes.append("The clutter lacks the paper's background objects. Give scenes to cut from with --clutter.")
    originals = originals_of(chips)
    seeds = range(config.seed, config.seed + count)
    splits = []
    for share in track(shares, "Drawing"):
        splits += stratified_group_splits(chips, partial(training_count, share / 100), seeds, originals)
    study.notes += chips.unreadable.notes() + splits[0].notes
    return splits


def measure(repeats: Repeats, models: dict[str, Pipeline], draws: slice) -> pd.DataFrame:
    """Return a row for each method and draw: its success rates, and the sizes before and after BEST."""
    results = repeats.run(list(models.values()), draws, on_training=True)
    rows = []
    for draw, split in enumerate(repeats.splits[draws]):
        truths = [torch.tensor([chip.label == "target" for chip in side]) for side in (split.test, split.train)]
        for method, (model, _, *scores) in zip(models, results, strict=False):
            called = ((own[:, 1] > own[:, 0]).cpu() for own in scores if own is not None)
            test, training = (float((own == truth).double().mean()) for own, truth in zip(called, truths, strict=True))
            sizes = {"shape": model[-2].fitted_input.shape[1:], "vectors": model[-1].fitted_input.shape[1]}
            rows.append({"method": method, "draw": draw, "test": test, "training": training} | sizes)
    return pd.DataFrame(rows)


class _SingleFits:
    """A preset's methods, fitted one at a time with nothing shared but the leading steps, which learn nothing."""

    def __init__(self, preset: str, models: dict[str, Pipeline], chips: ChipSet) -> None:
        self.preset, self.models = preset, models
        self.depth = len(leading_steps(models[ALONE]))
        self.x = models[ALONE][: self.depth].scores(chips.images)
        self.row_of = {chip: row for row, chip in enumerate(chips)}

    def of(self, chips: ChipSet) -> Tensor:
        """Return chips after the leading steps."""
        return self.x[[self.row_of[chip] for chip in chips]]

    def projected(self, method: str, x: Tensor, y: list[str]) -> tuple[Pipeline, Tensor]:
        """Fit a method's reduction and BEST, and return them and their output."""
        steps = self.models[method].clone().to(x.device)[self.depth : -1]
        for step in steps:
            x = step.fit_transform(x, y)
        return steps, x

    def times(self, splits: dict[int, Split]) -> pd.DataFrame:
        """Time one fit and test of each method at each share. They have one MLP, which is timed once."""
        now = time.process_time if self.x.is_cpu else clock
        rows = []
        for share, split in track(splits.items(), "Timing"):
            x, y, tested = self.of(split.train), split.train.labels, self.of(split.test)
            seconds = {}
            for method in METHODS:
                start = now()
                steps, features = self.projected(method, x, y)
                test_features = steps(tested)
                seconds[method] = now() - start
            start = now()
            self.models[method][-1].clone().fit(features, y)(test_features)
            network = now() - start
            rows += [(method, share, own, own + network, self.preset) for method, own in seconds.items()]
        return pd.DataFrame(rows, columns=["method", "share", "without_mlp", "in_all", "preset"])


def _figure_3(report: Reproduction, chips: ChipSet, size: Sequence[int]) -> None:
    of_class = {name: [chip for chip in chips if chip.label == name] for name in reversed(CLASSES)}
    shown = {name: own[len(own) // _SHOWN // 2 :: len(own) // _SHOWN][:_SHOWN] for name, own in of_class.items()}
    crops = {name: mean_channel(Pipeline(CenterCrop(size)).scores(chips.of(own).images)) for name, own in shown.items()}
    figure = picture_grid({name: [("", crop) for crop in own.numpy()] for name, own in crops.items()}, (8, 2.2))
    table = pd.DataFrame([(name, chip.name) for name, own in shown.items() for chip in own], columns=["class", "chip"])
    text = (
        f"Of {len(of_class['target'])} targets and {len(of_class['clutter'])} clutter chips; the paper has 4000 and "
        "5945. It cut its clutter by hand. Ours is cut by rule, and may be easier."
    )
    report.figure("figure_3", "Figure 3: target and clutter chips", text, table, figure)


def _figure_4(report: Reproduction, number: str, method: str, presets: list[_SingleFits], train: ChipSet) -> None:
    figure, parts = new_panels((8, 3.6), columns=2, sharey=True), []
    for axes, fits in zip(figure.axes, presets, strict=True):
        best = fits.projected(method, fits.of(train), train.labels)[0][-1]
        values = best.get_buffer("spectrum").flip(0)
        part = pd.DataFrame({"preset": fits.preset, "number": range(1, len(values) + 1), "eigenvalue": values.tolist()})
        part["kept"] = torch.isin(values, best.get_buffer("eigenvalues")).tolist()
        parts.append(part)
        axes.plot(part.number, part.eigenvalue)
        axes.plot(part.number[part.kept], part.eigenvalue[part.kept], "o", ms=4, label=f"{part.kept.sum()} kept")
        axes.hlines([-0.01, 0.01], 1, len(part), color="grey", linestyle=":")
        axes.set_yscale("symlog", linthresh=0.01)
        axes.set(title=fits.preset, xlabel="Eigenvalue number", ylabel="Eigenvalue")
        axes.legend(loc="upper center")
    title = f"Figure {number}: eigenvalues of the correlation difference matrix, {method}"
    text = (
        f"In increasing order, from {len(train)} training chips, so no more than that many are not zero. The "
        f"axis is linear between the dotted lines at ±0.01, and logarithmic beyond. {_NO_VALUES}"
    )
    report.figure(f"figure_{number}", title, text, pd.concat(parts), figure)


def _against_share(table: pd.DataFrame, column: str, **options: Any) -> Any:
    """Return a figure with a panel for each preset, and a curve for each method."""
    xlabel = "Share of each class trained on (%)"
    return add_legend(curves(table, "share", column, "method", "preset", xlabel=xlabel, xticks=SHARES, **options))


def _figure_7(report: Reproduction, times: pd.DataFrame, device: torch.device) -> None:
    without_mlp = times.assign(preset=times.preset + ", no MLP", in_all=times.without_mlp)
    unit = "CPU time (s)" if device.type == "cpu" else "Time on the GPU (s)"
    figure = _against_share(pd.concat([without_mlp, times]), "in_all", size=(8, 6), ylabel=unit)
    text = (
        "Each point is one fit and one test of the reduction and BEST, with full eigendecompositions and nothing "
        "shared. The lower row adds one fit and test of the MLP. That trains for a fixed number of steps, so it is "
        f"timed once at each size, for all five. Reading and preparing the chips is left out. {_NO_VALUES}"
    )
    report.figure("figure_7", "Figure 7: time to train and test", text, times, figure)


def _table_of_features(report: Reproduction, grid: pd.DataFrame) -> None:
    table = pd.DataFrame({"Method": list(METHODS), "Features, paper": _PAPERS_FEATURES})
    for preset in PRESETS:
        by_method = grid[grid.preset == preset].groupby("method", sort=False)
        shapes = [torch.tensor(list(own["shape"])).double().mean(0).tolist() for _, own in by_method]
        table[f"Features, {preset}"] = [" × ".join(f"{side:.0f}" for side in shape) for shape in shapes]
        table[f"After BEST, {preset}"] = by_method["vectors"].mean().to_numpy()
    text = (
        "Means over all sizes and draws. PCA keeps fewer features than it has training chips. The paper's sizes are "
        "as printed, though its A2DPCA's has the width first."
    )
    report.table("table_features", "Features that hold 95% of the energy", text, table)


def _slopes(grid: pd.DataFrame, method: str, side: str) -> Tensor:
    """Return each draw's least-squares slope of the success rate, for a percent more of training chips."""
    rates = torch.tensor(grid[grid.method == method].pivot(index="draw", columns="share", values=side).to_numpy())
    shares = torch.tensor(SHARES).double()
    shares -= shares.mean()
    return rates @ shares / shares.square().sum()


def _table_of_rates(report: Reproduction, grid: pd.DataFrame) -> None:
    ends = SHARES[0], SHARES[len(SHARES) // 2], SHARES[-1]
    rows = []
    for preset in PRESETS:
        own = grid[grid.preset == preset]
        rates = own.groupby(["method", "share"])["test"].mean() * 100
        for method, papers in zip(METHODS, _PAPERS_SLOPES, strict=True):
            slope = percent(_slopes(own, method, "test"))
            rows.append([preset, method, *(rates[method, share] for share in ends), slope, papers])
    table = pd.DataFrame(rows, columns=["Preset", "Method", *(f"At {at}%" for at in ends), "Slope", "Slope, paper"])
    text = "Figure 6 in percent. A slope is in points for each percent trained on; the paper gives its own no unit."
    report.table("table_slopes", "Success rate on the test chips, and its trend", text, table, digits=3)


def _table_of_changes(study: Study, report: Reproduction, repeats: Repeats, draws: slice, share: float) -> None:
    def run(preset: str, *words: str) -> list[float]:
        return measure(repeats, {TWO_STAGE: study.model(preset, "reduce=two_stage", *words)}, draws).test.tolist()

    outcomes = each_change(_CHANGES, run)
    published = outcomes["published"]
    logistic = "steps.classifier.activation=sigmoid"
    longer = [f"trainer.{key}={4 * study.config().trainer[key]}" for key in ("max_epochs", "min_steps")]
    briefly = outcomes["published with logistic units"] = run("published", logistic)
    at_length = outcomes["published with logistic units, trained four times as long"] = run(
        "published", logistic, *longer
    )
    text = f"Two-stage 2DPCA, trained on {share:g}% of the chips, over the same {len(published)} draws."
    table_of_changes(report, "Success rate", text, outcomes)

    largest = max(repeats.chips.counts().values()) / len(repeats.chips)
    stuck = [sum(rate < largest + 0.01 for rate in rates) for rates in (published, briefly, at_length)]
    report.notes.append(
        "The paper names neither the activation of its eight hidden layers nor how they are trained. The published "
        f"preset takes tanh and AdamW, with which {stuck[0]} of {len(published)} networks do no better than always "
        f"naming the larger class. With logistic (sigmoid) units that is {stuck[1]}, or {stuck[2]} if they are trained "
        f"four times as long; the success rates are {percent(published):.1f}%, {percent(briefly):.1f}% and "
        f"{percent(at_length):.1f}%."
    )


def _claims_of_accuracy(report: Reproduction, grid: pd.DataFrame) -> None:
    """Judge the claims on figure 6. A draw's sizes share a seed, so each draw gives one mean."""
    rates = {name: own.groupby("draw")["test"].mean().tolist() for name, own in grid.groupby("method")}
    for other in (ALONE, PCA):
        pairs = {name: difference(rates[name], rates[other]) for name in FAMILY}
        report.claim(
            f"Each of the three 2DPCAs has a higher success rate than {other} (figure 6).",
            all_hold(*(pair.greater for pair in pairs.values())),
            "; ".join(f"{name} {pair}" for name, pair in pairs.items()),
        )
    pair = difference(rates[ALONE], rates[PCA])
    report.claim("PCA is the poorest, below BEST alone too.", pair.greater, f"BEST alone {pair}")
    worst, _, best = sorted(FAMILY, key=lambda name: percent(rates[name]))
    pair = difference(rates[best], rates[worst], tries=len(FAMILY))
    report.claim(
        f"The three 2DPCAs do more or less the same, which we take as within {_ALIKE} points.",
        pair.within(_ALIKE),
        f"The best and the worst are {best} and {worst}: {pair}",
    )


def _claims_of_trend(report: Reproduction, grid: pd.DataFrame) -> None:
    """Judge the claims on the slopes of figures 5 and 6. Each draw gives one slope."""

    def trends(side: str) -> tuple[list[Difference], str]:
        slopes = [_slopes(grid, name, side) for name in METHODS]
        found = [difference(own, torch.zeros_like(own)) for own in slopes]
        listed = ", ".join(f"{name} {trend.first:+.3f}" for name, trend in zip(METHODS, found, strict=True))
        return found, f"Slopes in points for each percent: {listed}"

    found, evidence = trends("training")
    claim = "No method does better on its training chips as they grow in number (figure 5)."
    report.claim(claim, all_hold(*(trend.no_greater for trend in found)), evidence)
    found, evidence = trends("test")
    falls = all_hold(*(trend.less for trend in found))
    report.claim("Every method does worse on the test chips as the training set grows (figure 6).", falls, evidence)
    pairs = [difference(_slopes(grid, a, "test"), _slopes(grid, b, "test")) for a in FAMILY for b in (ALONE, PCA)]
    claim = "The 2DPCAs fall more slowly than PCA and BEST alone."
    report.claim(claim, all_hold(falls, *(pair.greater for pair in pairs)), evidence)


def _claims_of_time(report: Reproduction, times: pd.DataFrame) -> None:
    """Judge the claims on figure 7 by the logarithms of the times, paired by size. The MLP's is the same for all."""
    seconds = {name: torch.tensor(own.without_mlp.tolist()) for name, own in times.groupby("method")}
    claims = {
        "Two-stage 2DPCA is the fastest (figure 7).": [(TWO_STAGE, name) for name in METHODS if name != TWO_STAGE],
        "Each 2DPCA is faster than PCA and than BEST alone.": [(a, b) for a in FAMILY for b in (ALONE, PCA)],
        "A2DPCA is faster than 2DPCA.": [(COLUMNS, ROWS)],
    }
    for claim, pairs in claims.items():
        verdicts = (difference(*(seconds[name].clamp_min(1e-6).log() for name in pair)).less for pair in pairs)
        names = [name for name in METHODS if any(name in pair for pair in pairs)]
        listed = ", ".join(f"{name} {1000 * seconds[name].mean():.0f} ms" for name in names)
        report.claim(claim, all_hold(*verdicts), f"Mean time without the MLP: {listed}")
