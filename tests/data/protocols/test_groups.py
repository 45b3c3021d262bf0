"""No split and no validation fold parts a group."""

import pytest
import torch

from sartorch import InputError, Pipeline
from sartorch.classify import LDA, MLP, SVM, Calibrated, FalseAlarmRate, KernelRidge, Member, StackingEnsemble
from sartorch.core.groups import group_holdout
from sartorch.core.validation import folds
from sartorch.data import ChipSet, read_chips, split
from sartorch.data.chipset import Chip
from sartorch.features import Standardize
from sartorch.nn import Trainer
from tests.helpers import rand, table, write_png

LABELS = torch.arange(120) // 2 % 2
GROUPS = torch.arange(120) // 6  # each has both classes


@pytest.mark.parametrize("protocol", ["random", "random_fraction"])
def test_random_splits_keep_groups_whole_and_near_their_share(protocol):
    chips = ChipSet([Chip(str(index), str(int(LABELS[index])), group=f"g{GROUPS[index]}") for index in range(120)])
    options = {"test_fraction": 0.3} if protocol == "random" else {"fraction": 0.7, "repeats": 1}
    drawn = [split(chips, protocol, seed=seed, **options)[0] for seed in range(5)]
    for each in drawn:
        assert {*each.train.groups}.isdisjoint(each.test.groups)
        assert 30 <= len(each.test) <= 42
    assert len({tuple(each.test.groups) for each in drawn}) > 1


def test_a_class_is_never_set_aside_whole():
    labels = torch.tensor([0, 0, 1, 1, 2, 0, 1, 1])
    groups = torch.tensor([0, 0, 1, 1, 1, 2, 2, 3])
    assert not group_holdout(labels, groups, torch.tensor([1, 2, 1]), torch.arange(8))[4]
    for held in folds(labels, 3, groups):
        assert labels[~held].unique().tolist() == [0, 1, 2]
        assert {*groups[held].tolist()}.isdisjoint(groups[~held].tolist())
    with pytest.raises(InputError, match="No group"):
        split(ChipSet([Chip(str(index), "ab"[index % 2], group="one") for index in range(8)]), "random")


def numbered():
    """Samples whose first value is their group."""
    return torch.cat([GROUPS[:, None].double(), LABELS[:, None] + rand(120, 3)], 1)


@pytest.mark.parametrize(
    "wrap", [Calibrated, lambda inner: FalseAlarmRate(inner, 0.1), lambda inner: StackingEnsemble([Member(inner, "a")])]
)
def test_every_inner_fit_sees_whole_groups(wrap, monkeypatch):
    seen = []
    fit = LDA._fit
    monkeypatch.setattr(
        LDA, "_fit", lambda self, x, *rest: seen.append(x[:, 0].long().bincount()) or fit(self, x, *rest)
    )
    Pipeline(wrap(LDA())).fit(numbered(), LABELS, groups=[f"g{each}" for each in GROUPS])
    assert min(counts.sum() for counts in seen) < 120
    assert {*torch.cat(seen).tolist()} == {0, 6}


def test_a_network_and_an_svm_validate_on_whole_groups(monkeypatch):
    held = []
    monkeypatch.setattr(
        Trainer,
        "minimise",
        lambda _, network, objective, seed: held.append(objective.validation_samples) or torch.zeros(1, 3),
    )
    MLP(trainer=Trainer(validation_fraction=0.2)).fit(numbered(), LABELS, groups=GROUPS)
    monkeypatch.setattr(
        "sartorch.classify.svm.folds",
        lambda *given, **named: [held.append(each) or each for each in folds(*given, **named)],
    )
    SVM(C=None).fit(numbered(), LABELS, groups=GROUPS)
    assert len(held) > 3
    for members in held:
        assert {*GROUPS[members].bincount().tolist()} <= {0, 6}
        assert len(GROUPS[members])


def test_near_copies_do_not_vouch_for_one_another():
    """Labels are random, and each group is six near copies. Only whole groups show that nothing can be learnt."""
    x = rand(20, 8)[GROUPS] + 0.01 * rand(120, 8, seed=1)
    y = (rand(20, seed=2) > 0.5).long()[GROUPS]
    accuracies = []
    for groups in (None, GROUPS):
        ensemble = StackingEnsemble([Member(Pipeline(Standardize(), KernelRidge(None, None)), "a")])
        accuracies.append(float(Pipeline(ensemble).fit(x, y, groups=groups)[0].accuracies.max()))
    assert accuracies[0] == 1
    assert accuracies[1] < 0.75


def test_a_run_keeps_groups_apart_lists_its_files_and_reports_contradictions(tmp_path, train, cli):
    lines = ["path;label;Group"]
    for index in range(24):
        write_png(tmp_path / f"data/{index}.png", 255 * rand(16, 16, seed=max(1, index)))
        lines.append(f"{index}.png;{'ab'[index % 2]};pass {index // 4}")
    (tmp_path / "data/chips.csv").write_text("\n".join(lines))
    metrics = train("data.root=data", "protocol=random", "stress=0", "recognizer.members=[edges]")
    rows = table((tmp_path / "run/files.csv").read_text())
    assert len(rows) == 24
    assert len({(row["group"], row["split"]) for row in rows}) == 6
    assert any("1.png (b) to 0.png (a)" in note for note in metrics["notes"])
    cli("evaluate", "run/model.safetensors", "data", "-o", "again")
    assert table((tmp_path / "again/files.csv").read_text()) == [row for row in rows if row["split"] == "test"]


def test_the_polarisations_of_one_target_are_a_group(tmp_path):
    for name in ("a/1_vv", "a/1_vh", "a/2_vv", "b/1_vv"):
        write_png(tmp_path / f"{name}.png")
    assert [chip.group for chip in read_chips(tmp_path)] == ["a/1_.png", "a/1_.png", "", ""]
