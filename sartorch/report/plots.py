"""Matplotlib figures in one style: plain axes, curves from a long table, and a grid of pictures."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

from sartorch.io.geo.frames import DataFrame

Size = tuple[float, float]  #: width and height in inches

_LONGEST_LEGEND = 12  # lines


def new_axes(size: Size = (7, 3.2), **settings: Any) -> Any:
    """Return the axes of a new figure, with these settings. Its margins are fixed, which halves the time to draw it."""
    from matplotlib.figure import Figure

    width, height = size
    margins = {"left": 0.95 / width, "right": 1 - 0.2 / width, "bottom": 0.55 / height, "top": 1 - 0.15 / height}
    return Figure(size).subplots(subplot_kw=settings, gridspec_kw=margins)


def new_panels(size: Size, rows: int = 1, columns: int = 1, **sharing: Any) -> Any:
    """Return a new figure whose margins fit what is drawn. Its ``axes`` are a grid of panels, row after row."""
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    figure.subplots(rows, columns, **sharing)
    return figure


def png_of(figure: Any) -> bytes:
    """Draw a figure as a PNG. No text is read as mathematics, since the names of classes and files are the user's."""
    from matplotlib import rc_context, ticker
    from matplotlib.legend import Legend
    from matplotlib.text import Text

    for axes in figure.axes:
        for side in {"top", "right"} & set(axes.spines):
            axes.spines[side].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":  # its own labels are mathematics, which is also slow to typeset
                axis.set_major_formatter("{x:g}")
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
                axis.set_minor_locator(ticker.NullLocator())
    png = io.BytesIO()
    with rc_context({"text.parse_math": False}):
        for text in figure.findobj(Text):
            text.set_parse_math(False)
        for legend in figure.findobj(Legend):
            legend.set_frame_on(False)
        figure.savefig(png, format="png", dpi=100)
    return png.getvalue()


def curves(
    table: DataFrame,
    x: str,
    y: str,
    line: str,
    panel: str | None = None,
    *,
    spread: str | None = None,
    size: Size = (9, 4),
    sharey: bool | str = "row",
    **settings: Any,
) -> Any:
    """Return a figure of one column of a long table against another.

    Args:
        table: A row for each point.
        x: The column along the horizontal axis. Names have no order, so no line joins their points.
        y: The column along the vertical axis.
        line: Each of this column's values has a line, in the colours ``C0``, ``C1`` and so on.
        panel: Each of this column's values has a panel. Two stand side by side.
        spread: The column of the error bars' half lengths.
        size: The figure's size.
        sharey: Which panels share their vertical axis, as for Matplotlib's ``subplots``.
        **settings: Of each panel, such as ``xlabel``.
    """
    panels = dict(list(table.groupby(panel, sort=False))) if panel else {"": table}
    figure = new_panels(size, math.ceil(len(panels) / 2), min(2, len(panels)), sharey=sharey)
    style = {"linestyle": "-" if table[x].dtype.kind in "if" else "none", "linewidth": 1, "markersize": 4, "capsize": 2}
    for axes, (title, rows) in zip(figure.axes, panels.items(), strict=False):
        for number, (name, own) in enumerate(rows.groupby(line, sort=False)):
            axes.errorbar(own[x], own[y], spread and own[spread], marker="os^vD"[number % 5], label=name, **style)
        axes.set(**{"title": title, "xlabel": x, "ylabel": y} | settings)
        if table[x].dtype.kind == "i" and "xticks" not in settings:
            axes.locator_params(axis="x", integer=True)
    return figure


def add_legend(figure: Any, columns: int = 5) -> Any:
    """Put the legend of a figure's first panel under them all, unless it is too long, and return the figure."""
    handles, names = figure.axes[0].get_legend_handles_labels()
    if 0 < len(names) <= _LONGEST_LEGEND:
        figure.legend(handles, names, loc="outside lower center", ncols=columns)
    return figure


def picture_grid(rows: Mapping[str, Sequence[tuple[str, Any]]], size: Size) -> Any:
    """Return a figure with a named row of pictures for each entry. A picture has a title, and its own grey scale."""
    from matplotlib.figure import Figure

    columns = max(map(len, rows.values()))
    figure = Figure(size, layout="constrained")
    for row, (name, pictures) in enumerate(rows.items()):
        for column, (title, picture) in enumerate(pictures):
            axes = figure.add_subplot(len(rows), columns, row * columns + column + 1, xticks=[], yticks=[])
            axes.imshow(picture, cmap="gray")
            axes.set_title(title, fontsize=9)
            axes.set_ylabel("" if column else name, fontsize=9)
    return figure
