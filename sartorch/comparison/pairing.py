"""Pairing the test samples of runs by their content, and refusing test sets that differ."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sartorch.comparison.methods import Method
from sartorch.comparison.runs import EVALUATE_AGAIN, Run
from sartorch.errors import InputError
from sartorch.io.text import name_key

_OF_THE_TEST_SET = re.compile(r"seed|protocol\..*|data\.(root|clutter|reject_clutter|bands?|scale|simulate\..*)")


class Pairing(NamedTuple):
    """A number for each test sample that is the same in every run, whatever its name and its place."""

    numbers: dict[Run, np.ndarray]
    clusters: np.ndarray  #: for each number, that of its scene or its group; different clusters are independent
    notes: list[str]


def paired(methods: list[Method]) -> Pairing:
    """Number the samples, if all methods were tested on the same ones. Otherwise say how the test sets differ."""
    runs = [run for method in methods for run in method.runs]
    first = runs[0]
    for run in runs:
        if run.unit != first.unit:
            raise _refusal(first, run, f"the first was tested on {first.unit}, and the second on {run.unit}")
    by, notes = "pixels", []
    if any(run.is_old for run in runs):
        by = "path"
        notes = ["An earlier sartorch kept no pixels' hashes, so the chips are paired by their folder and names."]
    numbers = _numbers(runs, by)
    if by == "pixels" and _mismatched_pair(methods, numbers) and _are_read_differently(runs):
        by, numbers = "file", _numbers(runs, "file")
        notes = ["The runs read the same files in other bands or on another scale."]
    if pair := _mismatched_pair(methods, numbers):
        raise _mismatch_error(*pair, numbers, by)
    if by == "path":
        _require_same_source(methods)
    return Pairing(numbers, _clusters(runs, numbers, by), notes)


def draws(run: Run, numbers: np.ndarray) -> list[Hashable]:
    """Return what tells each repeat's split from other splits: its training set and its test set."""
    trainings = [repeat["training"] for repeat in run.record["repeats"]]
    return list(zip(trainings, _test_sets(run, numbers), strict=True))


def _test_sets(run: Run, numbers: np.ndarray) -> list[bytes]:
    return [np.sort(numbers[tested]).tobytes() for tested in run.tested()]


def _are_read_differently(runs: list[Run]) -> bool:
    """Tell whether equal files may stand for equal chips: the runs read them in other ways, and add no noise."""
    readings = {str(run.record["reading"]) for run in runs if "reading" in run.record}
    return len(readings) > 1 and all("file" in run.samples and not _may_add_noise(run) for run in runs)


def _may_add_noise(run: Run) -> bool:
    """Tell whether the protocol may have made the chips noisier. An evaluation does not keep its options."""
    return run.metrics["protocol"] == "few_aspects" and run.settings.get("protocol.snr", "unknown") is not None


def _numbers(runs: list[Run], by: str) -> dict[Run, np.ndarray]:
    """Number the samples by a column and their labels, in sorted order. Identical samples are counted off."""
    keys = {}
    for run in runs:
        spelling = {label: name_key(label) for label in set(run.samples["truth"])}
        contents = zip(run.samples[by], map(spelling.get, run.samples["truth"]), strict=True)
        copies = run.samples.sort_values("path").groupby([by, "truth"]).cumcount().sort_index()
        keys[run] = list(zip(contents, copies, strict=True))
    numbers = {key: number for number, key in enumerate(sorted({key for each in keys.values() for key in each}))}
    return {run: np.array([numbers[key] for key in each]) for run, each in keys.items()}


def _mismatched_pair(methods: list[Method], numbers: dict[Run, np.ndarray]) -> tuple[Method, Method] | None:
    """Return two methods that do not have the same test sets equally often; None if all have, or there is one set."""
    sets = [Counter(each for run in method.runs for each in _test_sets(run, numbers[run])) for method in methods]
    for method, own in zip(methods, sets, strict=True):
        if own != sets[0] and len(own | sets[0]) > 1:
            return methods[0], method
    return None


def _mismatch_error(first: Method, second: Method, numbers: dict[Run, np.ndarray], by: str) -> InputError:
    """Return a refusal that names what differs between one test set of each method."""
    ours, theirs = (
        {
            each: (run, run.samples.assign(number=numbers[run])[tested])
            for run in method.runs
            for each, tested in zip(_test_sets(run, numbers[run]), run.tested(), strict=True)
        }
        for method in (first, second)
    )
    only_ours, only_theirs = ([a[key] for key in a if key not in b] for a, b in ((ours, theirs), (theirs, ours)))
    if not only_ours or not only_theirs:
        counts = [sum(len(run.record["repeats"]) for run in method.runs) for method in (first, second)]
        return InputError(
            f"Cannot compare {first.name} with {second.name}: each seed or repeat has a test set of its own, and they "
            f"have {counts[0]} and {counts[1]}. Give both the same seeds and repeats."
        )
    (a, of_a), (b, of_b) = only_ours[0], only_theirs[0]
    of_a, of_b = of_a[~of_a["number"].isin(of_b["number"])], of_b[~of_b["number"].isin(of_a["number"])]
    relabelled = of_a[of_a[by].isin(of_b[by])]
    changed = of_a[~of_a[by].isin(of_b[by]) & of_a["path"].isin(of_b["path"])]
    kinds = {
        "have other labels": relabelled,
        "have other pixels under the same names": changed,
        "are only in the first": of_a.drop([*relabelled.index, *changed.index]),
        "are only in the second": of_b[~of_b[by].isin(of_a[by]) & ~of_b["path"].isin(changed["path"])],
    }
    parts = [
        f"{len(rows)} test {a.unit} {what}, such as {rows['path'].iloc[0]}" for what, rows in kinds.items() if len(rows)
    ]
    return _refusal(a, b, "; ".join(parts))


def _refusal(a: Run, b: Run, difference: str) -> InputError:
    causes = [f"{key} is {values[0]} and {values[1]}" for key, values in _differing(a, b).items()]
    copies = [run.metrics.get("n_copies", 0) + run.metrics.get("n_copied_targets", 0) for run in (a, b)]
    if copies[0] != copies[1]:
        causes.append(f"they leave out {copies[0]} and {copies[1]} samples that their models have learnt from")
    cause = f" Between them, {'; '.join(causes)}." if causes else ""
    return InputError(
        f"Cannot compare {a.folder} with {b.folder}: {difference}.{cause} Name only runs with one test set, or test "
        "each model on the same data with `sartorch evaluate RUN DIR -o NEW`."
    )


def _differing(a: Run, b: Run) -> dict[str, tuple[str, str]]:
    """Return the values of those settings of the test set that both runs have, and that differ."""
    keys = [key for key in a.settings if key in b.settings and _OF_THE_TEST_SET.fullmatch(key)]
    values = {key: (str(a.settings[key]), str(b.settings[key])) for key in keys}
    return {key: pair for key, pair in values.items() if pair[0] != pair[1]}


def _require_same_source(methods: list[Method]) -> None:
    """Refuse chips that are known by their names alone, unless the settings show that they have the same pixels."""
    runs = [run for method in methods for run in method.runs]
    old = next(run for run in runs if run.is_old)

    sources = [{_source(run) for run in method.runs} for method in methods]
    for method, own in zip(methods, sources, strict=True):
        if own != sources[0]:
            a, b = methods[0].runs[0], method.runs[0]
            causes = "".join(f", and {key} is {x} and {y}" for key, (x, y) in _differing(a, b).items())
            raise InputError(
                f"Cannot tell whether {a.folder} and {b.folder} were tested on the same pixels: an earlier sartorch "
                f"wrote {old.folder}, and kept only its chips' names{causes}. {EVALUATE_AGAIN}"
            )


def _source(run: Run) -> tuple[object, ...]:
    """Return what decides a run's pixels. Another release may draw other random numbers from the same seed."""
    folders = [str(run.settings.get(key)).rstrip("/") for key in ("data.root", "data.clutter")]
    is_drawn = run.metrics["simulated"] or _may_add_noise(run)
    drawn = {key: value for key, value in run.settings.items() if key.startswith(("seed", "data.simulate."))}
    sizes = [run.settings.get(key) for key in ("protocol.snr", "protocol.size")]
    return *folders, str(sizes), bool(run.settings), is_drawn and (str(drawn), run.is_old)


def _clusters(runs: list[Run], numbers: dict[Run, np.ndarray], by: str) -> np.ndarray:
    """Join the samples that are identical, or that any run has in one group. A group may be named as one of them."""
    links = []
    for run in runs:
        groups = run.samples["group"].where(run.samples["group"] != "", run.samples["path"])
        for column in (groups, run.samples[by]):
            _, firsts, inverse = np.unique(column.factorize()[0], return_index=True, return_inverse=True)
            links.append([numbers[run], numbers[run][firsts[inverse]]])
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(ends.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1]
