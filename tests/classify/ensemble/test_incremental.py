"""A recogniser that learns in steps, without its old chips, against one that is fitted on all at once."""

import pytest
import torch

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import LDA, Augmentation, Calibrated, KernelRidge, Member, StackingEnsemble
from sartorch.classify.ensemble.incremental import require_updatable, updated
from sartorch.classify.ensemble.member import path_through
from sartorch.features import Standardize
from tests.helpers import blobs, rand


def recogniser(*members, **options):
    return Pipeline(Calibrated(StackingEnsemble(members or [KernelRidge(None, None, closeness=True, **options)])))


def named(x, y, *classes):
    chosen = torch.isin(y, torch.tensor(classes))
    return x[chosen], ["dbca"[label] for label in y[chosen].tolist()]  # later classes sort before earlier ones


@pytest.mark.parametrize("before", [[], [Standardize()]])
def test_classes_learnt_in_steps_give_the_scores_of_one_fit(tmp_path, before):
    x, y = blobs(120, classes=4)
    unfitted = recogniser(Pipeline(*before, KernelRidge(None, None, closeness=True)))
    model = unfitted.clone().fit(*named(x, y, 0, 1))
    for label in (2, 3):
        sartorch.save(updated(model, *named(x, y, label)).model, tmp_path / "model.safetensors")
        assert len(model.classes) == label  # the model that was given stays as it is
        model = sartorch.load(tmp_path / "model.safetensors")
    at_once = unfitted.fit(*named(x, y, 0, 1, 2, 3))
    assert model.classes == ["a", "b", "c", "d"]
    torch.testing.assert_close(model(x + 0.3), at_once(x + 0.3))


def test_compressed_samples_keep_their_distances():
    x, y = blobs(200, features=6, classes=4)
    x = x @ rand(6, 60) + 0.05 * rand(200, 60, seed=1)
    stepwise = updated(recogniser(rank=8).fit(*named(x, y, 0, 1)), *named(x, y, 2, 3)).model
    assert path_through(next(iter(stepwise[0].classifier)))[-1].ridge.samples.shape == (200, 8)
    torch.testing.assert_close(stepwise(x), recogniser(rank=8).fit(*named(x, y, 0, 1, 2, 3))(x), atol=0.02, rtol=0)


def test_the_answers_before_and_after_are_those_of_fits_without_each_chip():
    x, y = rand(24, 2), torch.arange(24) % 3

    def left_out(x, labels):
        ridge = KernelRidge(0.1, 1.0).fit(x, labels).ridge
        kernel = torch.exp(-((torch.cdist(x, x) * ridge.scale) ** 2))
        classes = sorted(set(labels))
        targets = torch.tensor([[label == name for name in classes] for label in labels]).double()
        for index in range(len(x)):
            rest = torch.arange(len(x)) != index
            weights = torch.linalg.solve(kernel[rest][:, rest] + 0.1 * torch.eye(len(x) - 1), targets[rest])
            yield classes[(kernel[index, rest] @ weights).argmax()]

    (old, old_labels), (new, new_labels) = named(x, y, 0, 1), named(x, y, 2)
    result = updated(recogniser(KernelRidge(0.1, 1.0, closeness=True)).fit(old, old_labels), new, new_labels)
    assert [answer.before for answer in result.old] == list(left_out(old, old_labels))
    after = [answer.after for answer in (*result.old, *result.new)]
    assert after == list(left_out(torch.cat([old, new]), old_labels + new_labels))


def test_a_chip_that_is_given_again_counts_once_under_its_latest_label():
    x, labels = named(*blobs(40, classes=2), 0, 1)
    model = recogniser().fit(x, labels)
    assert not updated(model, x, labels).new
    corrected = ["a", *labels[1:]]
    result = updated(model, x, corrected)
    assert (len(result.old), [answer.truth for answer in result.new]) == (39, ["a"])
    torch.testing.assert_close(result.model(x + 0.3), recogniser().fit(x, corrected)(x + 0.3))


def test_a_propagated_label_yields_to_a_given_one_and_never_replaces_it():
    x, labels = named(*blobs(40, classes=2), 0, 1)
    model = recogniser().fit(x[1:], labels[1:])
    guessed = updated(model, x[:2], ["b", "d"], propagated=[True, True])
    assert (labels[:2], [answer.truth for answer in guessed.new]) == (["d", "b"], ["b"])
    assert guessed.model[0].sharpness <= model[0].sharpness
    answered = updated(guessed.model, x[:1], ["b"])
    assert [answer.is_propagated for answer in (*answered.old, *answered.new)] == [False] * 40


@pytest.mark.slow
def test_an_update_runs_on_a_gpu(on_gpu):
    x, y = rand(30, 8, 8, dtype=torch.float32), torch.arange(30) % 3
    model = recogniser(Augmentation(KernelRidge(closeness=True, rank=8))).fit(*named(x, y, 0, 1))
    expected = updated(model, *named(x, y, 2)).model(x)
    with on_gpu() as device:
        scores = updated(model.to(device), *named(x, y, 2)).model.scores(x).cpu()
    torch.testing.assert_close(scores, expected, atol=0.02, rtol=0)


def test_copies_give_way_once_the_samples_are_too_many():
    x, y = rand(30, 8, 8), torch.arange(30) % 3
    member = Augmentation(KernelRidge(closeness=True, max_exact=90), angles=[30], turns=[])
    model = updated(recogniser(member).fit(*named(x, y, 0, 1)), *named(x, y, 2)).model
    [member] = model[0].classifier
    assert (len(member.sources), len(member.sources.unique())) == (90, 30)
    assert model.predict(x) == ["dbca"[label] for label in y]


def test_groups_stay_whole_in_the_validation_of_an_update():
    x, labels = rand(20, 30).repeat(2, 1) + 1e-2 * rand(40, 30, seed=1), list("ab" * 20)
    model = recogniser().fit(x, labels, groups=list(range(20)) * 2)
    result = updated(model, rand(4, 30, seed=2), ["c"] * 4)
    assert sum(answer.after == answer.truth for answer in result.old) < 30  # with its twin, each would be right


def test_numbered_classes_stay_numbers_until_one_has_a_name():
    x, y = blobs(60, classes=3)
    model = recogniser().fit(x[y < 2], y[y < 2] + 8)
    assert updated(model, x[y == 2], ["10"] * 30).model.decide(torch.eye(3)).tolist() == [8, 9, 10]
    assert updated(model, x[y == 2], ["new"] * 30).model.classes == ["8", "9", "new"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Pipeline(LDA()), "Only a fitted recogniser"),
        (recogniser(Member(LDA(), "mine")), "The member mine"),
        (recogniser(max_exact=20, landmarks=20), "too many chips"),
    ],
)
def test_a_model_that_cannot_be_updated_says_what_to_do(model, cause):
    with pytest.raises(InputError, match=f"{cause}.*sartorch train"):
        require_updatable(model.fit(*blobs()))
