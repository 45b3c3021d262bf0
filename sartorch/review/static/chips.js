// How a folder of chips looks: one chip large on the stage, and a map of them all as the overview.

import { $, element } from "./dom.js";
import { createMap } from "./map.js";

const [LEAST_ZOOM, MOST_ZOOM] = [0.32, 4];
const PRELOADED = 3; // of the next chips, whose neighbours are fetched too

export function create({ source, open, tag, zoom: tileZoom }) {
  const picture = (id) => element("img", { src: source(id), alt: "", draggable: false });
  const map = createMap($("overview"), { picture, open, tag });
  let shown = null;
  let ahead = new Map(); // by address; holding an image keeps it decoded
  let zoom = 1;
  document.documentElement.style.setProperty("--tile-zoom", tileZoom);

  const isBroken = (image) => image.complete && !image.naturalWidth; // as when a tunnel was down for a while

  function loaded(id) {
    const image = ahead.get(source(id));
    return image && !isBroken(image) ? image : picture(id);
  }

  /** Zoom all the chips alike, about their centres. */
  function zoomBy(factor) {
    zoom = Math.min(MOST_ZOOM, Math.max(LEAST_ZOOM, zoom * factor));
    document.documentElement.style.setProperty("--zoom", zoom);
  }

  const [closer, further] = [() => zoomBy(1.25), () => zoomBy(0.8)];
  $("tools").append(
    element("button", { title: "Zoom out", onclick: further }, "−"),
    element("button", { title: "Zoom in", onclick: closer }, "+"),
  );
  $("picture").onwheel = (event) => {
    event.preventDefault();
    zoomBy(Math.exp(-event.deltaY / 600));
  };

  return {
    picture,
    keys: { "+": closer, "=": closer, "-": further, m: map.toggle, escape: map.shrink },
    isLoaded: () => Boolean(shown?.naturalWidth),
    isCovered: map.isLarge,

    show(item) {
      map.point(item?.id);
      if (item && shown?.getAttribute("src") === source(item.id) && !isBroken(shown)) return;
      shown = item && loaded(item.id);
      if (shown) shown.alt = `The picture of ${item.name} did not load.`;
      $("picture").replaceChildren(shown ?? "");
    },

    update(state) {
      const neighbours = state.next.slice(0, PRELOADED).flatMap((item) => item.neighbours);
      ahead = new Map([...state.next, ...neighbours].map(({ id }) => [source(id), loaded(id)]));
      map.update(state);
    },
  };
}
