// How detections look: a close-up and its surroundings on the stage, and their scene as the overview.

import { element } from "./dom.js";
import { createScene } from "./scene.js";
import { createStage, viewOf } from "./stage.js";

/** Put a picture into a pane that it fills, with the corners of the item's box over it. */
function pane(image, { box, squares }, kind) {
  const [left, top, side] = squares[kind];
  const [across, down] = [box[0] + box[2] - 2 * left, box[1] + box[3] - 2 * top];
  const corners = element("i");
  const shares = { x: across / 2, y: down / 2, width: box[2] - box[0], height: box[3] - box[1] };
  for (const [name, pixels] of Object.entries(shares)) corners.style.setProperty(`--${name}`, `${(100 * pixels) / side}%`);
  return element("div", { className: `pane ${kind}` }, element("div", {}, image, corners));
}

export function create(page) {
  document.body.classList.add("detections");
  return viewOf(createStage(page.source, ["picture", "around"], pane), createScene(page));
}
