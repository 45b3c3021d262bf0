import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sartorch.errors import InputError
from sartorch.io.tables import read_table
from sartorch.review.answers import Answers, UnusableTableError


def answers_in(path, names=("a.png", "b.png", "c.png"), encoding=None):
    def parse(file):
        table = read_table(file, ["path", "label"], {"class": "label"}, encoding)
        return table, table["path"].tolist()

    return Answers(path, "label", parse, {name: {"path": name, "label": ""} for name in names}, encoding)


def give(answers, **labels):
    return answers.edit(lambda cells: {f"{stem}.png": label for stem, label in labels.items()})


# Each has {} where b's label goes. What a new row for c adds comes second.
SAVED = {
    "plain": ("path,label\na.png,x\nb.png,{}\n", "c.png,é\n"),
    "no last line end": ("path,label\r\na.png,x\r\nb.png,{}", "\r\nc.png,é\r\n"),
    "old Mac": ("path\tlabel\ra.png\tx\rb.png\t{}\r", "c.png\té\r"),
    "titles": ("sep=;\nMy chips;;\n\nNote;Class;Path\n1,50;x;a.png\n\n# checked\n007;{};b.png\n", ";é;c.png\n"),
    "quoted": ('"path", "note", "label"\n"a.png", "", "x"\n"b.png", "5"" gun, towed", "{}"\n', "c.png,,é\n"),
    "several lines": ('path,note,label\r\nb.png,"one\ntwo",{}\r\na.png,"three\r\nfour",x\r\n', "c.png,,é\r\n"),
    "stray quote": ('path,note,label\na.png,"big,x\nb.png,"small,{}\n', "c.png,,é\n"),
    "unnamed columns": (",path,,label,\n0,a.png,,x,\n1,b.png,?,{},\n", ",c.png,,é,\n"),
}


@pytest.mark.parametrize(
    ("mark", "codec"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be"), ("", "cp1252")],
)
@pytest.mark.parametrize("style", SAVED)
def test_an_answer_changes_its_own_cell_and_no_other_byte(tmp_path, style, mark, codec):
    text, new_row = SAVED[style]
    path = tmp_path / "chips.csv"
    path.write_bytes((mark + text.format("")).encode(codec))
    answers = answers_in(path, encoding="cp1252" if codec == "cp1252" else None)
    assert give(answers, b="Fähre") == {"b.png": ("", "Fähre")}
    assert path.read_bytes() == (mark + text.format("Fähre")).encode(codec)
    give(answers, b="", c="é")
    assert path.read_bytes() == (mark + text.format("") + new_row).encode(codec)


@pytest.mark.parametrize(
    ("name", "cell"), [("=1+1", "'=1+1"), ("-5", "'-5"), ('a, "b"', '"a, ""b"""'), ("a;=b", '"a;\'=b"'), ("007", "007")]
)
def test_a_name_stays_text(tmp_path, name, cell):
    path = tmp_path / "chips.csv"
    path.write_text("path,label\na.png\n")
    give(answers_in(path), a=name)
    assert path.read_text() == f"path,label\na.png,{cell}\n"
    assert answers_in(path).read()[1] == {"a.png": name}


def test_an_edit_by_hand_stays_even_with_the_same_size_and_time(tmp_path):
    path = tmp_path / "chips.csv"
    answers = answers_in(path)
    give(answers, a="x")
    before = path.stat()
    path.write_text("path,label\nb.png,\nc.png,y\na.png,\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    give(answers, b="z")
    assert path.read_text() == "path,label\nb.png,z\nc.png,y\na.png,\n"


@pytest.mark.parametrize("damage", [lambda path: path.write_text(""), lambda path: path.unlink()])
def test_a_table_that_is_half_saved_is_not_written_over(tmp_path, damage):
    path = tmp_path / "chips.csv"
    answers = answers_in(path)
    give(answers, a="x")
    whole = path.read_text()
    damage(path)
    with pytest.raises(UnusableTableError):
        give(answers, b="y")
    assert not path.exists() or not path.read_text()
    path.write_text(whole)
    give(answers, c="z")
    assert path.read_text() == "path,label\na.png,x\nb.png,\nc.png,z\n"


def test_an_answer_that_could_not_be_written_leaves_no_trace(tmp_path):
    path = tmp_path / "chips.csv"
    path.write_text("path,label\na.png,\nb.png,\n")
    answers = answers_in(path, encoding="cp1252")
    with pytest.raises(InputError, match="cp1252, which has no '船'"):
        give(answers, a="船")
    give(answers, b="y")
    assert path.read_text() == "path,label\na.png,\nb.png,y\n"


def test_two_servers_lose_none_of_each_others_answers(tmp_path):
    names = [f"{number}.png" for number in range(40)]
    servers = [answers_in(tmp_path / "chips.csv", names) for _ in range(2)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda number: give(servers[number % 2], **{str(number): f"c{number}"}), range(40)))
    assert (tmp_path / "chips.csv").read_text().split() == ["path,label", *(f"{n}.png,c{n}" for n in range(40))]


KILLED_WHILE_WRITING = """
import os, pathlib, sys
from sartorch.io.tables import read_table
from sartorch.review.answers import Answers

parse = lambda file: (table := read_table(file, ["path", "label"]), table["path"].tolist())
answers = Answers(pathlib.Path(sys.argv[1]), "label", parse, {})
answers.edit(lambda cells: {"a.png": "x"})
os.fsync = lambda file: os._exit(9)
answers.edit(lambda cells: {"b.png": "y"})
"""


@pytest.mark.slow
def test_a_kill_leaves_the_table_whole_and_unlocked(tmp_path):
    path = tmp_path / "chips.csv"
    path.write_text("path,label\na.png,\nb.png,\n")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path]).returncode == 9
    give(answers_in(path), c="z")
    assert path.read_text() == "path,label\na.png,x\nb.png,\nc.png,z\n"
