"""The accuracy that each method must keep on real data."""

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("experiment", "least"), [("kpca_lda", 0.975), ("kpca_nn", 0.98), ("recognizer", 0.995)])
def test_on_linear_mstar(experiment, least, real_data, train):
    assert train(f"experiment={experiment}", f"data.root={real_data}/mstar/linear", "stress=0")["accuracy"] >= least


@pytest.mark.parametrize(("name", "least"), [("sentinel1_ships", 0.47), ("terrasar_objects", 0.88)])
def test_the_recognizer_on_other_sensors(name, least, real_data, train):
    assert train(f"data.root={real_data}/chips/{name}", "stress=0")["accuracy"] >= least


def test_the_recognizer_on_aircraft_most_of_which_are_copies(real_data, train):
    metrics = train(f"data.root={real_data}/chips/aircraft", "stress=0")
    assert metrics["n_copies"] > 750
    assert metrics["accuracy"] >= 0.84
    assert metrics["accuracy_with_copies"] >= 0.96


def test_the_recognizer_at_45_degrees(real_data, train):
    words = "protocol=eoc_depression", "protocol.depression=45", "stress=0", "recognizer.without=[edges,texture]"
    assert train(f"data.root={real_data}/mstar/linear", *words)["accuracy"] >= 0.65


def test_the_recognizer_knows_strangers_and_keeps_off_the_grass(real_data, train):
    metrics = train("protocol=confusers", f"data.root={real_data}/mstar/stretched", "stress=0")
    assert metrics["auroc"] >= 0.98
    assert metrics["auroc_serials"] >= 0.88
    assert (metrics["n_serials"], metrics["notes"]) == (778, [])


def against_clutter(real_data):
    return f"data.root={real_data}/mstar/stretched", f"data.clutter={real_data}/scenes"


def test_best_mlp(real_data, train):
    assert train("experiment=best_mlp", "protocol.repeats=1", *against_clutter(real_data))["accuracy"] >= 0.99


def test_cepstrum_svm_finds_vehicles_and_not_their_grass(real_data, train):
    metrics = train("experiment=cepstrum_svm", "steps.crop.size=64", *against_clutter(real_data))
    assert metrics["pd"] >= 0.994
    assert metrics["pf"] <= 0.001
    assert metrics["pf_grass"] <= 0.01


def test_som_from_three_views(real_data, train):
    assert train("experiment=som", f"data.root={real_data}/mstar/stretched")["accuracy"] >= 0.7
