"""A pool of chips, its cache, and ``suggest``. The chips are simulated."""

import csv
import io
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import sartorch
from sartorch import InputError, Pipeline
from sartorch.active import Pool
from sartorch.classify import LDA
from sartorch.cli import main
from sartorch.data import read_chips
from sartorch.data.chipset import Chip, ChipSet
from sartorch.preprocess import Resize
from tests.helpers import stripes, write_png


def only(chips, asked):
    return [label if index in asked else "" for index, label in enumerate(chips.labels)]


@pytest.fixture(scope="module")
def pool():
    return Pool(stripes({2: 40, 4: 40, 8: 3}))


@pytest.fixture
def folder(tmp_path):
    for chip in stripes({2: 8, 8: 8}):
        write_png(tmp_path / "chips" / chip.name, chip.image)
    return tmp_path / "chips"


def test_a_few_answers_find_the_rare_class_and_name_the_rest(pool):
    asked = []
    for _ in range(3):
        asked += pool.guess(only(pool.chips, asked)).next(4)
    assert len(set(asked)) == 12
    assert pool.guess(only(pool.chips, asked)).completed() == pool.chips.labels


def test_it_starts_from_no_class_and_is_not_sure_of_a_single_one(pool):
    nothing = pool.guess(only(pool.chips, []))
    assert (nothing.classes, set(nothing.suggested), nothing.doubtful()) == ([], {""}, [])
    assert sorted(nothing.next(1000)) == list(range(83))
    one = pool.guess(only(pool.chips, [0]))
    assert one.completed() == one.labels
    assert max(one.scores[40:]) < 0.9
    assert one.next(1)[0] >= 40


def test_a_batch_holds_no_twins_and_nor_does_a_twin_replace_a_skipped_chip():
    distinct = stripes({2: 4, 4: 4})
    guess = Pool(distinct.of(replace(chip, label="") for chip in distinct for _ in range(5))).guess()
    assert len({index // 5 for index in guess.next(8)}) == 8
    assert 0 not in {index // 5 for index in guess.next(7, skipped={0})}


def test_a_wrong_label_is_doubted_and_right_ones_are_not(pool):
    labels = only(pool.chips, range(0, 80, 3))
    assert pool.guess(labels).doubtful() == []
    labels[6] = "w4"
    guess = pool.guess(labels)
    assert (guess.doubtful(), guess.suggested[6]) == ([6], "w2")


def test_neighbours_and_the_map_keep_a_class_together(pool):
    near = pool.guess(only(pool.chips, range(0, 83, 9))).neighbours(45, 6)
    assert len(near) == 6
    assert all(40 <= index < 80 and index != 45 for index in near)
    places = pool.map()
    assert (places.amin(0).tolist(), places.amax(0).tolist()) == ([0, 0], [1, 1])
    nearest = torch.cdist(places, places).fill_diagonal_(9).argmin(1)
    assert (nearest[:80] // 40 == torch.arange(80) // 40).float().mean() > 0.9


def test_with_a_model_it_asks_for_the_class_that_the_model_lacks(pool):
    known = stripes({2: 20, 4: 20}, seed=1)
    model = Pipeline(Resize(16), sartorch.classify.KernelRidge()).fit(known.images, known.labels)
    guess = Pool(pool.chips, model).guess(only(pool.chips, []))
    assert guess.suggested[:80] == pool.chips.labels[:80]
    assert any(index >= 80 for index in guess.next(3))


def test_blocks_give_the_same_classes_as_one_piece(pool, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("sartorch.active.pool.BLOCK", 50)
    guess = Pool(pool.chips).guess(only(pool.chips, range(0, 80, 8)))
    assert guess.suggested[:80] == pool.chips.labels[:80]


def test_the_cache_goes_by_content_and_leaves_the_folder_alone(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    first = sartorch.suggest(folder, n=5)
    assert len(list(folder.iterdir())) == 16
    moved = tmp_path / "moved"
    moved.mkdir()
    for file in folder.iterdir():
        shutil.copy(file, moved / f"{99 - int(file.stem)}.png")
    chips = read_chips(moved)
    assert [f"{99 - int(name[:-4])}.png" for name in sartorch.suggest(chips, n=5).path] == list(first.path)
    assert all(chip.image is None for chip in chips)

    [entry] = (tmp_path / "cache").rglob("*.features")
    entry.write_bytes(entry.read_bytes()[:1000])
    assert sartorch.suggest(folder, n=5).equals(first)
    shutil.copy(folder / "0.png", folder / "15.png")
    sartorch.suggest(folder)
    assert len(list(entry.parent.iterdir())) == 2


def test_a_cache_that_cannot_be_written_and_a_broken_chip_are_warnings(folder, tmp_path, monkeypatch, caplog):
    (folder / "3.png").write_bytes(b"no picture")
    for cache in (tmp_path / "cache", tmp_path / "cache", folder / "0.png"):
        caplog.clear()
        monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
        assert sorted(sartorch.suggest(folder).path) == sorted(f"{n}.png" for n in range(16) if n != 3)
        assert "3.png" in caplog.text
    assert "XDG_CACHE_HOME" in caplog.text


def test_the_command_lists_neither_labelled_nor_test_chips(folder, capsys):
    assert main(["suggest", str(folder), "-n", "2"]) == 0
    assert [line.partition(",")[2] for line in capsys.readouterr().out.splitlines()] == ["suggested,score", ",", ","]

    (folder / "chips.csv").write_text("path,label,split\n0.png,NA,\n1.png,NA,\n8.png,1.10,\n9.png,1.10,\n2.png,,test\n")
    for _ in range(2):  # a list in the folder is not taken for labels, and can be made again
        assert main(["suggest", str(folder), "-o", str(folder / "next.csv")]) == 0
        rows = list(csv.DictReader(io.StringIO((folder / "next.csv").read_text())))
        assert {row["path"]: row["suggested"] for row in rows} == {
            f"{n}.png": "NA" if n < 8 else "1.10" for n in range(16) if n not in (0, 1, 2, 8, 9)
        }


def test_a_list_that_was_filled_in_is_not_replaced(folder, tmp_path):
    sartorch.suggest(folder, output=tmp_path / "next.csv")
    (tmp_path / "next.csv").write_text("path,suggested,score\n0.png,w2,\n")
    with pytest.raises(InputError, match="edited"):
        sartorch.suggest(folder, output=tmp_path / "next.csv")


@pytest.mark.slow
def test_a_gpu_gives_the_same_classes(pool, on_gpu, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    labels = only(pool.chips, range(0, 83, 9))
    if not torch.cuda.is_available():  # the stand-in knows no sparse tensors

        def as_dense(edges, values, shape, **_):
            return SimpleNamespace(to_sparse_csr=lambda: values.new_zeros(shape).index_put_(tuple(edges), values, True))

        monkeypatch.setattr(torch, "sparse_coo_tensor", as_dense)
    with on_gpu() as device:
        guess = Pool(pool.chips, device=device).guess(labels)
        answers = guess.completed()[:80], len(guess.next(5, skipped=[1])), len(guess.neighbours(0)), guess.doubtful()
    assert answers == (pool.chips.labels[:80], 5, 8, [])


def test_misuse_is_named(folder, pool):
    with pytest.raises(InputError, match="holds labels"):
        sartorch.suggest(folder, output=folder / "chips.csv")
    with pytest.raises(InputError, match="n must be"):
        sartorch.suggest(folder, n=0)
    with pytest.raises(InputError, match="not a chip classifier"):
        sartorch.suggest(folder, Pipeline(Resize(8), LDA()))
    with pytest.raises(InputError, match="two chips"):
        Pool(stripes({2: 1}))
    with pytest.raises(InputError, match="83 chips"):
        pool.guess(["w2"])


def test_blank_chips_are_no_fault():
    guess = Pool(ChipSet([Chip(str(n), "ab"[n] if n < 2 else "", image=torch.zeros(32, 32)) for n in range(5)])).guess()
    assert sorted(guess.next()) == [2, 3, 4]
    assert guess.probabilities.isfinite().all()
    assert guess.pool.map().isfinite().all()
