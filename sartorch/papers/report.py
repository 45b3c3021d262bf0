"""The report of a reproduced paper: its claims, and its tables and figures, each with a CSV and a picture."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from sartorch.experiment.outcome import REPORT
from sartorch.io.tables import format_frame
from sartorch.report.page import Page, encoded
from sartorch.report.pictures import table_picture
from sartorch.report.plots import png_of

VERDICTS = {True: "holds", False: "does not hold", None: "undecided"}


class Claim(NamedTuple):
    """Something that the paper asserts, and whether this data bears it out."""

    claim: str
    holds: bool | None  #: None if the difference is within chance, or the data cannot tell
    evidence: str  #: the measured figures that decide it


@dataclass
class Reproduction:
    """A paper's results on some data, as ``reproduce`` returns them.

    Attributes:
        title: The paper's authors and subject.
        claims: Each of the paper's claims, whether it ``holds`` on this data, and the ``evidence``.
        tables: The numbers of each table and figure, by its name, which starts with ``table_`` or ``figure_``.
        pictures: A PNG of each, by the same name.
        notes: What a reader must know before trusting the figures.
    """

    title: str
    claims: list[Claim] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False)
    pictures: dict[str, bytes] = field(default_factory=dict, repr=False)
    notes: list[str] = field(default_factory=list)
    _sections: dict[str, tuple[str, str, list[list[str]]]] = field(default_factory=dict, repr=False)

    def claim(self, claim: str, holds: bool | None, evidence: str) -> None:
        """Add one of the paper's claims, with the verdict that the measurements give."""
        self.claims.append(Claim(claim, None if holds is None else bool(holds), evidence))

    def table(self, name: str, title: str, text: str, table: pd.DataFrame, digits: int = 1) -> None:
        """Add a table, whose index is left out. ``text`` says how to read it, and floats show ``digits`` decimals."""
        rows = table.astype(object).where(table.notna(), "–").to_numpy().tolist()
        cells = [[f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
        cells.insert(0, list(map(str, table.columns)))
        self.tables[name], self.pictures[name] = table, encoded(table_picture(title, cells))
        self._sections[name] = title, text, cells

    def figure(self, name: str, title: str, text: str, table: pd.DataFrame, figure: Any) -> None:
        """Add a Matplotlib figure. ``text`` says how to read it, and ``table`` holds the numbers in it."""
        self.tables[name], self.pictures[name] = table, png_of(figure)
        self._sections[name] = title, text, []

    def files(self, lead: str) -> dict[str, bytes]:
        """Return the files of the report's folder by name, with the page first. ``lead`` says what the data was."""
        page = Page("paper.html", title=self.title, lead=lead, report=self, sections=self._sections, verdicts=VERDICTS)
        tables = {"claims": pd.DataFrame(self.claims)} | self.tables
        files = {REPORT: page.html()} | {f"{name}.csv": format_frame(table) for name, table in tables.items()}
        return files | {f"{name}.png": png for name, png in self.pictures.items()}
