"""The accuracy that each method must keep on real data."""

import pytest


@pytest.mark.parametrize(("experiment", "least"), [("kpca_lda", 0.975), ("kpca_nn", 0.98), ("recognizer", 0.975)])
def test_on_linear_mstar(experiment, least, real_data, train):
    assert train(f"experiment={experiment}", f"data.root={real_data}/mstar/linear")["accuracy"] >= least
