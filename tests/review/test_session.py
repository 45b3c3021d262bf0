import shutil

import numpy as np
import pytest

from sartorch.data import read_chips
from sartorch.errors import InputError
from sartorch.review.chips import ChipFolder
from sartorch.review.pictures import STRETCHES, stretched
from sartorch.review.session import Session


def described(root):
    fields = ("label", "serial", "depression", "azimuth", "split", "synthetic", "group")
    return {chip.name: {field: getattr(chip, field) for field in fields} for chip in read_chips(root)}


def labels_in(root):
    return {chip.name: chip.label for chip in read_chips(root).labelled}


def answer(session, name, label):
    label = label and session.add(label)["name"]
    session.answer(f"{name} {label}", session.subject.names.index(name), label)
    return f"{name} {label}"


def counts(session):
    return [(each["name"], each["count"]) for each in session.state([], [])["classes"]]


LAYOUTS = {
    "class folders": lambda n: f"{['tank', 'btr_60', 'unlabelled'][n % 3]}/{n}.png",
    "splits": lambda n: f"{['train', 'val', 'test'][n // 8]}/{['tank', 'truck', 'unlabelled'][n % 3]}/{n}.png",
    "odd names": lambda n: f"{'#=- é,'[n % 6]}{n}.png",
    "SAMPLE": lambda n: f"m{n % 2}_{['real', 'synth'][n // 12]}_A_elevDeg_017_azCenter_0{n:02}_49_serial_0ap.png",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_first_table_keeps_all_that_the_folder_said(pool, tmp_path, layout):
    root = tmp_path / "laid out"
    for number, file in enumerate(sorted(pool.iterdir())):
        (root / LAYOUTS[layout](number)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, root / LAYOUTS[layout](number))
    expected = described(root)
    session = Session(ChipFolder(root))
    assert not (root / "chips.csv").exists()
    name = session.subject.names[-1]
    answer(session, name, "new")
    expected[name]["label"] = "new"
    assert described(root) == expected


def test_a_table_of_answers_alone_takes_in_the_class_folders_before_it_would_hide_them(pool):
    for number, file in enumerate(sorted(pool.iterdir())):
        (pool / LAYOUTS["class folders"](number)).parent.mkdir(exist_ok=True)
        file.rename(pool / LAYOUTS["class folders"](number))
    (pool / "chips.csv").write_text("path,label\nunlabelled/2.png,tank\n")
    before = labels_in(pool)
    answer(Session(ChipFolder(pool)), "tank/0.png", "BTR60")
    assert labels_in(pool) == before | {"tank/0.png": "BTR60"}


def test_an_answer_finds_its_row_as_windows_spells_it_and_every_polarisation(pool):
    (pool / "00.png").rename(pool / "ship_VV.png")
    (pool / "01.png").rename(pool / "ship_VH.png")
    (pool / "chips.csv").write_text("File,Class\n.\\SHIP_vv.PNG,\nship_VH.png,\n")
    answer(Session(ChipFolder(pool)), "ship_VV.png", "tanker")
    assert (pool / "chips.csv").read_text() == "File,Class\n.\\SHIP_vv.PNG,tanker\nship_VH.png,tanker\n"


def test_the_chips_of_a_stack_are_labelled_and_unlabelled(few_chips, tmp_path):
    np.savez(tmp_path / "all.npz", x=np.stack([chip.image for chip in few_chips]), y=["a", "b"] * 12)
    session = Session(ChipFolder(tmp_path))
    answer(session, "all.npz#0", "c")
    answer(session, "all.npz#1", "")
    assert read_chips(tmp_path).labels == ["c", "", *["a", "b"] * 11]
    assert counts(session) == [("a", 11), ("b", 11), ("c", 1)]


def test_renaming_and_merging_reach_every_spelling_and_are_undone_to_the_byte(pool):
    table = "path,label,split\n00.png,Tank,\n01.png,tank,\n02.png,truck,\n03.png,TANK,test\n"
    (pool / "chips.csv").write_text(table)
    session = Session(ChipFolder(pool))
    assert session.rename("first", "TANK", "=MBT") == "=MBT"
    assert labels_in(pool) == {"00.png": "=MBT", "01.png": "=MBT", "02.png": "truck", "03.png": "=MBT"}
    assert counts(session) == [("=MBT", 2), ("truck", 1)]
    with pytest.raises(InputError, match="renamed or removed"):
        session.answer("from a stale tab", 5, "TANK")
    assert session.rename("second", "=MBT", "Truck") == "truck"
    assert counts(session) == [("truck", 3)]
    assert session.undo("second") == session.undo("first") == 0
    assert (pool / "chips.csv").read_text() == table
    assert counts(session) == [("TANK", 2), ("truck", 1)]


def test_undo_and_a_repeated_request_leave_a_later_answer_alone(pool):
    session, other = Session(ChipFolder(pool)), Session(ChipFolder(pool))
    action = answer(session, "00.png", "tank")
    answer(other, "00.png", "truck")
    session.answer(action, 0, "tank")
    assert session.undo(action) == 1
    assert labels_in(pool) == {"00.png": "truck"}


def test_names_that_would_not_come_back_are_refused(pool):
    session = Session(ChipFolder(pool))
    for name in (" ", "-", "Unlabeled", "a\nb", "\ud800", "x" * 101):
        with pytest.raises(InputError):
            session.add(name)
    assert session.add(" t-72 ") == session.add("T72") == {"name": "T72", "slot": 0}


def test_it_asks_for_nothing_that_is_labelled_skipped_or_shown_and_counts_what_changes(pool, few_chips):
    session = Session(ChipFolder(pool))
    for number in range(0, 24, 4):
        answer(session, f"{number:02}.png", few_chips[number].label)
    state = session.state({1, 2}, {3})
    asked = {item["id"] for item in state["next"]}
    assert len(asked) == 12
    assert asked.isdisjoint({1, 2, 3, *range(0, 24, 4)})
    assert state["changes"] == [(6, 1.0)]  # nothing was suggested before
    assert [mark > 0 for mark in session.marks()] == [number % 4 == 0 for number in range(24)]


@pytest.mark.parametrize("stretch", STRETCHES)
def test_a_stretch_keeps_the_order_of_the_pixels_whatever_the_gain(stretch):
    chip = np.random.default_rng(0).rayleigh(size=(64, 64))
    chip[30:34, 30:34] *= 100
    shown = stretched(chip, stretch) / 255
    np.testing.assert_allclose(stretched(1e-4 * chip, stretch) / 255, shown, atol=1e-9)
    assert (np.diff(shown.ravel()[chip.ravel().argsort()]) >= 0).all()
    assert shown.max() == pytest.approx(1)
    assert stretch != "balanced" or np.median(shown) == pytest.approx(0.2, abs=0.01)
    assert not stretched(0 * chip, stretch).any()


def test_a_class_keeps_its_key_at_the_next_start(pool):
    session = Session(ChipFolder(pool))
    for number, name in enumerate(["truck", "tank", "dozer"]):
        answer(session, f"{number:02}.png", name)
    session.rename("renamed", "tank", "apc")
    table = pool / "chips.csv"
    table.write_text(table.read_text().replace("03.png,", "03.png,ambulance"))
    classes = Session(ChipFolder(pool)).state([], [])["classes"]
    assert {each["name"]: each["slot"] for each in classes} == {"truck": 0, "apc": 1, "dozer": 2, "ambulance": 3}


def test_chips_that_a_table_or_a_link_puts_outside_are_shown_only_if_their_folder_is_named(pool, tmp_path, caplog):
    private = tmp_path / "private"
    private.mkdir()
    for name in "abcd":
        shutil.copy(pool / "00.png", private / f"{name}.png")
    (pool / "link.png").symlink_to(private / "c.png")
    (pool / "linked").symlink_to(private)
    (pool / "near.png").symlink_to(pool / "01.png")
    (tmp_path / "alias").symlink_to(pool)
    outside = ["../private/a.png", str(private / "b.png"), "link.png", "linked/d.png"]
    (pool / "chips.csv").write_text("path,label\n" + "".join(f"{name},\n" for name in ["02.png", "near.png", *outside]))
    assert ChipFolder(tmp_path / "alias").names == ["02.png", "near.png"]
    assert f"--allow {private}" in caplog.text
    assert set(ChipFolder(pool, allow=[private]).names) >= set(outside)
    (tmp_path / "links").mkdir()
    (tmp_path / "links/a.png").symlink_to(private / "a.png")
    with pytest.raises(InputError, match="--allow"):
        ChipFolder(tmp_path / "links")
