"""The controls by which the reader of a search's page picks the detections that it shows."""

from collections.abc import Mapping
from html import escape

FILTER_STYLE = """
body { max-width: 88rem } [hidden] { display: none !important }
.filters { position: sticky; top: 0; z-index: 2; display: flex; flex-wrap: wrap; gap: .3rem 1.1rem; align-items: center;
  padding: .5rem 0; background: white; border-bottom: 1px solid #d5dae1 }
.filters input[type=number] { width: 4.5rem } .filters output { margin-left: auto }
.filters i { display: inline-block; width: .6em; height: .6em; border: 3px solid; border-radius: 50%; background: #222 }
:target { scroll-margin: 40vh }
"""
FILTERING = """
const filters = document.querySelector(".filters");
const filter = () => {
  const { kind, shortest, longest, lowest } = filters.elements;
  const kinds = [kind].flatMap((each) => (each.length ? [...each] : each)).filter((box) => box.checked);
  const rows = document.querySelectorAll("tr[data-kind]");
  let shown = 0;
  for (const row of rows) {
    const { kind, length, score, mark } = row.dataset;
    // An empty field is NaN, and leaves nothing out.
    const isOut = length < shortest.valueAsNumber || length > longest.valueAsNumber || score < lowest.valueAsNumber;
    row.hidden = document.getElementById(mark).hidden = isOut || !kinds.some((box) => box.value === kind);
    shown += !row.hidden;
  }
  filters.querySelector("output").value = `${shown} of ${rows.length} shown`;
};
filters.addEventListener("input", filter);
filters.addEventListener("submit", (event) => event.preventDefault());
filter();
"""


def filter_form(kinds: Mapping[str, tuple[str, int]], unit: str) -> str:
    """A box to tick for each kind, given its colour and its count; and fields for the length and the score.

    They act on the rows with ``data-kind``, ``data-length`` and ``data-score``, and on each one's ``data-mark``.
    """
    boxes = "".join(
        f'<label><input type="checkbox" name="kind" value="{escape(kind)}" checked> '
        f'<i style="color:{colour}"></i> {escape(kind)} ({count:,})</label>'
        for kind, (colour, count) in kinds.items()
    )
    shortest, longest, lowest = (
        f'<input type="number" step="any" name="{name}" aria-label="{name}">'
        for name in ("shortest", "longest", "lowest")
    )
    fields = f"<span>length {shortest} to {longest} {unit}</span><span>score from {lowest}</span>"
    return f'<form class="filters" autocomplete="off">{boxes}{fields}<output></output></form>'
