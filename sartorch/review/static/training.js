// The banner that follows a training.

import { $ } from "./dom.js";
import { call } from "./server.js";

let dismissed = "";

export function showTraining(status) {
  const { phase, stage, done, total, message, model, folder } = status;
  const isRunning = phase === "running";
  Object.assign($("training"), { hidden: !phase || dismissed === folder, className: `banner ${phase}` });
  $("training-text").textContent = isRunning ? `Training. ${stage}${total ? `: ${done} of ${total}` : "…"}` : message;
  $("training-file").textContent = model ?? "";
  $("training-bar").hidden = !isRunning;
  if (total) $("training-bar").value = done / total;
  else $("training-bar").removeAttribute("value");
  $("training-close").textContent = isRunning ? "Stop" : "Close";
  $("training-close").onclick = () => {
    if (isRunning) return call("stop");
    dismissed = folder;
    showTraining(status);
  };
}
