import json
from dataclasses import replace

import pytest

from sartorch.data import simulate_chips
from sartorch.errors import InputError
from sartorch.experiment.evaluation import chip_protocol, evaluate, held_out_chips


@pytest.fixture(scope="module")
def unsplit():
    chips = simulate_chips(2, size=96)
    return chips.of(replace(chip, split="") for chip in chips)


def test_a_model_is_evaluated_without_a_word(posed_run, chip_folder, capsys):
    capsys.readouterr()
    outcome = evaluate(str(posed_run / "model.safetensors"), str(chip_folder))
    assert outcome.metrics["confusion"] == json.loads((posed_run / "metrics.json").read_text())["confusion"]
    assert tuple(capsys.readouterr()) == ("", "")


def test_only_a_models_own_data_is_split_at_random(unsplit):
    notes = {"protocol": "random", "options": {"test_fraction": 0.5}, "data": unsplit.fingerprint()}
    assert chip_protocol(unsplit, notes) == "random"
    assert len(held_out_chips(unsplit, "random", notes).test) == len(unsplit) // 2
    assert chip_protocol(unsplit, notes | {"data": "other"}) == "all"


def test_testing_on_the_training_chips_is_noted(unsplit):
    assert held_out_chips(unsplit, "all", {"data": unsplit.fingerprint()}).notes
    assert not held_out_chips(unsplit, "all", {}).notes


def test_only_one_protocol_takes_a_value(unsplit):
    with pytest.raises(InputError, match="Only eoc_depression"):
        held_out_chips(unsplit, "random:3", {})
