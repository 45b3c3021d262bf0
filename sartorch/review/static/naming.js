// The dialog in which a class's name is typed.

import { $ } from "./dom.js";

const plain = (name) => name.replace(/[\s_-]/g, "").toLowerCase();

/**
 * Ask for a name, and stay open with the reason if the server refuses it.
 *
 * `hint` is given the class that the text names, if any. With `completes`, Tab finishes a class's name. `other` is a
 * second button's `text`, and what it will `run`.
 */
export function askName(session, { title, value = "", submit, hint, onSubmit, other, completes }) {
  const [dialog, input] = [$("naming"), $("naming-text")];
  const named = () => session.state.classes.find(({ name }) => plain(name) === plain(input.value));
  const begun = () =>
    completes &&
    plain(input.value) &&
    !named() &&
    session.state.classes.find(({ name }) => plain(name).startsWith(plain(input.value)));
  let isBusy = false;

  async function finish(run) {
    if (isBusy) return;
    isBusy = true;
    try {
      await run(input.value);
      dialog.close();
    } catch (error) {
      $("naming-hint").textContent = error.message;
    }
    isBusy = false;
  }

  input.oninput = () => {
    const completion = begun() ? ` Tab completes it to ${begun().name}.` : "";
    $("naming-hint").textContent = input.value.trim() && hint(named()) + completion;
  };
  input.onkeydown = (event) => {
    if (event.key !== "Tab" || !begun()) return;
    event.preventDefault();
    input.value = begun().name;
    input.oninput();
  };
  input.form.onsubmit = (event) => {
    event.preventDefault();
    finish(onSubmit);
  };
  $("naming-title").textContent = title;
  $("naming-submit").textContent = submit;
  Object.assign($("naming-other"), { hidden: !other, textContent: other?.text, onclick: () => finish(other.run) });
  $("naming-cancel").onclick = () => dialog.close();
  input.value = value;
  input.oninput();
  dialog.showModal();
  input.select();
}
