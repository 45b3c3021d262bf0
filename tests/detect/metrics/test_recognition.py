import pytest
from sklearn.metrics import confusion_matrix

from sartorch.detect.evaluation import false_alarm_rates, naming_figures, outcomes


def test_the_figures_follow_their_definitions():
    truth = ["a", "a", "b", "b", "c"]
    answers = ["a", "b", "b", "a", "unknown", "a"]
    every = outcomes(truth, answers, matches=[0, 1, 2, -1, 4, -1])
    figures = naming_figures(every, ["a", "b", "unknown"])
    assert figures["pcc"] == 2 / 4
    precision, recall = 2 / len(answers), 2 / len(truth)
    assert figures["named_f1"] == pytest.approx(2 * precision * recall / (precision + recall))
    assert figures["classes"] == ["a", "b", "unknown", "c"]
    rows, columns = ["a", "a", "b", "-", "c", "-", "b"], [*answers, "-"]
    assert figures["confusion"] == confusion_matrix(rows, columns, labels=[*figures["classes"], "-"]).tolist()


def test_nothing_found_has_no_pcc():
    figures = naming_figures(outcomes(["a"], [], []), ["a", "b"])
    assert (figures["pcc"], figures["named_f1"]) == (None, 0)


def test_false_alarms_by_area():
    assert false_alarm_rates(6, 2_000_000, 2e6 * 0.25) == {"false_alarms_per_mpx": 3, "false_alarms_per_km2": 12}
    assert false_alarm_rates(6, 2_000_000, None)["false_alarms_per_km2"] is None
