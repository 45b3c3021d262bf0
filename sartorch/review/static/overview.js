// The panel that shows all the items at once, whether as a map or in their scenes.

import { $, element, kbd } from "./dom.js";
import { pause, request } from "./server.js";

const REST_MS = 300; // between two fetches of the classes

/** Fill the panel under a title, with a button and keys that enlarge it. `onResize` is told whether it is large. */
export function createOverview(title, content, onResize) {
  const section = $("overview");
  const isLarge = () => section.classList.contains("large");
  const toggle = () => resize(!isLarge());
  const button = element("button", { className: "quiet", onclick: toggle }, "Enlarge", kbd("M"));
  section.append(element("h2", {}, title, button), ...content);

  function resize(large) {
    section.classList.toggle("large", large);
    button.firstChild.textContent = large ? "Close" : "Enlarge";
    onResize(large);
  }

  return { isLarge, resize, keys: { m: toggle, escape: () => resize(false) } };
}

/**
 * Return `update(state)`, which fetches what a new state has changed and gives it to `adopt`, or a fault to `hint`.
 *
 * `places` has `width` numbers for each item, and `marks` its class, as Session.marks on the server gives it.
 */
export function followPlaces(width, hint, adopt) {
  const bytes = async (path) => (await request(path)).arrayBuffer();
  let places = new Float32Array();
  let latest, fetchedVersion, isFetching;

  return async (state) => {
    latest = state;
    if (isFetching || !state.version) return;
    isFetching = true;
    try {
      while (fetchedVersion !== latest.version) {
        const { version } = latest;
        const marks = new Int16Array(await bytes("marks"));
        if (places.length < width * marks.length) places = new Float32Array(await bytes("places"));
        fetchedVersion = version;
        adopt({ state: latest, places, marks });
        await pause(REST_MS);
      }
    } catch (error) {
      hint.textContent = error.message;
    }
    isFetching = false;
  };
}
