// The large pictures of the item that is asked about. Those of the next items are fetched before they are needed.

import { $, element } from "./dom.js";

const [LEAST_ZOOM, MOST_ZOOM] = [0.32, 4];
const PRELOADED = 3; // of the next items, whose neighbours are fetched too

/** Return most of a view. An item has a picture of each of the `kinds`, which `frame(image, item, kind)` lays out. */
export function createStage(source, kinds = ["picture"], frame = (image) => image) {
  const imageAt = (src) => element("img", { src, alt: "", draggable: false });
  const addresses = (id) => kinds.map((kind) => source(id, kind));
  let shown = [];
  let ahead = new Map(); // by address; holding an image keeps it decoded
  let zoom = 1;

  const isBroken = (image) => image.complete && !image.naturalWidth; // as when a tunnel was down for a while

  function loaded(address) {
    const image = ahead.get(address);
    return image && !isBroken(image) ? image : imageAt(address);
  }

  /** Zoom all the pictures alike, about their centres. */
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
    picture: (id) => imageAt(source(id)),
    keys: { "+": closer, "=": closer, "-": further },
    isLoaded: () => shown.length > 0 && shown.every((image) => image.naturalWidth),

    show(item) {
      if (item && shown[0]?.getAttribute("src") === source(item.id) && !shown.some(isBroken)) return;
      shown = item ? addresses(item.id).map(loaded) : [];
      for (const image of shown) image.alt = `The picture of ${item.name} did not load.`;
      $("picture").replaceChildren(...shown.map((image, place) => frame(image, item, kinds[place])));
    },

    update(state) {
      const neighbours = state.next.slice(0, PRELOADED).flatMap((item) => item.neighbours);
      const wanted = [...state.next.flatMap(({ id }) => addresses(id)), ...neighbours.map(({ id }) => source(id))];
      ahead = new Map(wanted.map((address) => [address, loaded(address)]));
    },
  };
}

/** Return a view, as page.js wants it, of a stage and an overview. */
export function viewOf(stage, overview) {
  return {
    ...stage,
    keys: { ...stage.keys, ...overview.keys },
    isCovered: overview.isLarge,

    show(item) {
      overview.point(item?.id);
      stage.show(item);
    },

    update(state) {
      stage.update(state);
      overview.update(state);
    },
  };
}
