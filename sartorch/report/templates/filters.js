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
