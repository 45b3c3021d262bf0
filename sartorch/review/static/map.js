// The map of all chips, in which alike ones lie close. The points are written straight into pixels, which keeps
// a hundred thousand of them quick.

import { colour, element } from "./dom.js";
import { createOverview, followPlaces } from "./overview.js";
import { createViewer } from "./viewer.js";

const MARGIN = 12; // pixels around the points
const REACH = 14; // pixels from the pointer within which a point is meant
const FINENESS = 8; // of the viewer's pixels in one of the screen's, at first; it zooms no further than those allow

export function createMap({ picture, open, tag }) {
  const frame = element("div", { className: "map chips" });
  const hint = element("p", { className: "hint" }, "Laying out the map…");
  const { isLarge, resize, keys } = createOverview("Map", [frame, hint], () => (preview.hidden = true));
  const viewer = createViewer(frame, { draw, click, point: hover });
  const canvas = Object.assign(frame.querySelector("canvas"), { ariaLabel: "A map of all chips, coloured by class" });
  canvas.removeAttribute("tabindex"); // the keys go on answering
  const ring = element("i", { hidden: true });
  const preview = element("div", { className: "tile", hidden: true });
  frame.append(ring, preview);

  let places = new Float32Array(); // x and y of each chip, from 0 to 1
  let marks = new Int16Array(); // as Session.marks on the server has them
  let state, pointed, hovered;
  let [width, height, zoom, left, top] = [0, 0, 1, 0, 0]; // as last drawn

  const xOf = (id) => left + zoom * (MARGIN + places[2 * id] * (width - 2 * MARGIN));
  const yOf = (id) => top + zoom * (MARGIN + places[2 * id + 1] * (height - 2 * MARGIN));

  function draw(pen, { a, e, f }) {
    [zoom, left, top] = [a * FINENESS, e, f];
    const [ratio, columns, rows] = [devicePixelRatio, canvas.width, canvas.height];
    const image = pen.createImageData(columns, rows);
    const pixels = new Uint32Array(image.data.buffer);
    const count = places.length / 2;
    const side = Math.round(ratio * Math.min(5, Math.max(1, 0.4 * zoom * Math.sqrt((width * height) / count))));
    const inks = new Map();
    const labelled = [];
    for (let id = 0; id < count; id++) {
      const [x, y] = [Math.round(ratio * xOf(id) - side / 2), Math.round(ratio * yOf(id) - side / 2)];
      if (x < 0 || y < 0 || x + side > columns || y + side > rows) continue;
      const mark = marks[id] ?? 0;
      if (mark > 0) labelled.push(id);
      if (!inks.has(mark)) inks.set(mark, ink(colour(mark ? Math.abs(mark) - 1 : undefined), mark > 0 ? 255 : 150));
      const value = inks.get(mark);
      for (let row = y; row < y + side; row++) {
        for (let column = x; column < x + side; column++) pixels[row * columns + column] = value;
      }
    }
    pen.putImageData(image, 0, 0);
    pen.strokeStyle = "#0b0e13";
    // Labelled chips stand out as discs, while they are so few that the discs do not hide the map.
    for (const id of labelled.length < (width * height) / 150 ? labelled : []) {
      pen.fillStyle = colour(marks[id] - 1);
      pen.beginPath();
      pen.arc(xOf(id), yOf(id), isLarge() ? 6 : 3.5, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
    }
    preview.hidden = true;
    point(pointed);
  }

  function point(id) {
    pointed = id;
    ring.hidden = id === undefined || !places.length;
    if (!ring.hidden) Object.assign(ring.style, { left: `${xOf(id)}px`, top: `${yOf(id)}px` });
  }

  function nearest(x, y) {
    let [best, least] = [undefined, REACH ** 2];
    for (let id = 0; id < places.length / 2; id++) {
      const squared = (xOf(id) - x) ** 2 + (yOf(id) - y) ** 2;
      if (squared < least) [best, least] = [id, squared];
    }
    return best;
  }

  function click(x, y) {
    const id = nearest(x, y);
    if (id === undefined) return;
    resize(false);
    open(id);
  }

  function hover(x, y) {
    const id = nearest(x, y);
    preview.hidden = id === undefined;
    if (preview.hidden) return;
    if (id !== hovered) {
      const name = state.classes.find(({ slot }) => slot === Math.abs(marks[id]) - 1)?.name;
      preview.replaceChildren(picture(id), tag(name, marks[id] < 0 ? "likelier" : "") ?? "");
    }
    hovered = id;
    const side = preview.offsetWidth;
    preview.style.left = `${x + (x > width / 2 ? -side - REACH : REACH)}px`;
    preview.style.top = `${Math.min(height - side, Math.max(0, y - side / 2))}px`;
  }

  canvas.onpointerleave = () => (preview.hidden = true);
  new ResizeObserver(([{ contentRect }]) => {
    ({ width, height } = contentRect); // the map is stretched to fill its frame
    viewer.show([0, 0, FINENESS * width, FINENESS * height]);
  }).observe(canvas);

  const update = followPlaces(2, hint, (latest) => {
    ({ state, places, marks } = latest);
    hovered = undefined;
    hint.textContent = "Discs are labelled, and dots suggested.";
    viewer.redraw();
  });

  return { update, point, keys, isLarge };
}

/** Return a CSS colour as the four bytes of a pixel. */
function ink(css, opacity) {
  const pen = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  pen.fillStyle = css;
  pen.fillRect(0, 0, 1, 1);
  const { data } = pen.getImageData(0, 0, 1, 1);
  data[3] = opacity;
  return new Uint32Array(data.buffer)[0];
}
