"""One column of a user's table, edited in place: whatever else the file holds stays as it was saved."""

import codecs
import csv
import io
import re
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from sartorch.errors import InputError
from sartorch.io.atomic import write_file
from sartorch.io.geo.frames import DataFrame
from sartorch.io.tables import Verbatim, escaped, without_stray_quotes
from sartorch.io.text import encoding_of, read_limited, tidy

Cells = Mapping[str, str]  #: answers, by the name of their row
Row = Mapping[str, Any]  #: a new row's cells, by their column

_LOCK_SECONDS = 30
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_END_PADDING = "\x1a\0"


class UnusableTableError(InputError):
    """The table cannot be read or written for now, as when it is half edited. The same answer may be tried again."""


class UnstorableError(InputError):
    """The table cannot hold this text, however often it is tried."""


class Store(ABC):
    """A file of rows that can be edited. A row is known by its line, which is its index in the parsed table.

    It is made of the file as it is at a ``stamp``, with the ``table`` that was parsed of it in an ``encoding``.
    """

    codec = "utf-8"

    def __init__(self, path: Path, stamp: Any, table: DataFrame, encoding: str | None) -> None:
        self.path, self.stamp = path, stamp
        self._read(table, encoding)

    @abstractmethod
    def _read(self, table: DataFrame, encoding: str | None) -> None:
        """Read what editing the file needs."""

    @staticmethod
    @abstractmethod
    def stamp_of(path: Path) -> Any:
        """Return a value that changes whenever the file does."""

    @abstractmethod
    def editing(self) -> AbstractContextManager[None]:
        """Return a block for ``set``, ``append`` and ``remove``, at whose end the file is replaced in one step."""

    @abstractmethod
    def set(self, line: int, column: str, value: str) -> None:
        """Replace one cell, and add its column if there is none."""

    @abstractmethod
    def append(self, row: Row) -> int:
        """Add a row, and return its line."""

    @abstractmethod
    def remove(self, line: int) -> None:
        """Delete a row. The others keep their lines."""

    def encode(self, text: str) -> bytes:
        """Return text in the file's encoding, and refuse it if that lacks one of its characters."""
        try:
            return text.encode(self.codec)
        except UnicodeEncodeError as error:
            raise UnstorableError(
                f"{self.path} is saved as {self.codec}, which has no {error.object[error.start]!r}. "
                "Choose another name, or save the table as UTF-8."
            ) from error


class Sheet(Store):
    """The text of a CSV table. Its stamp is the file's bytes."""

    stamp_of = staticmethod(read_limited)

    def _read(self, table: DataFrame, encoding: str | None) -> None:
        self.decimal = table.attrs["decimal"] or "."
        self.row_lines: list[int] = table.index.tolist()
        self.header_line, self.delimiter, titles = table.attrs["header"]
        columns = {tidy(title): column for column, title in table.attrs["titles"].items()}
        self.columns = [columns.get(tidy(title), "") for title in titles]
        self.codec = _exact_codec(self.stamp, encoding)
        text = self.stamp.decode(self.codec)
        body = text.rstrip(_END_PADDING)
        self.padding = text[len(body) :]
        self.lines = _LINE.findall(body)
        self.line_end = _split_end(self.lines[self.header_line - 1])[1] or "\n"
        self._join_records()

    def _join_records(self) -> None:
        """Move each row that spans several lines into the last of them, which is its index in the table."""
        body = "\n".join(_split_end(line)[0] for line in self.lines[self.header_line :]).replace("\ufeff", "")
        rows = io.StringIO(without_stray_quotes(body, self.delimiter))
        reader = csv.reader(rows, delimiter=self.delimiter, skipinitialspace=True)
        start = self.header_line
        for _ in reader:
            end = self.header_line + reader.line_num
            if end - start > 1:
                self.lines[start:end] = [""] * (end - start - 1) + ["".join(self.lines[start:end])]
            start = end

    @contextmanager
    def editing(self) -> Iterator[None]:
        yield
        self.stamp = self.encode("".join(self.lines) + self.padding)
        write_file(self.path, self.stamp)

    def _add_column(self, column: str) -> None:
        """Add a column to the header, to its repeats in tables that were joined, and to each row."""
        self.columns.append(column)
        records = [_split_end(line)[0].lstrip("\ufeff") for line in self.lines]
        for line, record in enumerate(records, start=1):
            if record == records[self.header_line - 1]:
                self.set(line, column, column)
        for line in self.row_lines:
            self.set(line, column, "")

    def set(self, line: int, column: str, value: str) -> None:
        """Replace one cell, and keep its quotation marks and the spaces before it."""
        if column not in self.columns:
            self._add_column(column)
        record, end = _split_end(self.lines[line - 1])
        mark = re.escape(self.delimiter)
        quoted = rf'\ufeff? *"(?:[^"]|"")*+(?:"(?= *{mark})|(?<!{mark})")'  # unless its first mark is a stray one
        cells = re.findall(rf"((?:{quoted})?[^{mark}]*){mark}", record + self.delimiter)
        place = self.columns.index(column)
        cells += [""] * (place + 1 - len(cells))
        old = cells[place].lstrip(" ")
        cells[place] = cells[place].removesuffix(old) + _cell(value, quoted=old.startswith('"'))
        self.lines[line - 1] = self.delimiter.join(cells) + end

    def append(self, row: Row) -> int:
        """Add a row, with any columns that the table lacks for it, and return its line."""
        for column in row:
            if column not in self.columns:
                self._add_column(column)
        last = next(place for place in reversed(range(len(self.lines))) if self.lines[place])
        if not _split_end(self.lines[last])[1]:
            self.lines[last] += self.line_end
        values = map(row.get, self.columns)
        cells = (Verbatim(str(each).replace(".", self.decimal)) if type(each) is float else each for each in values)
        self.lines.append(self.delimiter.join(map(_cell, cells)) + self.line_end)
        self.row_lines.append(len(self.lines))
        return len(self.lines)

    def remove(self, line: int) -> None:
        self.lines[line - 1] = ""
        self.row_lines.remove(line)


def _exact_codec(data: bytes, encoding: str | None) -> str:
    """Return a codec that keeps the byte order, and takes a byte-order mark for a character like any other."""
    codec = codecs.lookup(encoding_of(data, encoding)).name.removesuffix("-sig")
    if codec in ("utf-16", "utf-32"):
        return codec + ("-le" if data.startswith(codecs.BOM_LE) else "-be")
    return codec


def _split_end(line: str) -> tuple[str, str]:
    record = line.rstrip("\r\n")
    return record, line[len(record) :]


def _cell(value: Any, quoted: bool = False) -> str:
    text = "" if value is None else str(escaped(value))
    if quoted or re.search(r'[",;|\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


class Answers:
    """The answers in a table that other servers, and the user's editor, may change at any time.

    Each edit starts from what is on the disk, and replaces the file in one step. The table is parsed again only when
    someone else has changed it.

    Args:
        path: The table, which need not exist yet.
        column: The column that holds the answers.
        parse: Reads the table, and returns it with the name of each row.
        rows: By name, the row to add for each item that the table lacks. Its answer counts until the table has one.
        encoding: The table's encoding, if it is not Unicode.
        store: What edits a file of this kind.
        transient: The names of the rows that are deleted when their answer is taken away.
    """

    def __init__(
        self,
        path: Path,
        column: str,
        parse: Callable[[Path], tuple[DataFrame, list[str]]],
        rows: Mapping[str, Row],
        encoding: str | None = None,
        store: type[Store] = Sheet,
        transient: Collection[str] = (),
    ) -> None:
        self.path = path
        self.column = column
        self.version = 0  #: rises whenever the answers may have changed
        self._parse = parse
        self._rows = rows
        self._encoding = encoding
        self._store = store
        self._transient = transient
        self._unlisted = {name: row[column] for name, row in rows.items() if row[column]}
        self._cells = dict(self._unlisted)
        self._lines: dict[str, list[int]] = {}
        self._stamp: Any = None  # of the file that the sheet stands for
        self._sheet: Store | None = None
        self._lock = threading.Lock()

    def read(self) -> tuple[int, Cells]:
        """Return the version, and the answers that are on the disk now."""
        with self._lock:
            self._reload_if_changed()
            return self.version, self._cells

    def require_storable(self, answer: str) -> None:
        """Refuse an answer that the table's encoding cannot hold."""
        if self._sheet is not None:
            self._sheet.encode(answer)

    def edit(self, decide: Callable[[Cells], Cells]) -> dict[str, tuple[str, str]]:
        """Write the answers that ``decide`` makes of the present ones, and return each changed row's old and new."""
        table = self.path.resolve()
        try:
            with self._lock, FileLock(table.with_name(f".{table.name}.lock"), _LOCK_SECONDS, mode=0o666):
                self._reload_if_changed()
                old = self._cells
                new = {name: answer for name, answer in decide(old).items() if answer != old.get(name, "")}
                if new:
                    self._write(new)
                return {name: (old.get(name, ""), answer) for name, answer in new.items()}
        except OSError as error:
            raise UnusableTableError(
                f"Cannot lock {self.path}: {error.strerror or 'another program holds it'}. Check the folder."
            ) from error

    def _reload_if_changed(self) -> None:
        """Parse the file until it is what was parsed, since it may change meanwhile."""
        if self._sheet is None and not self.path.exists():
            return
        with _failing_temporarily():
            while (stamp := self._store.stamp_of(self.path)) != self._stamp:
                table, names = self._parse(self.path)
                sheet = self._store(self.path, stamp, table, self._encoding)
                if stamp == self._store.stamp_of(self.path):
                    self._adopt(sheet, table, names)

    def _adopt(self, sheet: Store, table: DataFrame, names: list[str]) -> None:
        self._sheet = sheet
        self._lines = defaultdict(list)
        for name, line in zip(names, table.index.tolist(), strict=True):
            self._lines[name].append(line)
        self._unlisted = {name: answer for name, answer in self._unlisted.items() if name not in self._lines}
        given = {name: cell for name, cell in zip(names, table[self.column].tolist(), strict=True) if cell}
        self._cells = self._unlisted | given
        self._stamp = sheet.stamp
        self.version += 1

    def _write(self, new: Cells) -> None:
        sheet = self._sheet
        if sheet is None:
            table = self._first_table(new)
            with _failing_temporarily():
                write_file(self.path, table)
            self._reload_if_changed()
            return
        if any(name not in self._lines and name not in self._rows for name in new):
            raise InputError(f"Its row is no longer in {self.path}. Start again to see the table as it is now.")
        self._stamp = None  # if this fails, the sheet is no longer the file
        with _failing_temporarily(), sheet.editing():
            # A table speaks for its whole folder, so it must have every label.
            for name in self._unlisted | dict(new):
                if name not in self._lines:
                    self._lines[name] = [sheet.append(self._rows[name])]
            for name, answer in new.items():
                for line in self._lines[name]:
                    sheet.set(line, self.column, answer)
                if not answer and name in self._transient:
                    for line in self._lines.pop(name):
                        sheet.remove(line)
        self._stamp, self._cells, self._unlisted = sheet.stamp, {**self._cells, **new}, {}
        self.version += 1

    def _first_table(self, new: Cells) -> bytes:
        """Return a table with a row for every item, and the columns that any of them has."""
        rows = [{**row, self.column: new.get(name, row[self.column])} for name, row in self._rows.items()]
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
        text = "".join(",".join(map(_cell, cells)) + "\n" for cells in lines)
        try:
            return text.encode("utf-8-sig" if self._encoding else "utf-8")  # the mark overrules a stated encoding
        except UnicodeEncodeError as error:
            line = text[text.rfind("\n", 0, error.start) + 1 : text.find("\n", error.start)]
            raise InputError(f"{self.path} cannot hold {line!r}, which is not Unicode. Rename the file.") from error


@contextmanager
def _failing_temporarily() -> Iterator[None]:
    """Report a failure to read or write the table as one that may pass."""
    try:
        yield
    except UnstorableError:
        raise
    except InputError as error:
        raise UnusableTableError(str(error)) from error
