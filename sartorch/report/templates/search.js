// The report of a search: it joins the filters, the overview, the card of the chosen detection and the two tables.

const byId = (id) => document.getElementById(id);
const { kinds, scenes, found, unseen } = JSON.parse(byId("data").textContent);
const [filters, chooser, card] = ["filters", "scene", "card"].map(byId);
let scene = -1; // the one in the overview
let marked = []; // its rows that pass the filters
let chosen = null;

byId("scripted").hidden = false;
const paint = createPainter(
  kinds.map((kind) => ({ ...kind, isMissed: kind === kinds.at(-1) })), // the last is a ship that was not found
  reportPictures(() => viewer.redraw()),
);
const viewer = createViewer(byId("viewer"), {
  draw: (pen, toScreen) => paint(pen, toScreen, scenes[scene], marked, chosen?.scene === scene ? chosen : null),
  click: (x, y) => nearest(x, y) && choose(nearest(x, y)),
  point: (x, y) => nearest(x, y) && nameOf(nearest(x, y)),
});
for (const [id, list] of Object.entries({ found, unseen })) {
  const own = list.columns.flatMap(({ title, is_listed, is_number }, number) =>
    is_listed ? { title, isNumber: is_number, text: (row) => row.cells[number] } : [],
  );
  const leading = [
    { title: "", text: () => "", cell: pictureOf },
    { title: "Kind", text: (row) => kinds[row.kind].name, cell: badgeOf },
  ];
  list.table = createTable(byId(id), list === found ? [...leading, ...own] : own, (row) => {
    goTo(row);
    byId("overview").scrollIntoView();
  });
  for (const row of list.rows) Object.assign(row, { list, words: row.cells.join("\n").toLowerCase() });
}

function nameOf(row) {
  return row.ship_name ?? kinds[row.kind].name;
}

function badgeOf(row) {
  const { name, colour } = kinds[row.kind];
  return element("span", {}, element("i", { className: "dot", style: `background:${colour}` }), name);
}

/** Return a row's close-up, with its box on it, turned as the overview is. */
function pictureOf({ picture, square, box, kind, scene }) {
  if (!picture) return "";
  const [x, y, side] = square;
  const [left, top, right, bottom] = box;
  const inset = [top - y, x + side - right, y + side - bottom, left - x].map((gap) => `${(100 * gap) / side}%`);
  const frame = element("i", { style: `inset:${inset.join(" ")};color:${kinds[kind].colour}` });
  const [a, b, c, d] = scenes[scene].ground ?? [1, 0, 0, 1];
  const style = `transform:matrix(${[a, b, c, d]},0,0) scale(${1 / Math.max(Math.hypot(a, b), Math.hypot(c, d))})`;
  const turned = element("span", { style }, element("img", { src: picture, alt: "" }), frame);
  return element("span", { className: "close-up" }, turned);
}

function nearest(x, y) {
  return nearestRow(marked, viewer.toScreen(), x, y);
}

function applyFilters() {
  const { shortest, longest, lowest, status, words, here } = filters.elements;
  const wanted = new Set(new FormData(filters).getAll("kind").map(Number));
  const text = words.value.trim().toLowerCase();
  const [least, most, threshold] = [shortest, longest, lowest].map((field) => field.valueAsNumber);
  const fits = (row) => row.words.includes(text) && (!here.checked || row.scene === scene);
  const passes = (row) =>
    wanted.has(row.kind) &&
    !(row.length < least || row.length > most || row.score < threshold) && // an empty field is NaN, and passes all
    (!status.value || row.status === status.value);
  const [detections, ships] = [found.rows.filter(fits).filter(passes), unseen.rows.filter(fits)];
  found.table.show(detections);
  unseen.table.show(ships);
  marked = [...detections, ...ships].filter((row) => row.scene === scene);
  viewer.redraw();
}

function showScene(number) {
  if (number === scene) return;
  const [before, next] = [scenes[scene], scenes[number]];
  // The dates of one grid keep the view, so that they can be compared.
  const keepsView = Boolean(next.centre) && `${[before?.centre, before?.window]}` === `${[next.centre, next.window]}`;
  chooser.value = scene = number;
  const { time } = chooser.options[number].dataset;
  byId("facts").textContent = `${time && `${time} UTC. `}${next.facts}`;
  viewer.show(next.window, { ground: next.ground, isNorthUp: Boolean(next.centre), keepsView });
  applyFilters();
}

function goTo(row) {
  showScene(row.scene);
  const { x, y } = middleOf(row);
  viewer.lookAt(x, y, Math.max(200, 8 * sideOf(row), 40 * scenes[scene].shrunk_by));
  choose(row);
}

function choose(row) {
  chosen = row;
  for (const { table } of [found, unseen]) table.mark(row);
  const { columns, table } = row.list;
  const step = (title, by) =>
    element("button", { name: title, onclick: () => stepTo(table.neighbour(chosen, by), title) }, title);
  const facts = columns.flatMap(({ title }, number) =>
    row.cells[number] ? element("div", {}, element("dt", {}, title), element("dd", {}, row.cells[number])) : [],
  );
  card.replaceChildren(
    element("nav", {}, element("h3", {}, badgeOf(row)), step("Previous", -1), step("Next", 1)),
    element("div", { className: "pictures" }, pictureOf(row), otherDates(row)),
    element("dl", {}, ...facts),
  );
  viewer.redraw();
}

function stepTo(row, title) {
  if (!row) return;
  goTo(row);
  card.querySelector(`[name=${title}]`).focus({ preventScroll: true }); // the button has been made anew
}

/** Return a button for each other scene in which the same object was found. */
function otherDates(row) {
  const others = row.object_id ? found.rows.filter((each) => each.object_id === row.object_id && each !== row) : [];
  const buttons = others.sort((a, b) => a.scene - b.scene).map((other) => {
    const { text, dataset } = chooser.options[other.scene];
    const date = element("small", {}, dataset.time.slice(0, 10) || text);
    return element("button", { title: `The same object in ${text}`, onclick: () => goTo(other) }, pictureOf(other), date);
  });
  return element("div", { className: "dates" }, ...buttons);
}

document.addEventListener("input", ({ target }) => target.form === filters && applyFilters());
filters.onsubmit = (event) => event.preventDefault();
chooser.onchange = () => showScene(chooser.selectedIndex);
for (const link of document.querySelectorAll("[data-scene]")) link.onclick = () => showScene(Number(link.dataset.scene));
showScene(found.rows[0]?.scene ?? 0);
if (found.rows.length) choose(found.rows[0]);
else card.hidden = true;
