// A table that sorts, and shows one page of its rows at a time, so that it stays quick however many there are.

const PAGE = 50; // rows
const collator = new Intl.Collator("en", { numeric: true });

/** Make an element. Strings among its children become text, and never markup. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/**
 * Add a table to `section`. A column has a `title`, `text(row)`, perhaps `cell(row)` to show in its place, and
 * `isNumber`. `pick(row)` is called when a row is chosen.
 */
function createTable(section, columns, pick) {
  let [given, rows, page, sorting, current] = [[], [], 0, null, null];
  const heads = columns.map((column) => {
    const button = column.title && element("button", { onclick: () => sortBy(column) }, column.title);
    return element("th", { className: column.isNumber ? "" : "words" }, button);
  });
  const body = element("tbody");
  const position = element("output");
  const back = element("button", { onclick: () => turnTo(page - 1) }, "Previous");
  const on = element("button", { onclick: () => turnTo(page + 1) }, "Next");
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...heads)), body);
  section.append(element("nav", {}, position, back, on), element("div", { className: "scroll" }, table));

  function sortBy(column) {
    sorting = { column, sign: sorting?.column === column ? -sorting.sign : 1 };
    for (const head of heads) head.ariaSort = null;
    heads[columns.indexOf(column)].ariaSort = sorting.sign > 0 ? "ascending" : "descending";
    show(given);
  }

  function compare(first, second) {
    const [a, b] = [first, second].map(sorting.column.text);
    if (!a || !b) return !a - !b; // empty cells come last either way
    return sorting.sign * (sorting.column.isNumber ? a - b : collator.compare(a, b));
  }

  function show(shown) {
    given = shown;
    rows = sorting ? [...given].sort(compare) : given;
    turnTo(0);
  }

  function turnTo(wanted) {
    page = wanted;
    const [start, stop] = [page * PAGE, Math.min((page + 1) * PAGE, rows.length)];
    const [first, last, all] = [start + 1, stop, rows.length].map((count) => count.toLocaleString("en"));
    position.value = rows.length ? `${first} to ${last} of ${all}` : "None passes the filters";
    [back.disabled, on.disabled] = [page === 0, stop === rows.length];
    back.hidden = on.hidden = rows.length <= PAGE;
    body.replaceChildren(...rows.slice(start, stop).map(line));
  }

  function line(row) {
    const cells = columns.map(({ text, cell = text, isNumber }) =>
      element("td", { className: isNumber ? "" : "words" }, cell(row)),
    );
    const onclick = () => getSelection().isCollapsed && pick(row); // text can be selected, to copy it
    const onkeydown = ({ key }) => key === "Enter" && pick(row);
    return element("tr", { tabIndex: 0, className: row === current ? "current" : "", onclick, onkeydown }, ...cells);
  }

  /** Mark a row, and turn to its page if it is in the table. */
  function mark(row) {
    current = row;
    turnTo(rows.includes(row) ? Math.floor(rows.indexOf(row) / PAGE) : page);
  }

  const neighbour = (row, step) => rows[rows.indexOf(row) + step];
  return { show, mark, neighbour };
}
