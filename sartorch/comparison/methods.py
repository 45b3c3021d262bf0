"""The rows of a comparison: which runs are one method, what it is called, and what it was given beyond the others."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from sartorch.comparison.runs import Run
from sartorch.report.sweep import distinguishing_keys, varied_keys

#: These settings change no answer, or follow from the seed.
_NO_PART_OF_A_METHOD = re.compile(
    r"name|device|deterministic|validate|stress|data\.(cache|strict|encoding)|logger(\..*)?|(.*\.)?(seed|checkpoints)"
    r"|.*\.random_state"
)
_MOST_SETTINGS = 3  # in a name; of more, only those are named that tell the runs apart
_FLAGS = {"azimuth": "the true azimuth", "pretrained": "pretrained weights", "phase": "the phase"}
_COUNTS = {"unlabelled": "{:g} unlabelled chips", "library": "a library of {:g} chips", "bands": "{:g} bands"}


@dataclass(eq=False)
class Method:
    """One run, or several that differ only in their seed."""

    name: str
    runs: list[Run]

    def amounts(self) -> dict[str, float]:
        """Return the mean amount of each thing that the runs were given, with ``n_train`` if that is known."""
        each = [{"bands": 1} | run.record["given"] | {"n_train": run.metrics.get("n_train")} for run in self.runs]
        amounts = {key: round(fmean(one.get(key) or 0 for one in each), 1) for key in (*_FLAGS, *_COUNTS, "n_train")}
        return {key: amount for key, amount in amounts.items() if amount or key != "n_train"}


def methods_of(runs: list[Run]) -> list[Method]:
    """Pool the runs that differ only in seed, and name the rows.

    Where that would make one row of runs that were named one by one, it is their seeds that are compared.
    """
    pools = _pooled(runs)
    by_seed = len(pools) == 1 and not all(run.job for run in runs)
    if by_seed:
        pools = [[run] for run in runs]
    names = _names([pool[0] for pool in pools])
    if by_seed and len(runs) > 1:
        names = [f"{name} seed={run.settings['seed']}" for name, run in zip(names, runs, strict=True)]
    uses = Counter(names)
    return [
        Method(name if uses[name] == 1 else f"{name} ({pool[0].folder})", pool)
        for name, pool in zip(names, pools, strict=True)
    ]


def _pooled(runs: list[Run]) -> list[list[Run]]:
    """Gather equal settings. A seed that comes again starts another pool, as it may be that of other code."""
    pools = defaultdict(list)
    seen: Counter[tuple[str, Any]] = Counter()
    for run in runs:
        method = f"{run.metrics['experiment']} {sorted(_settings(run).items())}" if run.settings else str(run.folder)
        seen[method, run.settings.get("seed")] += 1
        pools[method, seen[method, run.settings.get("seed")]].append(run)
    return list(pools.values())


def _settings(run: Run) -> dict[str, str]:
    """Return the settings that make the method, spelt as on a command line, with the shortest keys first."""
    keys = sorted((key for key in run.settings if not _NO_PART_OF_A_METHOD.fullmatch(key)), key=lambda k: k.count("."))
    return {key: _spelt(key, run.settings[key]) for key in keys}


def _spelt(key: str, value: Any) -> str:
    if key.endswith("_target_"):
        return str(value).rpartition(".")[2]
    return {"None": "null", "True": "true", "False": "false"}.get(str(value), str(value))


def _names(runs: list[Run]) -> list[str]:
    """Name each run by its experiment, and by the settings in which it differs from that experiment's other runs."""
    names = []
    for run in runs:
        experiment = str(run.metrics["experiment"])
        others = [other for other in runs if other.settings and other.metrics["experiment"] == experiment]
        words = _differences(run, others) if run.settings else []
        names.append(" ".join([experiment, *words]))
    return names


def _differences(run: Run, runs: list[Run]) -> list[str]:
    """Return the overrides as they were typed, if they tell a sweep's jobs apart; else keys of the configuration."""
    typed = [{key: value for key, value in each.job.settings.items() if key != "seed"} for each in runs if each.job]
    is_one_sweep = len(typed) == len(runs) and len({each.folder.parent for each in runs}) == 1
    settings = typed if is_one_sweep else [_settings(each) for each in runs]
    keys = varied_keys(settings) if is_one_sweep else _chosen_keys(settings)
    own = settings[runs.index(run)]
    return [f"{key.removesuffix('._target_')}={own[key]}" for key in keys if key in own]


def _chosen_keys(settings: list[dict[str, str]]) -> list[str]:
    """Return the keys in which configurations differ, without those that only follow from others."""
    varied = varied_keys(settings)
    dropped = [key for key in varied if any(other.startswith(f"{key}.") for other in varied)]  # null, or a whole step
    keys: dict[tuple[str, ...], str] = {}
    for key in varied:
        values = [each.get(key, "null") for each in settings]
        if key in dropped or (len(set(values)) > 1 and not any(key.startswith(f"{each}.") for each in dropped)):
            keys.setdefault((key if key in dropped else key.rpartition(".")[2], *values), key)  # not its interpolations
    if len(keys) <= _MOST_SETTINGS:
        return list(keys.values())
    return distinguishing_keys([{key: each.get(key, "") for key in keys.values()} for each in settings])


def advantages(methods: list[Method]) -> list[str]:
    """Say for each method what it was given more of than some other was."""
    amounts = [method.amounts() for method in methods]
    phrases = _FLAGS | _COUNTS | {"n_train": f"{{:g}} training {methods[0].runs[0].unit}"}
    return [
        ", ".join(
            phrase.format(own[key])
            for key, phrase in phrases.items()
            if key in own and any(own[key] > other.get(key, own[key]) for other in amounts)
        )
        for own in amounts
    ]
