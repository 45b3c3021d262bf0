"""The verdicts from paired outcomes, and the table of what each change buys."""

import pytest
import torch
from scipy import stats

from sartorch.papers.paired import all_hold, difference, table_of_changes
from sartorch.papers.report import Reproduction


def test_chips_are_compared_by_those_on_which_two_methods_disagree():
    first, second = torch.zeros(2, 100, dtype=torch.bool)
    first[:20], second[12:20] = True, True
    found = difference(first, second)
    assert found == pytest.approx((20, 8, 2 / 2**12))
    assert (found.greater, found.less, str(found)) == (True, False, "20.00% against 8.00% (p < 0.001)")
    assert difference(first, second, tries=200).greater is None
    assert difference(first, first).less is None
    assert [found.no_greater, difference(first, second, tries=200).no_greater] == [False, None]
    assert difference(first, first).no_greater is True


def test_repeats_are_compared_by_the_paired_t_test():
    first, second = [0.9, 0.8, 0.85, 0.7], [0.8, 0.78, 0.8, 0.71]
    assert difference(first, second).p == pytest.approx(stats.ttest_rel(first, second).pvalue, rel=1e-4)
    assert difference([0.9], [0.1]).greater is None


def test_a_claim_fails_with_any_of_its_parts():
    assert [all_hold(True, True), all_hold(True, None), all_hold(None, False)] == [True, None, False]


def test_each_change_stands_against_its_own_preset():
    report = Reproduction("A paper")
    outcomes = {"published": 0.5, "improved": 0.125, "published with a root": 0.25, "improved without a root": 0.375}
    table_of_changes(report, "Error", "", {method: [error] for method, error in outcomes.items()})
    assert report.tables["table_changes"]["Difference (points)"].tolist()[1:] == [-25, -37.5, 25]
