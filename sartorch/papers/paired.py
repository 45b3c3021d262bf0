"""Two methods on the same test: whether they differ by more than chance, and the table of what our changes buy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from scipy import stats

from sartorch.comparison.inference import mcnemar
from sartorch.core.runtime.progress import track
from sartorch.papers.report import Reproduction
from sartorch.papers.study import PRESETS

LEVEL = 0.05  #: a difference with a greater p-value is within chance

#: A method's outcomes, as a tensor, an array or a list: a bool for each test chip, or a share for each repeat or scene.
Outcomes = Any


class Difference(NamedTuple):
    """The mean outcomes of two methods in percent, and the two-sided p-value of their difference."""

    first: float
    second: float
    p: float

    @property
    def greater(self) -> bool | None:
        """Whether the first is the greater, or None if the difference is within chance."""
        return self.first > self.second if self.p < LEVEL else None

    @property
    def less(self) -> bool | None:
        """Whether the first is the less, or None if the difference is within chance."""
        return self.first < self.second if self.p < LEVEL else None

    @property
    def no_greater(self) -> bool | None:
        """Whether the first is at most the second, or None if it is the greater within chance."""
        return self.first <= self.second or self.less

    def within(self, points: float) -> bool | None:
        """Return whether the two are this close, or None if they are further apart within chance."""
        return abs(self.first - self.second) <= points or (False if self.p < LEVEL else None)

    def __str__(self) -> str:
        chance = "p < 0.001" if self.p < 0.001 else f"p = {self.p:.2g}"
        return f"{self.first:.2f}% against {self.second:.2f}% ({chance})"


def percent(outcomes: Outcomes) -> float:
    """Return the mean of a method's outcomes in percent."""
    return 100 * float(torch.as_tensor(outcomes).double().mean())


def difference(first: Outcomes, second: Outcomes, *, tries: int = 1) -> Difference:
    """Compare paired outcomes: bools by McNemar's exact test, and shares by the paired t-test.

    If the pair was picked as the most unlike of several, ``tries`` is their number, for Bonferroni's correction.
    """
    a, b = (torch.as_tensor(outcomes).flatten().cpu() for outcomes in (first, second))
    if len(a) < 2 or torch.equal(a, b):
        p = 1.0
    elif a.dtype == torch.bool:
        p = mcnemar(int((a & ~b).sum()), int((b & ~a).sum()), len(a)).p
    else:
        gaps = a.double() - b.double()
        p = 2 * stats.t.sf(float(gaps.mean().abs() / gaps.std()) * len(gaps) ** 0.5, len(gaps) - 1)
    return Difference(percent(a), percent(b), min(1.0, tries * float(p)))


def all_hold(*verdicts: bool | None) -> bool | None:
    """Join the verdicts on a claim's parts: it fails if one fails, and is otherwise undecided if one is."""
    return False if False in verdicts else None if None in verdicts else True


def each_change(changes: Mapping[str, str], run: Callable[..., Outcomes]) -> dict[str, Outcomes]:
    """Test both presets, the published one with each of our changes, and the improved one without each.

    ``changes`` has the words that undo each change, by its name. ``run`` tests a preset that any words change.
    """
    outcomes = {preset: run(preset) for preset in PRESETS}
    for name in track(changes, "Our changes"):
        outcomes[f"published with {name}"] = run("improved", *(changes[other] for other in changes if other != name))
        outcomes[f"improved without {name}"] = run("improved", changes[name])
    return outcomes


def table_of_changes(
    report: Reproduction,
    measure: str,
    text: str,
    outcomes: Mapping[str, Outcomes],
    compare: Callable[[Outcomes, Outcomes], Difference] = difference,
) -> None:
    """Add ``table_changes``, which says what each of our changes buys.

    Args:
        report: The report to add it to.
        measure: What the mean of the outcomes is, such as ``Error`` or ``Accuracy``.
        text: Says what was measured. A sentence on how to read the table follows it.
        outcomes: By the method's name, as ``each_change`` gives them.
        compare: The paired test, for a measure that is no mean of the outcomes, such as F1.
    """
    rows = []
    for method in sorted(outcomes, key=lambda method: method.startswith("improved")):
        base = "improved" if method.startswith("improved ") else "published"
        ours, theirs, p = compare(outcomes[method], outcomes[base])
        rows.append([method, ours, *([None] * 3 if method == base else [base, ours - theirs, p])])
    table = pd.DataFrame(rows, columns=["Method", f"{measure} (%)", "Against", "Difference (points)", "p"])
    reading = f"A difference whose paired test gives a p above {LEVEL} is within chance."
    report.table("table_changes", "What each of our changes buys", f"{text} {reading}", table, digits=2)
