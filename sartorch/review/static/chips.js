// How a folder of chips looks: one chip large on the stage, and a map of them all as the overview.

import { createMap } from "./map.js";
import { createStage, viewOf } from "./stage.js";

export function create({ source, open, tag, zoom }) {
  document.documentElement.style.setProperty("--tile-zoom", zoom);
  const stage = createStage(source);
  return viewOf(stage, createMap({ picture: stage.picture, open, tag }));
}
