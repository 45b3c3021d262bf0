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
