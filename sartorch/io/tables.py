"""CSV tables: reading them as spreadsheets save them, converting their cells, and writing them.

A table is a DataFrame of text, because guessing types would spoil a ship named ``NA``, a version ``1.10`` and an MMSI
``002000001``. ``numbers`` and ``times`` convert the columns that are used.
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import chain, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.text import column_name, peek, read_text, tidy
from sartorch.io.times import day_comes_first, parse_time, zone_above, zone_column, zones_of

if TYPE_CHECKING:
    import pandas as pd

TABLE_SUFFIXES = (".csv", ".tsv")
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}  #: what stands for no number, in lower case
# Where a spreadsheet starts a cell, which with some settings is after any semicolon or tab; and how a formula starts.
_CELL_START, _FORMULA = r"(?<![^;\t])", r"(?='* *[-=+@\t\r])"
_TITLE_LINES = 20  # lines that may stand above the header
_DELIMITERS = ",;\t|"

_NUMBER_EXTRAS = re.compile(r"[\s'’]|°$")  # spaces and apostrophes between thousands, and a degree sign
_NUMBER = re.compile(r"[-+]?(\d++[.,]?\d*+|[.,]\d+)([eE][-+]?\d{1,2})?")
# A mark before exactly three digits may part thousands, as in 1,234. Before any other count it is a decimal mark.
_PERHAPS_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_PLAINLY_DECIMAL = re.compile(r"-?\d+(?P<mark>[.,])(\d{1,2}|\d{4,})")


class Header(NamedTuple):
    """A line that may name a table's columns."""

    line: int  #: counted from 1
    delimiter: str
    titles: list[str]


class Verbatim(str):
    """A cell of the user's own CSV, which is written as it was read, even if it looks like a formula."""


def read_table(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None, encoding: str | None = None
) -> "pd.DataFrame":
    """Read the rows under the first line that names the ``required`` columns, whatever the delimiter.

    Columns are named by ``column_name``, and ``aliases`` maps other such names to the ones wanted. Every cell is text,
    and a blank one is ``""``. The index is each row's line. ``attrs`` holds the ``source`` for messages, the
    ``header``, its ``titles`` by column, and the ``decimal`` mark, which is empty if the cells do not show it.
    """
    cells = read_cells(path, required, aliases, encoding)
    names = _column_names(cells.attrs["titles"].values(), required, aliases)
    require_once(path, filter(None, names))
    columns = dict(zip(names, cells.columns, strict=True))
    table = cells[list(columns.values())].map(plain_cell).astype(str).set_axis(list(columns), axis="columns")
    table.attrs = cells.attrs | {"titles": {name: tidy(cells.attrs["titles"][each]) for name, each in columns.items()}}
    return table


def read_cells(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None, encoding: str | None = None
) -> "pd.DataFrame":
    """Read a table as ``read_table`` does, but with every column under its own title and every cell as it stands.

    A blank or a repeated title is made unique as pandas would, and ``attrs["titles"]`` has the file's own.
    ``attrs["zone"]`` is the time zone that a line above the header states, or empty.
    """
    import pandas as pd

    lines = read_text(path, encoding).split("\n")
    names_in = partial(_column_names, required=required, aliases=aliases)
    header = next((each for each in possible_headers(lines) if set(required) <= set(names_in(each.titles))), None)
    if header is None:
        raise InputError(
            f"{path} needs a header with the columns {', '.join(required)}; its first line is {lines[0][:80]!r}."
        )
    # Tables that were joined repeat their header.
    names = names_in(header.titles)
    rows = {line: cells for line, cells in _rows(path, lines, header) if names_in(cells) != names}
    titles, columns = {}, {}
    for place, title in enumerate(header.titles):
        name, cells = tidy(title) or f"Unnamed: {place}", [row[place] for row in rows.values()]
        while name in columns:
            name += ".1"
        if tidy(title) or any(map(tidy, cells)):
            titles[name], columns[name] = title, cells
    table = pd.DataFrame(columns, pd.Index(list(rows), dtype=int, name="line"), dtype=str)
    usual = "." if header.delimiter == "," else ""
    decimal = _decimal_mark(map(str.strip, chain.from_iterable(rows.values())), usual)
    zone = zone_above("\n".join(lines[: header.line - 1]))
    table.attrs = {"source": str(path), "header": header, "titles": titles, "decimal": decimal, "zone": zone}
    return table


def require_once(path: Path, names: Iterable[str]) -> None:
    """Refuse a table in which two columns have one of these names."""
    if twice := {name for name, count in Counter(names).items() if count > 1}:
        raise InputError(f"{path} has the column {min(twice)} twice. Rename or delete one.")


def _column_names(titles: Iterable[str], required: Sequence[str], aliases: Mapping[str, str] | None) -> list[str]:
    return [name if name in required else (aliases or {}).get(name, name) for name in map(column_name, titles)]


def find_columns(path: Path, wanted: Mapping[str, Sequence[str]]) -> dict[str, str] | None:
    """Return the ``aliases`` for ``read_table``, if a header has one of the names of each wanted column.

    Of several names that it has, the first counts. Only the start of the file is read.
    """
    for header in possible_headers(peek(path).split("\n")):
        present = set(map(column_name, header.titles))
        chosen = [next((name for name in names if name in present), None) for names in wanted.values()]
        if None not in chosen:
            return dict(zip(map(str, chosen), wanted, strict=True))
    return None


def possible_headers(lines: Sequence[str]) -> Iterator[Header]:
    """Yield each of a table's first lines, split at each delimiter in turn."""
    for (number, line), delimiter in product(enumerate(lines[:_TITLE_LINES], start=1), _DELIMITERS):
        with suppress(csv.Error):
            yield Header(number, delimiter, split_line(line, delimiter))


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line of CSV into its cells."""
    return next(csv.reader([without_stray_quotes(line, delimiter)], delimiter=delimiter, skipinitialspace=True), [])


def without_stray_quotes(text: str, delimiter: str, most_delimiters: int | None = None) -> str:
    """Remove each quotation mark that opens a cell and is not closed, as it would swallow the rows after it.

    ``most_delimiters`` bounds those in a quoted cell that spans lines. With more, its marks are taken to be stray.

    >>> without_stray_quotes('"a, b","ANNA\\n"c",5" shell', ",")
    '"a, b",ANNA\\n"c",5" shell'
    """
    if '"' not in text:
        return text
    mark = re.escape(delimiter)
    piece, most = f'(?:[^"{mark}]++|"")*+', "" if most_delimiters is None else most_delimiters
    quoted = rf'"(?:(?:[^"\n]++|"")*+|{piece}(?:{mark}{piece}){{0,{most}}}+)" *(?={mark}|$)'
    quoted_in_part = rf'"(?:[^"\n]++|"")*+(?<!{mark})"[^{mark}\n]*'  # as "ANNA" II
    return re.sub(rf'(?<![^{mark}\n])(?:( *(?:{quoted}|{quoted_in_part}))| *"+)', r"\1", text, flags=re.MULTILINE)


def _rows(path: Path, lines: list[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """Yield the line and the cells of each row, but for blank rows and comments.

    The csv module splits them, since pandas does not tell a row's line. A quoted cell may span several.
    """
    width = max((place + 1 for place, title in enumerate(header.titles) if tidy(title)), default=0)
    body = without_stray_quotes("\n".join(lines[header.line :]), header.delimiter)
    is_spaced = f"{header.delimiter} " in lines[header.line - 1] or re.search(rf'(?m)(^|[{header.delimiter}]) +"', body)
    reader = csv.reader(io.StringIO(body), delimiter=header.delimiter, skipinitialspace=bool(is_spaced))
    line = header.line
    try:
        for record in reader:
            first, line = line + 1, header.line + reader.line_num
            if first < line and _look_like_rows(lines[first - 1 : line], header):
                raise InputError(
                    f"{path}, lines {first} to {line}: quotation marks make one cell of what seem to be several rows. "
                    "Remove the marks, or the line breaks in that cell."
                )
            cells = [tidy(cell) for cell in record]
            if any(cells[width:]):
                raise InputError(
                    f"{path}, line {line}: it has more cells than the header's {width}. "
                    f"Quote values that hold {header.delimiter!r}."
                )
            if any(cells[1:]) or (any(cells) and not cells[0].startswith("#")):
                yield line, (record + [""] * len(header.titles))[: len(header.titles)]
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table ({error}). Check its quotation marks.") from error


def _look_like_rows(lines: list[str], header: Header) -> bool:
    """Return whether most lines after the first have the header's number of cells, and start as the first does."""

    def form(cells: list[str]) -> tuple[int, bool]:
        return len(cells), bool(re.search(r"[\d.]", cells[0]))  # as a number or a file's name

    first, *others = (form(split_line(line, header.delimiter) or [""]) for line in lines if line)
    return first[0] == len(header.titles) > 1 and 2 * others.count(first) > len(others)


def _decimal_mark(cells: Iterable[str], otherwise: str) -> str:
    """Return the mark that all plain decimals have, or else ``otherwise``."""
    marks = {decimal["mark"] for decimal in map(_PLAINLY_DECIMAL.fullmatch, cells) if decimal}
    return marks.pop() if len(marks) == 1 else otherwise


def row_error(table: "pd.DataFrame", row: Hashable, problem: str) -> InputError:
    """Return an error that names the table's source, and the row with this index."""
    return InputError(f"{table.attrs.get('source', 'The table')}, {table.index.name or 'row'} {row}: {problem}")


def refuse_rows(table: "pd.DataFrame", is_faulty: Any, problem: str) -> None:
    """Raise the ``row_error`` of the first faulty row, if there is one."""
    if len(rows := table.index[is_faulty]):
        raise row_error(table, rows[0], problem)


def texts(table: "pd.DataFrame", column: str, required: bool = False) -> "pd.Series":
    """Return a column as text, with ``""`` for a missing cell or column. ``required`` refuses those."""
    import pandas as pd

    cells = _cells(table, column)
    if required:
        refuse_rows(table, [not cell for cell in cells], f"{column} is empty. Fill it in, or delete the row.")
    return pd.Series(cells, table.index, str, column)


def numbers(table: "pd.DataFrame", column: str, below: float = math.inf) -> "pd.Series":
    """Return a column as floats, with NaN for a blank cell or a missing column.

    ``below`` bounds their size. Where it is at most 1000, it also settles that ``1,234`` is a decimal.
    """
    cells = _cells(table, column)
    decimal = _decimal_mark(cells, table.attrs.get("decimal", "."))  # the columns of `match` may differ in their mark
    return _converted(table, column, partial(_parse_number, column=column, decimal=decimal, below=below), cells)


def number_columns(table: "pd.DataFrame", columns: Sequence[str]) -> np.ndarray:
    """Return the ``numbers`` of several columns as ``[rows, columns]``."""
    return np.column_stack([numbers(table, column) for column in columns])


def times(table: "pd.DataFrame", column: str, title: str = "") -> "pd.Series":
    """Return a column as seconds since 1970, with NaN for a blank cell or a missing column.

    The column's ``title`` in the file may state the order of the day and the month, and a zone. A column such as
    ``timezone`` gives the zone where the title does not.
    """
    cells = _cells(table, column)
    day_first = day_comes_first(dict.fromkeys(cells), title)
    place = zone_column(map(str, table.columns))
    zones = zones_of([""] * len(cells) if place is None else _cells(table, table.columns[place]), title)

    def seconds(cell: str, zone: str) -> float:
        return parse_time(cell, day_first, zone) if cell else math.nan

    return _converted(table, column, seconds, cells, zones)


def _cells(table: "pd.DataFrame", column: str) -> list[str]:
    if column not in table:
        return [""] * len(table)
    cells = table[column]
    return list(map(plain_cell, cells.astype(str).where(cells.notna(), "").tolist()))


def _converted(table: "pd.DataFrame", column: str, convert: Callable[..., float], *cells: list[str]) -> "pd.Series":
    """Convert the cells of each row, but equal ones only once. An error names the row."""
    import pandas as pd

    values = []
    try:
        for value in map(cache(convert), *cells):
            values.append(value)
    except InputError as error:
        raise row_error(table, table.index[len(values)], str(error)) from error
    return pd.Series(values, table.index, float, column)


def _parse_number(cell: str, column: str, decimal: str, below: float) -> float:
    if cell.lower() in MISSING:
        return math.nan
    text = _NUMBER_EXTRAS.sub("", cell).replace("−", "-")
    if "," in text and "." in text:
        thousands_mark = "," if text.rfind(",") < text.rfind(".") else "."
        text = text.replace(thousands_mark, "")
    elif below > 1000 and (ambiguous := _PERHAPS_THOUSANDS.fullmatch(text)):
        if not decimal:
            raise InputError(f"{column} is {cell!r}, which may be thousands or a decimal. Save it ungrouped.")
        if ambiguous["mark"] != decimal:
            text = text.replace(ambiguous["mark"], "")
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{column} is {cell!r}, which is not a number. Correct it.")
    value = float(text.replace(",", "."))
    if abs(value) >= below:
        raise InputError(f"{column} is {cell!r}, and must lie between -{below:g} and {below:g}. Correct it.")
    return value


def rounded(value: float) -> float:
    """Round a score to the six digits that float32 holds."""
    return float(f"{value:.6g}")


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Serialise rows as CSV in UTF-8. None is an empty cell, and text that looks like a formula is escaped."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(escaped, row) for row in chain([header], rows))
    return out.getvalue().encode("utf-8", "surrogateescape")


def format_frame(frame: "pd.DataFrame") -> bytes:
    """Serialise a DataFrame as ``format_table`` does, without its index. A missing value is an empty cell."""
    cells = frame.astype(object).where(frame.notna(), None)
    return format_table(list(frame.columns), cells.itertuples(index=False, name=None))


def escaped(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula (CSV injection).

    >>> escaped("=A;+B"), unescaped(escaped("'=A"))
    ("'=A;'+B", "'=A")
    """
    if isinstance(value, str) and not isinstance(value, Verbatim):
        return re.sub(_CELL_START + _FORMULA, "'", value)
    return value


def plain_cell(cell: str) -> str:
    """Return a cell without the spaces around it, and without the apostrophes that ``escaped`` adds."""
    return unescaped(tidy(cell))


def unescaped(cell: str) -> str:
    """Remove the apostrophes that ``escaped`` adds."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell) if "'" in cell else cell
