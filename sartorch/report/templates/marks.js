// Paint a scene with its detections: rings from afar, and from nearby their boxes. The page that labels them shares it.

const RING = 7; // screen pixels: the radius of a ring, where there are few
const REACH = 14; // screen pixels from the pointer within which a detection is meant
const CROWD = 1500; // screen pixels of area for each ring in view, under which they are smaller
const MOST_CLOSE_UPS = 150; // in view
const LEAST_CLOSE_UP = 60; // screen pixels a side

export const middleOf = ({ box: [left, top, right, bottom] }) => ({ x: (left + right) / 2, y: (top + bottom) / 2 });
export const sideOf = ({ box: [left, top, right, bottom] }) => Math.max(right - left, bottom - top);

/** Return where a row lies on the screen. This is several times quicker than `transformPoint`. */
function placeOf(row, { a, b, c, d, e, f }) {
  const { x, y } = middleOf(row);
  return [a * x + c * y + e, b * x + d * y + f];
}

/** Return the row that is meant by a place on the screen, if any is. */
export function nearestRow(rows, toScreen, x, y) {
  const pixel = toScreen.inverse().transformPoint({ x, y });
  let [best, least] = [undefined, Infinity];
  for (const row of rows) {
    const [across, down] = placeOf(row, toScreen);
    const [left, top, right, bottom] = row.box;
    const gap = Math.hypot(across - x, down - y);
    const isInside = pixel.x >= left && pixel.x <= right && pixel.y >= top && pixel.y <= bottom;
    if (gap < least && (gap < REACH || isInside)) [best, least] = [row, gap];
  }
  return best;
}

/** Stroke the pen's path in a colour with a dark edge, so that it shows on water and on land. */
function outline(pen, colour, width) {
  for (const [style, thickness] of [["#000a", width + 2], [colour, width]]) {
    Object.assign(pen, { strokeStyle: style, lineWidth: thickness });
    pen.stroke();
  }
}

/** Return a `paintPictures` for the overview and close-ups in a report. `redraw` is called when one is decoded. */
function reportPictures(redraw) {
  const images = new Map();
  function imageOf(address) {
    if (!images.has(address)) images.set(address, Object.assign(new Image(), { src: address, onload: redraw }));
    return images.get(address);
  }

  return (pen, toScreen, magnification, scene, rows) => {
    const { a, b, c, d, e, f } = toScreen;
    const [left, top] = scene.window;
    const overview = imageOf(scene.overview);
    pen.save();
    pen.transform(a, b, c, d, e, f);
    pen.imageSmoothingQuality = magnification * scene.shrunk_by < 1 ? "medium" : "low";
    pen.drawImage(overview, left, top, overview.naturalWidth * scene.shrunk_by, overview.naturalHeight * scene.shrunk_by);
    // The overview has lost the detail, which each detection's own picture has.
    Object.assign(pen, { strokeStyle: "#fff6", lineWidth: 1 / magnification });
    if (scene.shrunk_by > 1 && rows.length <= MOST_CLOSE_UPS && magnification * scene.shrunk_by > 4) {
      for (const { picture, square: [x, y, side] = [] } of rows) {
        if (!picture || side * magnification < LEAST_CLOSE_UP) continue;
        pen.drawImage(imageOf(picture), x, y, side, side);
        pen.strokeRect(x, y, side, side);
      }
    }
    pen.restore();
  };
}

/** Return `paint(pen, toScreen, scene, rows, chosen)`. A row has a `box`, and the number of its `kind`. */
export function createPainter(kinds, paintPictures) {
  // Copying a ring is much quicker than stroking it. What was not found has a cross.
  const stamps = kinds.map(({ colour, isMissed }) => {
    const stamp = Object.assign(document.createElement("canvas"), { width: 40, height: 40 });
    const pen = stamp.getContext("2d");
    pen.setTransform(2, 0, 0, 2, 20, 20);
    if (!isMissed) pen.arc(0, 0, RING, 0, 2 * Math.PI);
    else for (const side of [-6, 6]) [pen.moveTo(side, -6), pen.lineTo(-side, 6)];
    outline(pen, colour, 2);
    return stamp;
  });

  return (pen, toScreen, scene, rows, chosen) => {
    const magnification = Math.sqrt(Math.abs(toScreen.a * toScreen.d - toScreen.b * toScreen.c));
    const { clientWidth, clientHeight } = pen.canvas;
    const inView = rows.filter((row) => {
      const [x, y] = placeOf(row, toScreen);
      const reach = RING + (row.square?.[2] ?? sideOf(row)) * magnification;
      return x > -reach && y > -reach && x < clientWidth + reach && y < clientHeight + reach;
    }).reverse(); // the first are the most important, and are painted last
    paintPictures(pen, toScreen, magnification, scene, inView);
    const side = inView.length * CROWD > clientWidth * clientHeight ? 11 : 20;
    for (const row of inView) {
      if (sideOf(row) * magnification < 2 * RING) {
        const [x, y] = placeOf(row, toScreen);
        pen.drawImage(stamps[row.kind], x - side / 2, y - side / 2, side, side);
        continue;
      }
      const [left, top, right, bottom] = row.box;
      pen.beginPath();
      for (const [x, y] of [[left, top], [right, top], [right, bottom], [left, bottom]]) {
        const corner = toScreen.transformPoint({ x, y });
        pen.lineTo(corner.x, corner.y);
      }
      pen.closePath();
      outline(pen, kinds[row.kind].colour, 1.5);
    }
    if (chosen) {
      pen.beginPath();
      pen.arc(...placeOf(chosen, toScreen), Math.max(RING, 0.75 * sideOf(chosen) * magnification) + 6, 0, 2 * Math.PI);
      outline(pen, "white", 2);
    }
  };
}
