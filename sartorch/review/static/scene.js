// The scene of the detection that is asked about, with all its detections. Enlarged, it takes marks of missed targets.

import { colour, element, number } from "./dom.js";
import { createPainter, middleOf, nearestRow, sideOf } from "./marks.js";
import { createOverview, followPlaces } from "./overview.js";
import { call } from "./server.js";
import { createTiles } from "./tiles.js";
import { createViewer } from "./viewer.js";

const WIDTH = 6; // numbers for each item: its scene, its box, and 1 if it is a mark
const UNANSWERED = "#e7ebf2";
const LEAST_SPAN = 800; // pixels of the scene around a detection, when the panel is enlarged
const LEAST_MAGNIFICATION = 0.5; // at which a click is exact enough for a mark
const HINTS = {
  small: "White rings have no verdict yet. Enlarge it to mark a missed target.",
  large: "Drag to move, and turn the wheel to zoom. A click opens a detection. A right click marks a missed target.",
  marking: "Click a missed target to mark it, and a mark to take it away. Z undoes.",
};

export function createScene({ scenes: names, tile, target, source, open, session }) {
  const frame = element("div", { className: "map" });
  const chooser = element("select", { ariaLabel: "Scene" }, ...names.map((name) => element("option", {}, name)));
  const marker = element("button", { ariaPressed: false, onclick: () => setMarking(!isMarking) }, "Mark missed targets");
  const hint = element("p", { className: "hint" }, HINTS.small);
  const controls = element("div", { className: "controls" }, chooser, marker);
  const { isLarge, resize, keys } = createOverview("Scene", [controls, frame, hint], onResize);

  const tiles = createTiles(source, tile, () => viewer.redraw());
  const scenes = new Map(); // what the server says of each, as a promise
  let paint = createPainter([], tiles);
  let rows = []; // of all the scenes, by their item
  let scene, wantedScene, pointed, followed, palette;
  let isMarking = false;

  const inScene = () => rows.filter((row) => row.scene === scene?.number && (row.label || !row.isMark));
  const nearest = (x, y) => scene && nearestRow(inScene(), viewer.toScreen(), x, y);
  const viewer = createViewer(frame, {
    draw: (pen, toScreen) => paint(pen, toScreen, scene, inScene(), inScene().find(({ id }) => id === pointed)),
    point: (x, y) => nearest(x, y) && (nearest(x, y).label ?? "No verdict yet"),
    click(x, y, { detail: clicks }) {
      const row = nearest(x, y);
      if (isMarking) return clicks <= 1 && mark(x, y);
      if (!row) return;
      resize(false);
      open(row.id);
    },
  });
  const canvas = frame.querySelector("canvas");
  canvas.oncontextmenu = (event) => {
    event.preventDefault();
    if (isLarge()) mark(event.offsetX, event.offsetY);
  };
  chooser.onchange = () => {
    canvas.focus(); // or the keys would go on choosing scenes
    if (!isLarge()) canvas.blur();
    showScene(chooser.selectedIndex);
  };

  function setMarking(on) {
    isMarking = marker.ariaPressed = on;
    frame.classList.toggle("marking", on);
    if (on && !isLarge()) resize(true);
    hint.textContent = HINTS[isMarking ? "marking" : isLarge() ? "large" : "small"];
  }

  function onResize(large) {
    setMarking(large && isMarking);
    if (large) canvas.focus(); // so that the arrows move the scene, and do not skip
    else canvas.blur();
    const row = rows[pointed];
    if (!scene) return;
    if (!large) return showScene(row?.scene ?? scene.number);
    if (row?.scene !== scene.number) return;
    // The viewer learns of its new size after the next frame.
    const { x, y } = middleOf(row);
    const look = () => viewer.lookAt(x, y, Math.max(LEAST_SPAN, 12 * sideOf(row)));
    requestAnimationFrame(() => requestAnimationFrame(look));
  }

  async function showScene(wanted) {
    if (wanted < 0) return;
    chooser.selectedIndex = wantedScene = wanted;
    if (!scenes.has(wanted)) scenes.set(wanted, call("scene", { scene: wanted }));
    try {
      const told = await scenes.get(wanted);
      if (wanted !== wantedScene) return;
      scene = { ...told, number: wanted };
      viewer.show([0, 0, scene.shape[1], scene.shape[0]], { ground: scene.ground });
    } catch (error) {
      scenes.delete(wanted);
      hint.textContent = error.message;
    }
  }

  /** Mark a missed target at a place on the screen, or take away the mark that is there. */
  async function mark(x, y) {
    if (!scene || session.problem) return;
    const toScreen = viewer.toScreen();
    const pixel = toScreen.inverse().transformPoint({ x, y });
    if (Math.max(toScreen.a, toScreen.d) < LEAST_MAGNIFICATION) return viewer.lookAt(pixel.x, pixel.y, LEAST_SPAN / 2);
    const [height, width] = scene.shape;
    if (pixel.x < 0 || pixel.y < 0 || pixel.x >= width || pixel.y >= height) return;
    const marked = nearestRow(inScene().filter((row) => row.isMark), toScreen, x, y);
    try {
      const place = { scene: scene.number, column: Math.floor(pixel.x), row: Math.floor(pixel.y) };
      const item = await call("item", { item: marked?.id ?? (await call("place", place)) });
      if (marked ? item.label : !item.label) session.answer(marked ? "" : target, item, true);
    } catch (error) {
      hint.textContent = error.message;
    }
  }

  function point(id) {
    pointed = id;
    if (followed !== id && rows[id] && !isLarge()) {
      followed = id;
      if (rows[id].scene !== wantedScene) showScene(rows[id].scene);
    }
    viewer.redraw(); // the stretch may have changed too
  }

  const update = followPlaces(WIDTH, hint, ({ state, places, marks }) => {
    // Each class has two kinds, for detections and for marks.
    const colours = [UNANSWERED, ...state.classes.map(({ slot }) => colour(slot))];
    if (palette !== colours.join()) {
      const kinds = colours.flatMap((each) => [{ colour: each }, { colour: each, isMissed: true }]);
      [paint, palette] = [createPainter(kinds, tiles), colours.join()];
    }
    rows = Array.from(marks, (mark, id) => {
      const [scene, left, top, right, bottom, isMark] = places.subarray(WIDTH * id, WIDTH * (id + 1));
      const place = state.classes.findIndex(({ slot }) => slot === mark - 1);
      const label = state.classes[place]?.name;
      return { id, scene, box: [left, top, right, bottom], isMark, label, kind: 2 * (place + 1) + isMark };
    });
    const counts = names.map(() => 0);
    for (const row of rows) counts[row.scene] += row.label || !row.isMark ? 1 : 0;
    names.forEach((name, place) => (chooser.options[place].text = `${name} (${number(counts[place])})`));
    point(pointed);
    if (wantedScene === undefined) showScene(0);
  });

  return { update, point, keys, isLarge };
}
