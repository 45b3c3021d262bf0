"""Building an HTML page in which every name stays text."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

from torch import Tensor

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d5dae1 }
.lead { font-size: 1.25rem; margin-top: .2rem }
.note { background: #fff4d6; border-left: 4px solid #d99a00; padding: .4rem .8rem; overflow-wrap: anywhere }
.scroll, pre { overflow-x: auto } pre { font-size: 13px }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .65rem; text-align: right; border-bottom: 1px solid #e6e9ee }
th:first-child, td:first-child { text-align: left }
img { max-width: 100% } .gallery { display: flex; flex-wrap: wrap; gap: .8rem }
figure { margin: 0; font-size: 12px; overflow-wrap: anywhere; white-space: pre-line } figure img { width: 100% }
"""


def _embedded(picture: Any, alt: str) -> str:
    """An ``img`` for a Pillow image or PNG bytes."""
    kind = "png"
    if not isinstance(picture, bytes):
        buffer, kind = io.BytesIO(), "jpeg" if picture.width > 256 else "png"
        picture.save(buffer, kind, quality=85)
        picture = buffer.getvalue()
    return f'<img alt="{escape(alt)}" src="data:image/{kind};base64,{base64.b64encode(picture).decode()}">'


class Page:
    """A self-contained page, filled from top to bottom."""

    def __init__(self, title: str, lead: str) -> None:
        self.title = title
        self.parts = [f'<h1>{escape(title)}</h1><p class="lead">{escape(lead)}</p>']

    def section(self, title: str, text: str = "") -> None:
        """A heading, and a line that says how to read what follows."""
        self.parts.append(f"<h2>{escape(title)}</h2>" + (f"<p>{escape(text)}</p>" if text else ""))

    def note(self, text: str) -> None:
        """Something that the reader must know before trusting the figures."""
        self.parts.append(f'<p class="note">{escape(text)}</p>')

    def code(self, text: str) -> None:
        """Preformatted text."""
        self.parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """A table. A cell is a value, or a pair of a value and a background colour."""

        def cell(value: Any) -> str:
            text, colour = value if isinstance(value, tuple) else (value, None)
            return f"""<td{f' style="background:{colour}"' if colour else ""}>{escape(str(text))}</td>"""

        head = "".join(f"<th>{escape(name)}</th>" for name in header)
        body = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
        self.parts.append(f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>')

    def gallery(self, pictures: Iterable[tuple[Any, str]], width: int = 150) -> None:
        """Pillow images, each with a caption."""
        figures = "".join(
            f'<figure style="width:{width}px">{_embedded(picture, "")}'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
            for picture, caption in pictures
        )
        self.parts.append(f'<div class="gallery">{figures}</div>')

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
        self.parts.append(_embedded(buffer.getvalue(), alt))

    def html(self) -> bytes:
        """The finished page."""
        head = f'<meta charset="utf-8"><title>{escape(self.title)}</title><style>{_STYLE}</style>'
        page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(self.parts)
        return f"{page}\n</body></html>\n".encode("utf-8", "replace")


def plain_label(text: str) -> str:
    """A name that Matplotlib draws as it is, not as mathematics."""
    return text.replace("$", r"\$")


def grey_picture(amplitude: Tensor) -> Any:
    """An image as people like to see it: white at six times the median, or at the peak if that is lower."""
    from PIL import Image

    pixels = amplitude.float().nan_to_num(0).cpu()
    lit = pixels[pixels > 0]
    white = min(6 * float(lit.median()), float(lit.max())) if len(lit) else 1.0
    return Image.fromarray((255 * (pixels / white).clamp(0, 1)).byte().numpy())
