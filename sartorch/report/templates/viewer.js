// A canvas that pans and zooms over a scene, with a scale bar. It needs viewer.css, and knows nothing of detections.

const MOST_MAGNIFICATION = 24; // screen pixels to one of the scene's
const DRAG = 4; // screen pixels that the pointer may move in a click
const BAR = 160; // screen pixels: the longest that the scale bar gets
const KEYS = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] };

/**
 * Fill `frame` with a viewer. `draw(pen, toScreen)` paints it in screen pixels, given a DOMMatrix from the scene's
 * pixels to those. `click(x, y, event)` and `point(x, y)` get screen pixels; `point` returns a tooltip, or nothing.
 */
export function createViewer(frame, { draw, click, point }) {
  frame.classList.add("viewer");
  frame.innerHTML = `
    <canvas tabindex="0" role="img" aria-label="The scene. Arrows move it, + and - zoom, and 0 shows it all."></canvas>
    <nav>
      <button type="button" title="Zoom in">+</button>
      <button type="button" title="Zoom out">−</button>
      <button type="button" title="Show it all">□</button>
    </nav>
    <span class="north" title="North is up">↑ N</span>
    <span class="scale"><span></span><i></i></span>`;
  const canvas = frame.querySelector("canvas");
  const [label, bar] = frame.querySelector(".scale").children;
  const pointers = new Map();

  // The ground is the plane in which distances are true: metres, or the scene's pixels if their size is not known.
  let toGround, bounds, unit;
  let centre = { x: 0, y: 0 }; // on the ground
  let zoom = 1; // 1 shows the whole scene
  let [width, height, moved, isDue] = [0, 0, 0, false];

  const wholeScale = () => Math.min(width / bounds.width, height / bounds.height);
  const scale = () => zoom * wholeScale();
  const pixelSide = () => Math.sqrt(Math.abs(toGround.a * toGround.d - toGround.b * toGround.c));
  const clamp = (value, low, high) => Math.min(Math.max(value, low), Math.max(low, high));
  const limited = (wanted) => clamp(wanted, 1, MOST_MAGNIFICATION / pixelSide() / wholeScale());
  const toScreen = () =>
    new DOMMatrix().translate(width / 2, height / 2).scale(scale()).translate(-centre.x, -centre.y).multiply(toGround);

  /** Show the scene's pixels from `left`, `top`. `ground` has the metres right and down of a step along x, then y. */
  function show([left, top, across, down], { ground, isNorthUp = false, keepsView = false } = {}) {
    toGround = new DOMMatrix([...(ground ?? [1, 0, 0, 1]), 0, 0]);
    unit = ground ? "m" : "px";
    const corners = [left, left + across].flatMap((x) => [top, top + down].map((y) => toGround.transformPoint({ x, y })));
    bounds = new DOMQuad(...corners).getBounds();
    frame.querySelector(".north").hidden = !isNorthUp;
    if (keepsView) redraw();
    else showAll();
  }

  function showAll() {
    zoom = 1;
    panBy(0, 0);
  }

  /** Centre on a pixel of the scene, with about `span` pixels in view. */
  function lookAt(x, y, span) {
    centre = toGround.transformPoint({ x, y });
    zoom = limited(Math.min(width, height) / (span * pixelSide()) / wholeScale());
    panBy(0, 0);
  }

  function panBy(right, down) {
    // At the least zoom the scene stays in the middle. Further in, any place of it can be brought there.
    const room = Math.min(1, zoom - 1) / 2;
    const within = (value, start, side) => clamp(value, start + side * (0.5 - room), start + side * (0.5 + room));
    centre = {
      x: within(centre.x - right / scale() || 0, bounds.x, bounds.width),
      y: within(centre.y - down / scale() || 0, bounds.y, bounds.height),
    };
    redraw();
  }

  function zoomBy(factor, x = width / 2, y = height / 2) {
    const before = zoom;
    zoom = limited(zoom * factor);
    const growth = zoom / before - 1;
    panBy(growth * (width / 2 - x), growth * (height / 2 - y)); // what is under the pointer stays there
  }

  function redraw() {
    if (!isDue) requestAnimationFrame(paint);
    isDue = true;
  }

  function paint() {
    isDue = false;
    if (!bounds?.width || !width || !height) return;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    draw(pen, toScreen());

    const most = BAR / scale();
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * ([5, 2].find((digit) => digit * power <= most) ?? 1);
    const [shown, shownUnit] = unit === "m" && length >= 1000 ? [length / 1000, "km"] : [length, unit];
    label.textContent = `${shown.toLocaleString("en")} ${shownUnit}`;
    bar.style.width = `${length * scale()}px`;
  }

  canvas.addEventListener("wheel", (event) => {
    if (event.deltaY >= 0 && zoom === 1 && !event.ctrlKey) return; // the page scrolls on
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 40 : 1); // some wheels count lines
    zoomBy(2 ** (-pixels / (event.ctrlKey ? 60 : 200)), event.offsetX, event.offsetY);
  }, { passive: false });
  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    moved = 0;
  };
  canvas.onpointermove = ({ pointerId, offsetX: x, offsetY: y }) => {
    if (!pointers.has(pointerId)) {
      canvas.title = point?.(x, y) ?? "";
      return;
    }
    const [lastX, lastY] = pointers.get(pointerId);
    const [, other] = [...pointers].find(([id]) => id !== pointerId) ?? [];
    pointers.set(pointerId, [x, y]);
    moved += Math.hypot(x - lastX, y - lastY);
    if (!other) return panBy(x - lastX, y - lastY);
    const gap = (across, down) => Math.hypot(across - other[0], down - other[1]) || 1;
    zoomBy(gap(x, y) / gap(lastX, lastY), ...other);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onclick = (event) => moved < DRAG && click?.(event.offsetX, event.offsetY, event);
  canvas.ondblclick = (event) => zoomBy(3, event.offsetX, event.offsetY);
  canvas.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in KEYS) panBy(...KEYS[event.key]);
    else if (["+", "=", "-"].includes(event.key)) zoomBy(event.key === "-" ? 0.5 : 2);
    else if (event.key === "0") showAll();
    else return;
    event.preventDefault();
  };
  const [closer, further, whole] = frame.querySelectorAll("button");
  [closer.onclick, further.onclick, whole.onclick] = [() => zoomBy(2), () => zoomBy(0.5), showAll];
  new ResizeObserver(([{ contentRect }]) => {
    ({ width, height } = contentRect);
    paint();
  }).observe(canvas);

  return { show, lookAt, redraw, toScreen };
}
