"""Building an HTML page in which every name stays text."""

import base64
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any, NamedTuple

from sartorch.report.filters import FILTER_STYLE, FILTERING, filter_form

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d5dae1 }
.lead { font-size: 1.25rem; margin-top: .2rem }
.note { background: #fff4d6; border-left: 4px solid #d99a00; padding: .4rem .8rem; overflow-wrap: anywhere }
.scroll, pre { overflow-x: auto } pre { font-size: 13px }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .65rem; text-align: right; border-bottom: 1px solid #e6e9ee }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } .gallery { display: flex; flex-wrap: wrap; gap: .8rem; margin-top: .8rem }
figure { margin: 0; font-size: 12px; overflow-wrap: anywhere; white-space: pre-line } figure img { width: 100% }
h2 { overflow-wrap: anywhere } td img { display: block; max-width: none } tr:has(:target) { background: #fff4d6 }
th button { all: unset; cursor: pointer } th button:focus-visible { outline: 2px solid }
[aria-sort=ascending] button::after { content: " ▲" } [aria-sort=descending] button::after { content: " ▼" }
.marked { position: relative; width: fit-content; line-height: 0; margin: .8rem 0 }
.marked a { position: absolute; width: 14px; height: 14px; margin: -9px; border: 2px solid; border-radius: 50% }
.marked a:target { z-index: 1; box-shadow: 0 0 0 3px black, 0 0 0 7px white }
"""
_NO_CONNECTIONS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_SORTING = """
document.addEventListener("click", ({ target }) => {
  const head = target.closest("th:has(button)");
  if (!head) return;
  const sign = head.ariaSort === "ascending" ? -1 : 1;
  for (const other of head.parentNode.cells) other.ariaSort = null;
  head.ariaSort = sign > 0 ? "ascending" : "descending";
  const [, ...rows] = head.closest("table").rows;
  const text = (row) => row.cells[head.cellIndex].textContent;
  rows.sort((a, b) => sign * (text(a) - text(b) || text(a).localeCompare(text(b))));
  for (const row of rows) row.parentNode.append(row);
});
"""


class Shaded(NamedTuple):
    """A table's cell with a background."""

    value: Any
    colour: str  #: in CSS


class Thumbnail(NamedTuple):
    """A table's cell with a picture. It links to the ``Mark`` with the same anchor, and that to it."""

    address: str  #: from ``data_uri``
    anchor: str
    colour: str  #: of its frame, in CSS


class Mark(NamedTuple):
    """A ring on a picture, which links to a ``Thumbnail``."""

    across: float  #: as a share of the picture's width
    down: float
    colour: str  #: in CSS
    anchor: str
    title: str


class Page:
    """A self-contained page, filled from top to bottom."""

    def __init__(self, title: str, lead: str) -> None:
        self.title = title
        self.sorts = False
        self.filters = False
        self.parts = [f'<h1>{escape(title)}</h1><p class="lead">{escape(lead)}</p>']

    def section(self, title: str, text: str = "") -> None:
        """A heading, and a line that says how to read what follows."""
        heading = f"<h2>{escape(title)}</h2>"
        paragraph = f"<p>{escape(text)}</p>" if text else ""
        self.parts.append(heading + paragraph)

    def note(self, text: str) -> None:
        """Something that the reader must know before trusting the figures."""
        self.parts.append(f'<p class="note">{escape(text)}</p>')

    def code(self, text: str) -> None:
        """Preformatted text."""
        self.parts.append(f"<pre>{escape(text)}</pre>")

    def filter_bar(self, kinds: Mapping[str, tuple[str, int]], unit: str) -> None:
        """Controls that stay in view: see ``filter_form``."""
        self.filters = True
        self.parts.append(filter_form(kinds, unit))

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        sortable: bool = False,
        data: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        """A table, whose cells are any values, or ``Shaded`` or ``Thumbnail``. A ``sortable`` one obeys clicks.

        ``data`` has what the filters know of each row.
        """
        self.sorts |= sortable
        titles = [f"<button>{escape(name)}</button>" if sortable and name else escape(name) for name in header]
        head = "".join(f"<th>{title}</th>" for title in titles)
        attributes = ("".join(f' data-{key}="{escape(str(value))}"' for key, value in own.items()) for own in data)
        body = "".join(f"<tr{next(attributes, '')}>{''.join(map(_cell, row))}</tr>" for row in rows)
        self.parts.append(f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>')

    def gallery(self, pictures: Iterable[tuple[Any, str]], width: int = 150) -> None:
        """Pillow images, each with a caption."""
        figures = "".join(
            f'<figure style="width:{width}px">{_image(data_uri(picture))}'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
            for picture, caption in pictures
        )
        self.parts.append(f'<div class="gallery">{figures}</div>')

    def marked_picture(self, address: str, marks: Iterable[Mark]) -> None:
        """A picture from ``data_uri``."""
        rings = "".join(
            f'<a id="{escape(mark.anchor)}-mark" href="#{escape(mark.anchor)}" title="{escape(mark.title)}" '
            f'style="left:{mark.across:.3%};top:{mark.down:.3%};color:{mark.colour}"></a>'
            for mark in marks
        )
        self.parts.append(f'<div class="marked">{_image(address)}{rings}</div>')

    @contextmanager
    def plot(self, alt: str, size: tuple[float, float] = (7, 3.2)) -> Iterator[Any]:
        """Matplotlib axes; what is drawn on them goes into the page."""
        import matplotlib
        from matplotlib.figure import Figure

        with matplotlib.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
            figure = Figure(figsize=size, layout="constrained")
            yield figure.subplots()
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=100)
        self.parts.append(_image(_data_uri(buffer.getvalue(), "png"), alt))

    def html(self) -> bytes:
        """The finished page."""
        head = (
            f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_NO_CONNECTIONS}">'
            f"<title>{escape(self.title)}</title><style>{_STYLE}{FILTER_STYLE * self.filters}</style>"
        )
        script = _SORTING * self.sorts + FILTERING * self.filters
        body = "\n".join(self.parts + [f"<script>{script}</script>"] * bool(script))
        page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        return page.encode("utf-8", "replace")


def plain_label(text: str) -> str:
    """A name that Matplotlib draws as it is, not as mathematics."""
    return text.replace("$", r"\$")


def _cell(cell: Any) -> str:
    if isinstance(cell, Shaded):
        return f'<td style="background:{cell.colour}">{escape(str(cell.value))}</td>'
    if isinstance(cell, Thumbnail):
        link = f'<a href="#{escape(cell.anchor)}-mark" title="Show it in the overview">{_image(cell.address)}</a>'
        return f'<td id="{escape(cell.anchor)}" style="border-left:6px solid {cell.colour}">{link}</td>'
    return f"<td>{escape(str(cell))}</td>"


def data_uri(picture: Any, kind: str | None = None) -> str:
    """A Pillow image as a ``data:`` URI, in this format or in one that suits its size."""
    kind = kind or ("jpeg" if picture.width > 256 else "png")  # JPEG keeps the page small
    buffer = io.BytesIO()
    picture.save(buffer, kind, quality=85)
    return _data_uri(buffer.getvalue(), kind)


def _data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _image(address: str, alt: str = "") -> str:
    return f'<img alt="{escape(alt)}" src="{escape(address)}">'
