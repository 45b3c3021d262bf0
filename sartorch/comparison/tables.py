"""A comparison's result, and its tables as text, CSV, Markdown and LaTeX."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from sartorch.comparison.inference import CONFIDENCE
from sartorch.io.tables import format_frame, rounded

_TITLES = {"pd": "Pd", "pf": "Pf", "f1": "F1", "named_f1": "named F1"}
_IN_PERCENT = ("accuracy", "pd", "pf")
_INTERVAL = f"[{CONFIDENCE:.0%} CI]"
_FIT_WIDTH = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[*`"},  # after a row's end, the first two would be read as its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}

Table = list[list[str]]  #: the header, and then the rows


class Comparison(NamedTuple):
    """The result of ``compare``. Figures are shares from 0 to 1, and intervals are of 95%.

    Attributes:
        runs: A ``DataFrame`` with a row for each method and figure: ``run``, ``figure``, ``value``, ``low``, ``high``,
            ``given_more``, ``seeds``, ``repeats``, ``n_train``, ``n_test``, ``data`` and ``folders``.
        pairs: A ``DataFrame`` with a row for each pair and figure: ``run``, ``against``, ``figure``, the difference as
            ``value``, ``low``, ``high``, ``p``, ``p_holm`` and ``test``.
        notes: What a reader must know about the tables.
    """

    runs: pd.DataFrame
    pairs: pd.DataFrame
    notes: list[str]


def text_tables(comparison: Comparison) -> list[Table]:
    """Return the table of the methods and, if there are several, that of their pairs."""
    runs, pairs, _ = comparison
    figures = list(runs["figure"].unique())
    counts = [name for name in ("seeds", "repeats") if (runs[name] > 1).any()]
    about = [*counts, "n_test", *(["given_more"] if runs["given_more"].any() else [])]
    titles = [name.replace("n_test", "tested on").replace("given_more", "given more") for name in about]
    methods = [["run", *(f"{_title(figure)} {_INTERVAL}" for figure in figures), *titles]]
    for name, rows in runs.groupby("run", sort=False):
        cells = {row["figure"]: _estimate(row) for row in rows.to_dict("records")}
        methods.append([str(name), *(cells.get(each, "") for each in figures), *map(str, rows[about].iloc[0])])
    differences = [["run", "against", "figure", f"difference {_INTERVAL}", "p", "p (Holm)", "test"]]
    for row in pairs.to_dict("records"):
        chances = _p_value(row["p"]), _p_value(row["p_holm"])
        differences.append(
            [row["run"], row["against"], _title(row["figure"]), _estimate(row, "+"), *chances, row["test"]]
        )
    return [[list(map(_one_line, row)) for row in table] for table in (methods, differences) if len(table) > 1]


def _title(figure: str) -> str:
    return _TITLES.get(figure, figure) + (" (%)" if figure in _IN_PERCENT else "")


def _estimate(row: dict[Any, Any], sign: str = "") -> str:
    factor, digits = (100, 2) if row["figure"] in _IN_PERCENT else (1, 3)
    value, low, high = (f"{factor * row[key]:{sign}z.{digits}f}" for key in ("value", "low", "high"))
    return value if math.isnan(row["low"]) else f"{value} [{low}, {high}]"


def _p_value(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _one_line(text: str) -> str:
    return "".join(mark if mark.isprintable() else " " for mark in text)


def as_csv(comparison: Comparison) -> bytes:
    """Serialise both frames as one table, in which the rows of pairs have ``against``."""
    columns = list(dict.fromkeys([*comparison.pairs.columns, *comparison.runs.columns]))
    table = pd.DataFrame(comparison.runs.to_dict("records") + comparison.pairs.to_dict("records"), dtype=object)
    table = table.reindex(columns=columns)
    numbers = ["value", "low", "high", "p", "p_holm"]
    table[numbers] = table[numbers].map(rounded)
    return format_frame(table)


def as_markdown(comparison: Comparison) -> bytes:
    """Serialise the tables and the notes as GitHub's Markdown."""
    blocks = []
    for header, *rows in text_tables(comparison):
        lines = [" | ".join(map(_for_markdown, row)) for row in (header, ["---"] * len(header), *rows)]
        blocks.append("\n".join(f"| {line} |" for line in lines))
    return _joined([*blocks, *(_for_markdown(_one_line(note)) for note in comparison.notes)])


def _for_markdown(text: str) -> str:
    """Escape what could be markup. An underscore within a word is none, nor is a bracket that starts no link."""
    return re.sub(r"[\\`*|<>&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[:]|\[(?=[\[^])", r"\\\g<0>", text)


def as_latex(comparison: Comparison) -> bytes:
    """Serialise the tables, with the notes as a paragraph, to go inside a ``table``. Too wide a one is shrunk."""
    blocks = []
    for table in text_tables(comparison):
        header, *rows = (" & ".join(map(_for_latex, row)) + r" \\" for row in table)
        begin = rf"{_FIT_WIDTH}{{\begin{{tabular}}{{{'l' * len(table[0])}}}"
        blocks.append("\n".join([begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}}"]))
    blocks.append(rf"{{\footnotesize {_for_latex(_one_line(' '.join(comparison.notes)))}\par}}")
    return _joined(["% Needs \\usepackage{booktabs,graphicx}.\n" + "\n\n\\medskip\n".join(blocks)])


def _for_latex(text: str) -> str:
    """Escape the special characters, keep dashes from joining, and give negative numbers a minus sign."""
    escaped = re.sub("-(?=-)", "-{}", text.translate(str.maketrans(_LATEX)))
    return re.sub(r"(^| |\{\[\})-(?=\d)", r"\1$-$", escaped)


def _joined(blocks: list[str]) -> bytes:
    return ("\n\n".join(blocks) + "\n").encode()


WRITERS: dict[str, Callable[[Comparison], bytes]] = {".csv": as_csv, ".md": as_markdown, ".tex": as_latex}
