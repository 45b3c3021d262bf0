"""``compare``: finished runs in one table, with confidence intervals and paired tests."""

import os
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sartorch.comparison.inference import Inference, Tally, holm
from sartorch.comparison.methods import Method, advantages, methods_of
from sartorch.comparison.pairing import Pairing, draws, paired
from sartorch.comparison.runs import read_runs
from sartorch.comparison.tables import WRITERS, Comparison
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.outputs import require_own_places
from sartorch.io.receipts import require_unedited, write_result

_UNTESTED = ("precision", "recall")  # a threshold trades one for the other, so it is their F1 that is tested
_PAIR_COLUMNS = ["run", "against", "figure", "value", "low", "high", "p", "p_holm", "test"]


def compare(*runs: PathLike | Iterable[PathLike], output: PathLike | None = None) -> Comparison:
    """Table finished runs on one test set, with confidence intervals and a paired test of each two.

    Runs that differ only in seed are one row. Independent chips get McNemar's exact test, and scenes, groups of chips,
    repeats and seeds get a paired bootstrap. Holm's method corrects each figure's p-values for the number of pairs.

    Args:
        *runs: The folders of runs, evaluations or sweeps, or lists of them.
        output: Write the tables here too, as ``.csv``, ``.md`` or ``.tex``.

    Raises:
        InputError: A folder holds no finished run, or the test sets differ.
    """
    path = None if output is None else Path(output).expanduser()
    if path and path.suffix.lower() not in WRITERS:
        raise InputError(f"Cannot write {path}: its ending names no format. End it in {', '.join(WRITERS)}.")
    folders = [folder for each in runs for folder in ([each] if isinstance(each, str | os.PathLike) else each)]
    found, notes = read_runs(Path(folder).expanduser() for folder in folders)
    if path:
        require_own_places([path], (file for run in found for file in run.files()))
        require_unedited([path])
    comparison = _compared(methods_of(found), notes)
    if path:
        write_result(path, WRITERS[path.suffix.lower()](comparison))
    return comparison


def _compared(methods: list[Method], notes: list[str]) -> Comparison:
    pairing = paired(methods)
    about = {method: _about(method, more) for method, more in zip(methods, advantages(methods), strict=True)}
    by_figure: dict[str, dict[Method, Tally]] = defaultdict(dict)
    for method in methods:
        for figure, tally in _tallies(method, pairing).items():
            by_figure[figure][method] = tally

    rows: dict[Method, list[dict[str, Any]]] = {method: [] for method in methods}
    pairs = []
    for figure, tallies in by_figure.items():
        inference = Inference(list(tallies.values()))
        for index, method in enumerate(tallies):
            value, low, high, *_ = inference.figure(index)
            rows[method].append({"run": method.name, "figure": figure, "value": value, "low": low, "high": high})
        names = [method.name for method in tallies]
        for first, second in [] if figure in _UNTESTED else combinations(range(len(names)), 2):
            pair = {"run": names[first], "against": names[second], "figure": figure}
            pairs.append(pair | inference.difference(first, second)._asdict())

    of_runs = pd.DataFrame([row | about[method] for method in methods for row in rows[method]])
    of_pairs = pd.DataFrame(pairs, columns=_PAIR_COLUMNS)
    of_pairs["p_holm"] = of_pairs.groupby("figure")["p"].transform(lambda p: holm(p.to_numpy(float)))
    reading = _how_to_read(methods, pairing, has_pairs=bool(pairs), lacks_intervals=bool(of_runs["low"].isna().any()))
    return Comparison(of_runs, of_pairs, reading + pairing.notes + notes)


def _about(method: Method, given_more: str) -> dict[str, Any]:
    """Return the columns that describe a method. Its sizes are those of its first repeat."""
    first = method.runs[0]
    return {
        "given_more": given_more,
        "seeds": len(method.runs),
        "repeats": len(first.record["repeats"]),
        "n_train": first.metrics.get("n_train"),
        "n_test": first.metrics["n_test"],
        "data": "simulated" if first.metrics["simulated"] else "real",
        "folders": " ".join(str(run.folder) for run in method.runs),
    }


def _tallies(method: Method, pairing: Pairing) -> dict[str, Tally]:
    """Sum the counts of each figure that all of a method's runs have, by cluster."""
    counts = {run: run.counts() for run in method.runs}
    splits = [draw for run in method.runs for draw in draws(run, pairing.numbers[run])]
    tallies = {}
    for figure in counts[method.runs[0]]:
        if not all(figure in each for each in counts.values()):
            continue
        sums = np.zeros((2, pairing.clusters.max() + 1))
        sizes = np.zeros(len(pairing.clusters))
        values = []
        for run in method.runs:
            numbers, (hits, trials) = pairing.numbers[run], counts[run][figure]
            np.add.at(sums[0], pairing.clusters[numbers], hits.sum(0))
            np.add.at(sums[1], pairing.clusters[numbers], trials.sum(0))
            np.maximum.at(sizes, numbers, trials.max(0))
            values += list(hits.sum(1) / trials.sum(1).clip(min=1))
        tallies[figure] = Tally(sums[0] / len(values), sums[1] / len(values), sizes.sum(), np.array(values), splits)
    return tallies


def _how_to_read(methods: list[Method], pairing: Pairing, has_pairs: bool, lacks_intervals: bool) -> list[str]:
    """Return the notes on what was tested, and on what the intervals and the p-values stand for."""
    runs = [run for method in methods for run in method.runs]
    unit, samples, clusters = runs[0].unit, len(pairing.clusters), pairing.clusters.max() + 1
    kind = "simulated " if any(run.metrics["simulated"] for run in runs) else ""
    groups = f", which fall into {clusters} independent groups" if clusters < samples else ""
    notes = [f"Each row was tested on the same {samples} {kind}{unit}{groups}."]
    if any(len(method.runs) > 1 or len(method.runs[0].record["repeats"]) > 1 for method in methods):
        notes.append("Figures are means over any seeds and repeats, and their intervals include that spread.")
    if any("folds" in run.metrics for run in runs):
        notes.append("The answers come from cross-validation, whose folds share training chips: p is approximate.")
    if lacks_intervals:
        notes.append("A figure that rests on one scene or group has no interval and no test. Test on more.")
    if has_pairs:
        notes.append(
            "A difference is the run's figure less the other's. It is beyond chance where Holm's p is below 0.05; "
            "the intervals are not corrected for the number of pairs."
        )
    return notes
