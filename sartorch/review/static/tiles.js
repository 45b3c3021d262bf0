// Paint a scene from its tiles, which are fetched as they come into view. A tile of level n is shrunk 2 ** n times.

const MOST_FETCHED = 2; // at once: a browser has six connections, and an answer must not wait for one
const MOST_KEPT = 300;
const RETRY_MS = 2000;

/** Return `paintPictures` for createPainter. `side` is a tile's, and `redraw` is called when one has come. */
export function createTiles(source, side, redraw) {
  const images = new Map(); // by address, with the one that was last painted at the end
  let fetching = 0;

  /** Return a tile if it has come. Otherwise ask for it, if it `isWanted` and there is room. */
  function imageAt(address, isWanted) {
    const known = images.get(address);
    if (known) {
      images.delete(address);
      images.set(address, known);
      return known.complete && known.naturalWidth ? known : null;
    }
    if (!isWanted || fetching >= MOST_FETCHED) return null;
    const image = Object.assign(new Image(), { src: address });
    fetching++;
    image.onload = image.onerror = () => {
      fetching--;
      if (!image.naturalWidth) setTimeout(() => images.delete(address) && redraw(), RETRY_MS);
      redraw();
    };
    images.set(address, image);
    if (images.size > MOST_KEPT) images.delete(images.keys().next().value);
    return null;
  }

  return (pen, toScreen, magnification, { number, shape: [height, width] }) => {
    const toScene = toScreen.inverse();
    const first = toScene.transformPoint({ x: 0, y: 0 });
    const last = toScene.transformPoint({ x: pen.canvas.clientWidth, y: pen.canvas.clientHeight });
    const top = Math.max(0, Math.ceil(Math.log2(Math.max(height, width) / side)));
    const wanted = Math.min(top, Math.max(0, Math.floor(-Math.log2(magnification * devicePixelRatio))));
    const steps = (from, to, length, span) => {
      const start = Math.floor(Math.max(0, from) / span);
      return Array.from({ length: Math.ceil(Math.min(length, to) / span) - start }, (_, step) => start + step);
    };
    let isWhole = true;
    pen.imageSmoothingQuality = "medium";
    // Coarser tiles that are at hand stand in until the wanted ones have come.
    for (let level = top; level >= wanted; level--) {
      const span = side << level;
      for (const row of steps(first.y, last.y, height, span)) {
        for (const column of steps(first.x, last.x, width, span)) {
          const image = imageAt(source(`${number}/${level}/${row}/${column}`, "tile"), level === wanted);
          if (level === wanted && !image) isWhole = false;
          if (!image) continue;
          // Whole screen pixels leave no seams.
          const place = (x, y) => toScreen.transformPoint({ x: column * span + x, y: row * span + y });
          const [from, to] = [place(0, 0), place(image.naturalWidth << level, image.naturalHeight << level)];
          const [x, y, right, bottom] = [from.x, from.y, to.x, to.y].map(Math.round);
          pen.drawImage(image, x, y, right - x, bottom - y);
        }
      }
    }
    pen.canvas.parentNode.ariaBusy = !isWhole;
  };
}
