// Building elements. Text goes in as text and never as HTML, since the names of classes and files are the user's.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

export const kbd = (text) => element("kbd", {}, text);
export const number = (value) => value.toLocaleString("en");
export const percent = (share) =>
  `${share > 0 && share < 0.0995 ? (100 * share).toFixed(1) : Math.round(100 * share)}%`;

const COLOURS = [
  "#5aa9ff",
  "#ffa24d",
  "#5fd68a",
  "#ff7088",
  "#b895ff",
  "#f2dc5d",
  "#4fd9dc",
  "#ff94dc",
  "#b5d95a",
  "#cfa583",
];

/** Return the colour of the class in a slot. After the first ten, hues are a golden angle apart. */
export function colour(slot) {
  if (slot === undefined) return "#6b7890";
  return COLOURS[slot] ?? `hsl(${(slot * 137.5) % 360} 65% ${slot % 2 ? 80 : 62}%)`;
}

export function coloured(target, slot) {
  target.style.setProperty("--colour", colour(slot));
  return target;
}

const drawn = new WeakMap();

/** Fill a container with `build()`, unless it shows this `content` already: a click must not lose its button. */
export function fill(container, content, build) {
  const key = JSON.stringify(content);
  if (drawn.get(container) === key) return;
  drawn.set(container, key);
  container.replaceChildren(...build().filter(Boolean));
}
