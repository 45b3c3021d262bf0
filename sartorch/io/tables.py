"""CSV tables: reading them as spreadsheets save them, and writing them so that names stay text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.text import read_text, tidy

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_TITLE_LINES = 20  # lines that may stand above the header


@dataclass
class Row:
    """One row's cells by column name, with where it stands for messages."""

    cells: dict[str, str]
    path: Path
    line: int
    decimal: str  #: the decimal mark that the table's other numbers show; empty if they do not

    def error(self, problem: str) -> InputError:
        """An error that points at this row."""
        return InputError(f"{self.path}, line {self.line}: {problem}")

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
        text = re.sub(r"[\s'’]|°$", "", cell).replace("−", "-")
        if "," in text and "." in text:
            text = text.replace("," if text.rfind(",") < text.rfind(".") else ".", "")
        elif (grouped := re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}", text)) and below > 1000:
            if not self.decimal:
                raise self.error(f"{column} is {cell!r}, which may be thousands or a decimal. Save it ungrouped.")
            text = text if grouped[1] == self.decimal else text.replace(grouped[1], "")
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
            raise self.error(f"{column} is {cell!r}, which is not a number. Correct it.")
        value = float(text.replace(",", "."))
        if abs(value) >= below:
            raise self.error(f"{column} is {cell!r}, and must lie between -{below:g} and {below:g}. Correct it.")
        return value


def read_table(path: Path, required: Sequence[str], aliases: dict[str, str] | None = None) -> list[Row]:
    """The rows under the first line that names the ``required`` columns, whatever the delimiter and encoding."""
    text = read_text(path)

    def columns(cells: list[str]) -> list[str]:
        names = [re.sub(r"[(\[].*|[\W_]", "", cell).lower() for cell in cells]
        return [name if name in required else (aliases or {}).get(name, name) for name in names]

    lines = text.split("\n")
    try:
        for start, line in enumerate(lines[:_TITLE_LINES]):
            for delimiter in ",;\t|":
                header = columns(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
                if set(required) <= set(header):
                    body = io.StringIO("\n".join(lines[start + 1 :]))
                    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
                    records = [(start + 1 + reader.line_num, cells) for cells in reader]
                    return _rows(path, header, [r for r in records if columns(r[1]) != header], delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table ({error}). Check its quotation marks.") from error
    raise InputError(
        f"{path} needs a header with the columns {', '.join(required)}; its first line is {lines[0][:80]!r}."
    )


def _rows(path: Path, header: list[str], records: list[tuple[int, list[str]]], delimiter: str) -> list[Row]:
    if twice := {name for name in header if name and header.count(name) > 1}:
        raise InputError(f"{path} has the column {min(twice)} twice. Rename or delete one.")
    marks = {
        match[1]
        for _, cells in records
        for cell in cells
        if (match := re.fullmatch(r"\s*-?\d+([.,])(\d{1,2}|\d{4,})\s*", cell))
    }
    decimal = marks.pop() if len(marks) == 1 else "." if delimiter == "," else ""
    width = max(index for index, name in enumerate(header) if name) + 1
    rows = []
    for line, raw in records:
        cells = [_unguarded(tidy(cell)) for cell in raw]
        row = Row(dict(zip(header, cells, strict=False)), path, line, decimal)
        if any(cells[width:]):
            raise row.error(f"it has more cells than the header's {width}. Quote values that hold {delimiter!r}.")
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            rows.append(row)
    return rows


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def rounded(value: float) -> float:
    """A score with the six digits that float32 vouches for."""
    return float(f"{value:.6g}")


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV in UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow(
            [f"'{v}" if isinstance(v, str) and v.lstrip(" ").startswith(_FORMULA_STARTS) else v for v in row]
        )
    return out.getvalue().encode("utf-8", "surrogateescape")
