"""Jeong, Choi, Lee, Park and Kim (2022): feature selection, and a detector with a coarse and a fine step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps

from sartorch.comparison.inference import Inference, Tally
from sartorch.core.runtime.precision import full_precision
from sartorch.core.runtime.progress import track
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.detect.cfar.two_stage import NAMES
from sartorch.detect.evaluation import detection_figures
from sartorch.errors import InputError
from sartorch.features import PCA, OverlapSelection
from sartorch.papers.jeong_runs import COARSE, FINE, PRESCREENING, Run, Runs, part_of
from sartorch.papers.paired import Difference, all_hold, difference, table_of_changes
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS, Study
from sartorch.report.pictures import overview
from sartorch.report.plots import curves, new_panels, picture_grid

TITLE = "Jeong et al. (2022): feature selection and two-stage detection"

Parts = Mapping[str, Sequence[LabelledScene]]  #: sets of test scenes, by the title of their rows

_TOTAL = "Total"
_UNSEEN = "Total without copies"
_SINGLES = ("STD", "WRFR", "STDDP")
_SIDE = 400  # pixels: the most that a scene's picture has
_SCENE_FIGURES = {  # each one's stage, title and panels
    4: (PRESCREENING, "pixel detection and clustering", ["alarms", "clusters"]),
    5: (COARSE, "clusters after the coarse step", ["after the coarse step"]),
    8: (FINE, "discrimination and detection", ["after the fine step", "detections"]),
}
_HISTOGRAMS = {"STD": "STD (dB)", "WRFR": "WRFR (share of the power)"}
_CHANGES = {  # by their keys under `detector`
    "despeckle": "the wider smoothing",
    "cfar": "the local threshold",
    "cluster": "the tighter clusters",
    "classifier": "the SVM on all features",
}

# The paper's numbers. Tables 1 and 3 have Pc, precision, recall and F1.
_TABLE_1 = {
    "Scene 1": (0.9450, 0.7222, 1.0, 0.8387),
    "Scene 2": (0.8776, 0.8868, 1.0, 0.9400),
    "Scene 3": (0.9429, 0.8000, 1.0, 0.8889),
    "Scene 4": (0.9080, 0.5588, 1.0, 0.7170),
    _TOTAL: (0.9196, 0.7600, 1.0, 0.8636),
}
_TABLE_2 = {
    **{"STD": 0.4556, "WRFR": 0.4323, "fractal dimension": 0.8391, "mass": 0.7278, "diameter": 0.7462},
    **{"rotational inertia": 0.9550, "max CFAR": 0.4683, "mean CFAR": 0.5785, "percent bright CFAR": 0.9075},
    **{"count": 0.8083, "MINPL": 0.7475, "MAXPL": 0.7600, "CPL": 0.8812, "AMMPL": 0.7406, "APL": 0.7452},
    **{"ERPL": 0.8804, "SERPL": 0.9446, "EPLF": 0.8539, "SEPLF": 0.8863, "ADP": 0.5785, "SDP": 0.5735, "STDDP": 0.2606},
}
_TABLE_3 = {
    "Scene 1": (0.9891, 0.9231, 1.0, 0.9600),
    "Scene 2": (0.9153, 0.8810, 0.9250, 0.9024),
    "Scene 3": (1.0, 1.0, 0.9412, 0.9697),
    "Scene 4": (0.9697, 0.7727, 0.8947, 0.8293),
    _TOTAL: (0.9715, 0.8817, 0.9318, 0.9061),
}
_TABLE_4 = {
    "Scene 1": (2.4345, 13.1425),
    "Scene 2": (5.9841, 11.8243),
    "Scene 3": (2.6811, 10.3851),
    "Scene 4": (4.5548, 19.3136),
    "Average": (3.9136, 13.6664),
}
_TABLE_5 = {
    "Coarse + STD": (0.7500, 0.7841, 0.7667),
    "Coarse + WRFR": (0.7200, 0.4091, 0.5217),
    "Coarse + STDDP": (0.6757, 0.2841, 0.4000),
    "RES": (0.8936, 0.4884, 0.6316),
    "HL features": (0.7253, 0.7674, 0.7458),
    "Proposed method": (0.8817, 0.9318, 0.9061),
}
_UNDEFINED = "The paper only cites the redundancy elimination scheme (RES) and the Haar-like (HL) features"


def reproduce(study: Study, report: Reproduction) -> None:
    """Make tables 1 to 5 and figures 4 to 8, and test the claims on the test scenes that copy no training scene."""
    train, given, test, *_ = study.scenes
    if given.are_chips or not all(any(len(scene.targets) for scene in each) for each in (train, test)):
        raise InputError("Jeong's paper finds targets in scenes. Give scenes with boxes, for training and for testing.")
    shown = replace(given, scenes=sorted(given, key=lambda scene: -len(scene.targets))[:4])
    each_shown = {f"Scene {number}": [scene] for number, scene in enumerate(shown, 1)}
    subsets = sorted({subset for scene in given for subset in scene.subsets})
    totals = {_TOTAL: given.scenes} | ({_UNSEEN: test.scenes} if test.scenes != given.scenes else {})
    parts = each_shown | {f"Subset {name}": [s for s in given if name in s.subsets] for name in subsets} | totals
    if _UNSEEN in totals:
        report.notes.append(
            f"The tables keep the whole test set, as papers do, except in the rows marked '{_UNSEEN}'. The claims "
            "and the table of our changes are without the copies."
        )

    with torch.no_grad(), full_precision(study.device):
        runs = Runs(study, shown.scenes)
        both = {preset: runs.run(study.config(preset)) for preset in track(PRESETS, "Presets")}
        _figure_of_scenes(report, 4, both, shown)
        _figure_of_scenes(report, 5, both, shown)
        _stage_table(report, COARSE, both, parts)
        _figure_6(report, both)
        _overlap_table(report, both)
        _figure_7(report, both)
        _figure_of_scenes(report, 8, both, shown)
        _stage_table(report, FINE, both, parts)
        _stage_claims(report, both["published"], test.scenes)
        _feature_claims(report, runs, both["published"], test.scenes)
        _time_table(report, both, each_shown | {"Average": given.scenes})
        _comparison_table(report, runs, both, totals)
        _changes(report, runs, both, test.scenes)


def _figures(counts: np.ndarray) -> list[float]:
    """Return the precision, the recall and F1 of ``Run.counts``."""
    found, false, targets = counts.sum(1).tolist()
    figures = detection_figures(found, found + false, targets)
    return [figures[name] for name in ("precision", "recall", "f1")]


def _ratio(hits: np.ndarray, trials: np.ndarray) -> Tally:
    """Return a ratio of counts over scenes, for the bootstrap."""
    return Tally(hits, trials, float(trials.sum()), np.array([hits.sum() / max(1, trials.sum())]), [0])


def _f1(counts: np.ndarray) -> Tally:
    return _ratio(counts[0], counts.sum(0) / 2)


def _f1_difference(first: np.ndarray, second: np.ndarray) -> Difference:
    """Compare the F1 of two ``Run.counts`` by a paired bootstrap over the scenes."""
    ours, theirs = _f1(first), _f1(second)
    p = Inference([ours, theirs]).difference(0, 1).p
    return Difference(100 * ours.values[0], 100 * theirs.values[0], 1.0 if math.isnan(p) else p)


def _exceeds(name: str, ratio: Tally, bound: float) -> tuple[bool | None, str]:
    """Return whether a ratio's 95% interval lies above a bound, or None if it holds the bound, and the evidence."""
    value, low, high, *_ = Inference([ratio]).figure(0)
    interval = "" if math.isnan(low) else f" (95% interval {low:.3f} to {high:.3f})"
    return True if low > bound else False if high < bound else None, f"{name} is {value:.3f}{interval}."


def _stage_table(report: Reproduction, stage: int, both: Mapping[str, Run], parts: Parts) -> None:
    number, step, printed = (1, "the coarse step", _TABLE_1) if stage == COARSE else (3, "the fine step", _TABLE_3)
    rows: list[list[Any]] = []
    for name, scenes in parts.items():
        rows += [[name, "paper", *printed[name]]] if name in printed else []
        for preset, run in both.items():
            counts, at_first = run.counts(scenes, stage), run.counts(scenes, PRESCREENING)[1].sum()
            rows.append([name, preset, 1 - counts[1].sum() / at_first if at_first else None, *_figures(counts)])
    text = (
        "Pc is the share of the false clusters that are gone. A hit has its centre in a labelled box that no other has "
        "claimed. Our scenes 1 to 4 are those of figure 4, and the paper's are its own TerraSAR-X scenes. Our "
        "coarse step also drops the clusters that are over 1.5 times as long as the longest training target."
    )
    table = pd.DataFrame(rows, columns=["Scenes", "Source", "Pc", "Precision", "Recall", "F1"])
    report.table(f"table_{number}", f"Table {number}: performance after {step}", text, table, digits=4)


def _stage_claims(report: Reproduction, run: Run, scenes: Sequence[LabelledScene]) -> None:
    first, coarse, fine = (run.counts(scenes, stage) for stage in (PRESCREENING, COARSE, FINE))
    pc = [_ratio(first[1] - each[1], first[1]) for each in (coarse, fine)]
    report.claim("The coarse step removes most false clusters.", *_exceeds("Pc", pc[0], 0.5))
    before, after = first[0].sum(), coarse[0].sum()  # one lost target refutes this, so chance has no part
    report.claim("The coarse step loses no target.", after >= before, f"It keeps {after} of the {before} found.")
    gain = _f1_difference(fine, coarse)
    report.claim("The fine step raises F1.", gain.greater, f"F1 after it and before: {gain}.")
    report.claim("The two steps remove over 97% of the false clusters.", *_exceeds("Pc", pc[1], 0.97))
    report.claim("F1 is over 0.9.", *_exceeds("F1", _f1(fine), 0.9))


def _overlap_table(report: Reproduction, both: Mapping[str, Run]) -> None:
    order = [NAMES.index(name) for name in _TABLE_2]
    table = pd.DataFrame({"Feature": list(_TABLE_2), "Paper": list(_TABLE_2.values())})
    table["Kept in the paper"] = np.where(table["Paper"] < 0.6, "yes", "no")
    for preset, run in both.items():
        selection = part_of(run.classifier, OverlapSelection)
        table[preset.title()] = selection.overlap[order].tolist()
        table[f"Kept in {preset}"] = ["yes" if column in selection.kept else "no" for column in order]
    text = (
        "Of the histograms of the training targets and clutter; less is better. The paper names its features and "
        "defines none, so ours follow their common definitions, or are inferred from the names."
    )
    report.table("table_2", "Table 2: overlap of targets and clutter in each feature", text, table, digits=4)


def _feature_claims(report: Reproduction, runs: Runs, run: Run, scenes: Sequence[LabelledScene]) -> None:
    overlaps = dict(zip(NAMES, part_of(run.classifier, OverlapSelection).overlap.tolist(), strict=True))
    worst = max(_SINGLES, key=overlaps.__getitem__)
    rival = min((name for name in NAMES if name not in _SINGLES), key=overlaps.__getitem__)
    # An overlap is the sum of two shares, and the variance of a share of n clusters is at most 1 / 4n.
    chance = 1.96 * math.sqrt(2 * float((0.25 / run.screened.labels.bincount()).sum()))
    lead = overlaps[rival] - overlaps[worst]
    evidence = f"{worst} overlaps by {overlaps[worst]:.2f} and {rival} by {overlaps[rival]:.2f}"
    verdict = lead > 0 if abs(lead) > chance else None
    report.claim("STD, WRFR and STDDP separate best.", verdict, f"{evidence}; chance allows a gap of {chance:.2f}.")

    config, counts = runs.study.config(), run.counts(scenes)
    gain = _f1_difference(counts, runs.run(config, range(len(NAMES))).counts(scenes))
    report.claim("Selecting features is better than using all.", gain.greater, f"F1 with and without it: {gain}.")
    transform = part_of(run.classifier, PCA)
    kept, of = transform.components.shape[1], len(transform.spectrum)
    loss = _f1_difference(counts, runs.run(config, components=min(3, kept)).counts(scenes))
    evidence = f"The rule keeps {kept} of {of}. F1 with those and with at most three: {loss}."
    report.claim("Three components of the KL transform are enough.", loss.no_greater, evidence)


def _time_table(report: Reproduction, both: Mapping[str, Run], parts: Parts) -> None:
    rows: list[list[Any]] = []
    for name, scenes in parts.items():
        rows.append([name, "paper", *_TABLE_4[name]])
        rows += [[name, preset, *run.screened.seconds(scenes).mean(1)] for preset, run in both.items()]
    table = pd.DataFrame(rows, columns=["Scenes", "Source", "Proposed (s)", "Single step (s)"])
    table["Ratio"] = table["Single step (s)"] / table["Proposed (s)"]
    text = (
        "Ours are the processor's seconds in one pass, without reading the files, and the average is over all test "
        "scenes. The single-step method classifies every cluster. The paper's are means of fifty runs on an i7-6700."
    )
    report.table("table_4", "Table 4: processing time", text, table, digits=4)
    proposed, single = both["published"].screened.seconds(parts["Average"])
    evidence = f"Without it a scene takes {single.sum() / proposed.sum():.2f} times as long; in the paper, 3.49 times."
    report.claim("The coarse step saves time.", difference(proposed, single).less, evidence)


def _comparison_table(report: Reproduction, runs: Runs, both: Mapping[str, Run], totals: Parts) -> None:
    methods = {
        f"Coarse + {name}": {preset: runs.run(runs.study.config(preset), [NAMES.index(name)]) for preset in PRESETS}
        for name in track(_SINGLES, "Single features")
    }
    rows: list[list[Any]] = []
    for method, printed in _TABLE_5.items():
        rows.append([method, "paper", _TOTAL, *printed])
        for preset, run in (methods | {"Proposed method": dict(both)}).get(method, {}).items():
            rows += [[method, preset, name, *_figures(run.counts(scenes))] for name, scenes in totals.items()]
    table = pd.DataFrame(rows, columns=["Method", "Source", "Scenes", "Precision", "Recall", "F1"])
    text = f"The first three give the fine step one feature. {_UNDEFINED}, so they have its numbers alone."
    report.table("table_5", "Table 5: comparison with other approaches", text, table, digits=4)

    scenes = totals.get(_UNSEEN, totals[_TOTAL])
    counts = both["published"].counts(scenes)
    gains = [_f1_difference(counts, each["published"].counts(scenes)) for each in methods.values()]
    evidence = "; ".join(f"with {name}, {gain}" for name, gain in zip(_SINGLES, gains, strict=True))
    verdict = all_hold(*(gain.greater for gain in gains))
    report.claim("The selected features are better together than one alone.", verdict, f"F1 compared {evidence}.")
    report.claim("The method is better than RES and HL features.", None, f"Not measured. {_UNDEFINED}.")


def _changes(report: Reproduction, runs: Runs, both: Mapping[str, Run], scenes: Sequence[LabelledScene]) -> None:
    def mixed(preset: str, key: str, other: str) -> np.ndarray:
        config = runs.study.config(preset)
        config.detector[key] = runs.study.config(other).detector[key]
        return runs.run(config).counts(scenes)

    counts = {preset: run.counts(scenes) for preset, run in both.items()}
    counts[f"published with {_CHANGES['classifier']}"] = mixed("published", "classifier", "improved")
    for key, name in track(_CHANGES.items(), "Our changes"):
        try:
            counts[f"improved without {name}"] = mixed("improved", key, "published")
        except InputError as error:  # on few scenes, a mixture may leave no clutter to learn from
            report.notes.append(f"The improved preset cannot be trained without {name}. {error}")
    text = "On the test scenes without any copies of training scenes. The test is a bootstrap over the scenes."
    table_of_changes(report, "F1", text, counts, _f1_difference)


def _figure_of_scenes(report: Reproduction, number: int, both: Mapping[str, Run], scenes: SceneSet) -> None:
    """Add a figure with a row for each scene: its labels, and then each preset's panels."""
    stage, title, panels = _SCENE_FIGURES[number]
    grid, rows = {}, []
    for row, scene in enumerate(scenes, 1):
        with scenes.open(scene) as image:
            pictures = {"labelled targets": overview(image, [(scene.boxes, "white")], _SIDE)}
            for preset, run in both.items():
                pictures |= {f"{preset}: {panel}": _panel(run, scene, image, stage, panel) for panel in panels}
                rows.append([scene.name, preset, *run.counts([scene], stage)[:, 0]])
        grid[f"Scene {row}\n{scene.name[-24:]}"] = [(name if row == 1 else "", each) for name, each in pictures.items()]
    figure = picture_grid(grid, (2.6 * len(pictures), 2.4 * len(scenes)))
    table = pd.DataFrame(rows, columns=["Scene", "Preset", "Hits", "False alarms", "Targets"])
    text = "The test scenes with the most targets. Labels are white, detections green, and each cluster has a colour."
    report.figure(f"figure_{number}", f"Figure {number}: {title}", text, table, figure)


def _panel(run: Run, scene: LabelledScene, image: Any, stage: int, panel: str) -> Any:
    """Return a picture of a scene's detections, of its first polarisation's alarms, or of its clusters at a stage."""
    if panel == "detections":
        return overview(image, [(run.found[scene.name][FINE].boxes.cpu(), "lime")], _SIDE)
    factor = math.ceil(max(image.shape) / _SIDE)
    canvas = np.zeros([*(math.ceil(side / factor) for side in image.shape), 3])
    for each in run.screened.tiles[scene.name][0]:
        if panel == "alarms":
            xy, colours = each.found.alarms.nonzero().flip(1), 1.0
        else:
            shown = each.stages(run.classifier)[1][stage][each.found.labels]
            xy, colours = each.found.xy[shown], colormaps["tab20"](each.found.labels[shown].cpu().numpy() % 20)[:, :3]
        x, y = (xy.cpu().numpy() + np.array([each.tile.left, each.tile.top])).T // factor
        canvas[y, x] = colours
    return canvas


def _figure_6(report: Reproduction, both: Mapping[str, Run]) -> None:
    """Draw the histograms from which the feature selection has the overlaps of two features."""
    figure, parts = new_panels((8, 5.4), len(both), len(_HISTOGRAMS)), []
    for axes, ((preset, run), name) in zip(figure.axes, product(both.items(), _HISTOGRAMS), strict=True):
        selection, values = part_of(run.classifier, OverlapSelection), run.screened.features[:, [NAMES.index(name)]]
        bins = selection._bin_of(values)
        low, high = selection._span(values)[:, 0].tolist()
        edges = np.linspace(low, high, selection.bins + 1)
        part = pd.DataFrame({"Preset": preset, "Feature": name, "From": edges[:-1], "To": edges[1:]})
        for kind, label in {"Targets": 1, "Clutter": 0}.items():
            part[kind] = selection._histograms(bins[run.screened.labels == label], values)[:, 0].tolist()
            axes.stairs(part[kind], edges, label=kind.lower(), linewidth=1.5, zorder=2)
        parts.append(part)
        overlap = part[["Targets", "Clutter"]].min(axis=1)
        axes.stairs(overlap, edges, fill=True, color="0.85", label=f"overlap: {overlap.sum():.2f}")
        axes.set(title=preset, xlabel=_HISTOGRAMS[name], ylabel="share of the clusters", ymargin=0.4)
        axes.legend(loc="upper center", ncols=3, fontsize=8, columnspacing=1)
    text = (
        "Of the training clusters that pass the coarse step. The shaded area is the overlap, which in the paper is "
        "0.46 for STD and 0.43 for WRFR. The outermost bins also hold the 1% of the values that lie beyond them."
    )
    report.figure("figure_6", "Figure 6: distributions of two features", text, pd.concat(parts), figure)


def _figure_7(report: Reproduction, both: Mapping[str, Run]) -> None:
    """Draw the eigenvalues of the KL transform, and the share of their sum that the largest have."""
    transforms = {preset: part_of(run.classifier, PCA) for preset, run in both.items()}
    rows = [
        [preset, rank, float(value), float(total / own.spectrum.sum()), rank <= own.components.shape[1]]
        for preset, own in transforms.items()
        for rank, (value, total) in enumerate(zip(own.spectrum, own.spectrum.cumsum(0), strict=True), 1)
    ]
    table = pd.DataFrame(rows, columns=["Preset", "r", "Eigenvalue", "Normalised sum", "Kept"])
    points = table.melt(["Preset", "r", "Kept"])
    figure = curves(points, "r", "value", "Preset", "variable", sharey=False, xlabel="rank r", ylabel="")
    for axes, (_, own) in zip(figure.axes, points.groupby("variable", sort=False), strict=True):
        axes.plot(own["r"][~own["Kept"]], own["value"][~own["Kept"]], "kx", markersize=8, label="left out")
    for energy in {each.energy for each in transforms.values()} - {None}:
        axes.axhline(energy, color="red", linestyle=":", label=f"η = {energy}")
    axes.legend()
    text = (
        "Of the selected features, standardised. A cross marks each component that is left out. The paper keeps three "
        "of seven, and gives its eigenvalues only as a plot."
    )
    report.figure("figure_7", "Figure 7: eigenvalues of the KL transform", text, table, figure)
