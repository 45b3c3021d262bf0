"""A replaced name is the thing that replaced it, and takes what it took."""

import pytest
from torch.testing import assert_close

import sartorch
from sartorch import classify, features, nn
from tests.helpers import blobs, run_python


def test_a_renamed_class_is_the_same_class():
    assert features.GradientHistograms is features.HOG
    assert (classify.View, classify.Trainer) == (classify.Member, nn.Trainer)
    assert (classify.ExtraViews, classify.ShiftSearch) == (classify.Augmentation, classify.TestTimeAugmentation)


def test_a_committee_keeps_its_arguments_and_reads_its_released_state(tmp_path):
    x, y = blobs()
    committee = classify.Committee(views=[classify.View(classify.LDA(), "a")], scout="a").fit(x, y)
    assert (committee.views[0].name, committee.scout, committee.scouting.numel()) == ("a", "a", 0)
    assert_close(committee(x), classify.StackingEnsemble([classify.LDA()]).fit(x, y)(x))
    released = {key.replace("members.", "views."): value for key, value in committee.state_dict().items()}
    released["scouting"] = released.pop("exit_terms")
    twin = committee.clone()
    twin.load_state_dict(released)
    sartorch.save(twin, tmp_path / "m")
    assert_close(sartorch.load(tmp_path / "m")(x), committee(x), rtol=1e-12, atol=1e-12)


def test_a_moved_module_imports_first_thing():
    script = (
        "from sartorch.classify.objective import Objective; import sartorch.nn as n; print(Objective is n.Objective)"
    )
    assert run_python("-c", script) == "True\n"


def test_no_other_name_is_made_up():
    with pytest.raises(ModuleNotFoundError):
        import sartorch.classify.nothing  # noqa: F401
    with pytest.raises(AttributeError, match="Nothing"):
        _ = classify.Nothing
