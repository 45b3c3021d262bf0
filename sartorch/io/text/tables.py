# LEFTOVER: use sartorch.io.tables
"""CSV tables: reading them as spreadsheets save them, and writing them so that names stay text."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from sartorch.errors import InputError
from sartorch.io.text import peek, read_text, tidy

TABLE_SUFFIXES = (".csv", ".tsv")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_TITLE_LINES = 20  # lines that may stand above the header
_DELIMITERS = ",;\t|"

_HEADER_EXTRAS = re.compile(r"[(\[].*|[\W_]")  # a unit in brackets, spaces and punctuation
_NUMBER_EXTRAS = re.compile(r"[\s'’]|°$")  # spaces and apostrophes between thousands, and a degree sign
_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d+)([eE][-+]?\d{1,2})?")
# A mark before exactly three digits may part thousands, as in 1,234. Before any other count it is a decimal mark.
_PERHAPS_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_PLAINLY_DECIMAL = re.compile(r"\s*-?\d+(?P<mark>[.,])(\d{1,2}|\d{4,})\s*")


class Header(NamedTuple):
    """A line that may name a table's columns."""

    line: int  #: counted from 1
    delimiter: str
    titles: list[str]


class _Record(NamedTuple):
    """A row as the file has it."""

    line: int
    cells: list[str]


@dataclass
class Row:
    """One row's cells by column name, with where it stands for messages."""

    cells: dict[str, str]
    path: Path
    line: int
    decimal: str  #: the decimal mark that the table's other numbers show; empty if they do not
    titles: dict[str, str]  #: each column's name as the header has it
    counts: str = "line"  #: what ``line`` counts

    def error(self, problem: str) -> InputError:
        """An error that points at this row."""
        return InputError(f"{self.path}, {self.counts} {self.line}: {problem}")

    def text(self, column: str, required: bool = False) -> str:
        """The cell; empty if the column is absent."""
        if required and not self.cells.get(column):
            raise self.error(f"{column} is empty. Fill it in, or delete the row.")
        return self.cells.get(column, "")

    def number(self, column: str, below: float = math.inf) -> float | None:
        """The cell as a number, or None if it is blank. ``below`` bounds the column, which settles ``1,234``."""
        cell = self.text(column)
        if cell.lower() in _MISSING:
            return None
        text = _NUMBER_EXTRAS.sub("", cell).replace("−", "-")
        if "," in text and "." in text:
            thousands_mark = "," if text.rfind(",") < text.rfind(".") else "."
            text = text.replace(thousands_mark, "")
        elif below > 1000 and (ambiguous := _PERHAPS_THOUSANDS.fullmatch(text)):
            if not self.decimal:
                raise self.error(f"{column} is {cell!r}, which may be thousands or a decimal. Save it ungrouped.")
            if ambiguous["mark"] != self.decimal:
                text = text.replace(ambiguous["mark"], "")
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{column} is {cell!r}, which is not a number. Correct it.")
        value = float(text.replace(",", "."))
        if abs(value) >= below:
            raise self.error(f"{column} is {cell!r}, and must lie between -{below:g} and {below:g}. Correct it.")
        return value


def read_table(path: Path, required: Sequence[str], aliases: dict[str, str] | None = None) -> list[Row]:
    """The rows under the first line that names the ``required`` columns, whatever the delimiter and encoding.

    Columns are known by their names in lower case, without spaces, punctuation or units. ``aliases`` maps other such
    names to the ones wanted.
    """
    return read_titled_table(path, required, aliases)[1]


def read_titled_table(
    path: Path, required: Sequence[str], aliases: dict[str, str] | None = None
) -> tuple[dict[str, str], list[Row]]:
    """Each column's name as the header has it, and what ``read_table`` gives."""
    lines = read_text(path).split("\n")

    def column_names(cells: list[str]) -> list[str]:
        return [name if name in required else (aliases or {}).get(name, name) for name in map(column_name, cells)]

    try:
        for header in possible_headers(lines):
            names = column_names(header.titles)
            if set(required) <= set(names):
                records = _records_after(header.line, lines, header.delimiter)
                # Tables that were joined repeat their header.
                records = [record for record in records if column_names(record.cells) != names]
                titles = dict(zip(names, map(tidy, header.titles), strict=True))
                return titles, _rows(path, names, titles, records, header.delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table ({error}). Check its quotation marks.") from error
    first_line = lines[0][:80]
    raise InputError(f"{path} needs a header with the columns {', '.join(required)}; its first line is {first_line!r}.")


def possible_headers(lines: Sequence[str]) -> Iterator[Header]:
    """Each of a table's first lines, split at each delimiter."""
    for (number, line), delimiter in product(enumerate(lines[:_TITLE_LINES], start=1), _DELIMITERS):
        with suppress(csv.Error):
            yield Header(number, delimiter, _cells(line, delimiter))


def find_columns(path: Path, wanted: Mapping[str, Sequence[str]]) -> dict[str, str] | None:
    """The ``aliases`` to read it with, if a header has one of the names for each column. The first name counts."""
    for header in possible_headers(peek(path).split("\n")):
        present = set(map(column_name, header.titles))
        chosen = [next((name for name in names if name in present), None) for names in wanted.values()]
        if None not in chosen:
            return dict(zip(map(str, chosen), wanted, strict=True))
    return None


def column_name(title: str) -> str:
    """In lower case, without spaces, punctuation or a unit."""
    return _HEADER_EXTRAS.sub("", title).lower()


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _records_after(header_line: int, lines: list[str], delimiter: str) -> list[_Record]:
    """The records under the header, with lines counted from 1. A quoted cell may span several lines."""
    body = io.StringIO("\n".join(lines[header_line:]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    return [_Record(header_line + reader.line_num, cells) for cells in reader]


def _rows(path: Path, header: list[str], titles: dict[str, str], records: list[_Record], delimiter: str) -> list[Row]:
    """The records as rows, without those that are blank or a comment."""
    if twice := {name for name, count in Counter(header).items() if name and count > 1}:
        raise InputError(f"{path} has the column {min(twice)} twice. Rename or delete one.")
    decimal = _decimal_mark(records, delimiter)
    width = max(index for index, name in enumerate(header) if name) + 1
    rows = []
    for record in records:
        cells = [_unguarded(tidy(cell)) for cell in record.cells]
        row = Row(dict(zip(header, cells, strict=False)), path, record.line, decimal, titles)
        if any(cells[width:]):
            raise row.error(f"it has more cells than the header's {width}. Quote values that hold {delimiter!r}.")
        if any(cells) and not _is_comment(cells):
            rows.append(row)
    return rows


def _decimal_mark(records: list[_Record], delimiter: str) -> str:
    """The mark that all the plain decimals have. Failing that, a point where commas part the cells, or else empty."""
    marks = set()
    for record in records:
        for cell in record.cells:
            if decimal := _PLAINLY_DECIMAL.fullmatch(cell):
                marks.add(decimal["mark"])
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," else ""


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _guarded(value: Any) -> Any:
    """``value``, behind an apostrophe if a spreadsheet would run it as a formula (CSV injection)."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def _unguarded(cell: str) -> str:
    """The cell without the apostrophe that ``_guarded`` gave it."""
    if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS):
        return cell[1:]
    return cell


def rounded(value: float) -> float:
    """A score with the six digits that float32 vouches for."""
    return float(f"{value:.6g}")


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV in UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([_guarded(value) for value in row])
    return out.getvalue().encode("utf-8", "surrogateescape")
