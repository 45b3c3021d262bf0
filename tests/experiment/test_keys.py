"""A key that nothing reads is an error."""

import hydra
import pytest

from sartorch.experiment.config import for_hydra, require_known, unread


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("experiment=kpca_nn trainer.learning_rate=9", "trainer.learning_rate"),
        ("experiment=kpca_nn reduce=pca", "reduce"),
        ("+init=run", "init"),
        ("+data.bnd=VH", "data.bnd"),
        ("experiment=finetune +network.epochs=3", "network.epochs"),
        ("data.band=VH", "data.band"),
        ("data.resolution=10", "data.resolution"),
        ("data.root=. data.simulate.per_class=3", "data.simulate.per_class"),
        ("experiment=dense pfa=0.1", "pfa"),
        ("experiment=dense trainer.validation_fraction=0.3", "trainer.validation_fraction"),
        ("experiment=atr prescreener=cfar trainer.max_epochs=3", "trainer.max_epochs"),
        ("experiment=atr classifier.trainer.max_epochs=3", "classifier.trainer.max_epochs"),
    ],
)
def test_it_is_refused_by_name(words, key, cli):
    assert f"Nothing reads {key}" in " ".join(cli("train", *words.split(), status=2).err.split())


@pytest.mark.parametrize(
    "words",
    [
        "experiment=best_mlp reduce=none trainer.max_epochs=2",
        "experiment=pretrained pretrained.size=64",
        "experiment=binary_svm +side=32 steps.crop.size=${side}",
        "experiment=atr trainer.max_epochs=3 reject_rate=0.1 classifier=best_mlp reduce=pca stress=0",
    ],
)
def test_a_key_that_is_read_passes(words):
    overrides = for_hydra(words.split())
    with hydra.initialize_config_module("sartorch.conf", version_base="1.3"):
        config = hydra.compose("train", [*overrides, "name=any"])
        require_known(config, overrides)
        assert unread(config, overrides) == []


@pytest.mark.slow
def test_in_a_sweep_over_experiments_one_that_reads_it_is_enough(cli):
    words = "-m", "data.simulate.per_class=2", "protocol=given", "trainer.max_epochs=1", "trainer.min_steps=0"
    assert "Nothing reads" in cli("train", *words, "experiment=binary_svm,aconvnet", "hydra.sweep.dir=a").err
    cli("train", *words, "experiment=binary_svm", "seed=0,1", "hydra.sweep.dir=b", status=2)
