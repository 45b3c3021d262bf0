"""``reproduce murthy`` on a few simulated chips, at two training shares."""

import pytest
import torch

import sartorch
from sartorch.errors import InputError
from sartorch.experiment.chips import fit_and_test
from sartorch.papers import murthy
from sartorch.papers.study import Study

TINY = [
    "data.simulate.per_class=4",
    "data.simulate.scenes=1",
    "protocol.repeats=2",
    "trainer.max_epochs=1",
    "trainer.min_steps=3",
]


@pytest.mark.slow
def test_the_report_has_every_figure_and_the_rates_of_a_plain_run(monkeypatch):
    monkeypatch.setattr(murthy, "SHARES", (10, 30))
    monkeypatch.setattr(murthy, "_CHANGES", {"the square root": "steps.power=null"})
    report = sartorch.reproduce("murthy", overrides=TINY, device="cpu")
    figures = {f"figure_{number}" for number in (3, "4a", "4b", 5, 6, 7)}
    assert set(report.pictures) == figures | {"table_features", "table_slopes", "table_changes"}
    assert len(report.claims) == 10

    study = Study("murthy", torch.device("cpu"), TINY)
    rates = report.tables["figure_6"].set_index(["preset", "method", "share"])["mean"]
    splits = study.splits("published", "protocol.fraction=0.3")
    for preset, method in [("published", "PCA"), ("improved", "two-stage 2DPCA")]:
        model = study.model(preset, f"reduce={murthy.METHODS[method]}")
        first, second = (fit_and_test(model.clone(), each).metrics["accuracy"] for each in splits)
        assert rates[preset, method, 30] == pytest.approx(50 * (first + second))
    slope = report.tables["table_slopes"].Slope[0]
    assert slope == pytest.approx((rates["published", "BEST alone", 30] - rates["published", "BEST alone", 10]) / 20)


def test_a_model_without_best_is_refused_before_the_work():
    with pytest.raises(InputError, match="BEST and an MLP"):
        sartorch.reproduce("murthy", overrides=["steps.best=null"])
