// The page: it draws the session, and turns keys and clicks into its actions.
//
// What is particular to the things that are labelled is in the script that the server names as its `view`. That
// exports `create(page)`, which returns `picture(id)`, `show(item)`, `isLoaded()`, `isCovered()`,
// `update(state)` and its `keys`.

import { $, colour, coloured, element, fill, kbd, number, percent } from "./dom.js";
import { askName } from "./naming.js";
import { address, call, pause } from "./server.js";
import { Session } from "./session.js";
import { showTraining } from "./training.js";

const CLASS_KEYS = [..."1234567890abcdefghijklopqrstuxy"];
const STRETCHES = { balanced: "Balanced", peaks: "Bright points", shadow: "Shadow" };
const POLL_MS = 700;
const RECENT = 4;
const BARS = 40;

const session = new Session(draw, (message) => toast(message, undefined, 6000));
const slotOf = (name) => session.classNamed(name)?.slot;
let isTraining = false;
let stretch = Object.keys(STRETCHES)[0];

const about = await call("about");
const view = (await import(`./${about.view}.js`)).create({
  ...about,
  source: (id, kind = "picture") => address(`${kind}/${stretch}/${id}`),
  open: (id) => session.open(id),
  session,
  tag,
});

function tag(name, className = "") {
  return name && coloured(element("span", { className }, className ? `${name}?` : name), slotOf(name));
}

function tile(id, title, ...tags) {
  return element("button", { className: "tile", title, onclick: () => session.open(id) }, view.picture(id), ...tags);
}

function toast(text, slot, ms = 1600) {
  const box = coloured($("toast"), slot);
  box.textContent = text;
  for (const earlier of box.getAnimations()) earlier.cancel();
  box.animate({ opacity: [1, 1, 0], offset: [0, 0.85, 1] }, ms);
}

function draw() {
  const { state, current, history, outbox, problem } = session;
  const look = [stretch, state.classes.map(({ name, slot }) => [name, slot])];
  $("progress").textContent = state.total ? `${number(state.labelled)} of ${number(state.total)} labelled` : "";
  $("saved").textContent = outbox.problem ? `${outbox.waiting} not saved` : outbox.waiting ? "Saving" : "All saved";
  $("saved").classList.toggle("waiting", outbox.waiting > 0);
  $("problem").hidden = !problem;
  $("problem").textContent = `${problem} The page goes on by itself once that is mended.`;
  const canTrain = about.trains && state.classes.filter((each) => each.count).length >= 2;
  $("train").disabled = isTraining || !(about.updates || canTrain);
  $("undo").disabled = !history.length;
  drawQuestion(current, look);
  drawClasses(state.classes, current?.suggested);
  drawChanges(state.changes, history);
  fill($("doubtful"), [look, state.doubtful.map(({ id, label, suggested }) => [id, label, suggested])], () =>
    state.doubtful.map(({ id, label, suggested }) =>
      tile(id, `Labelled ${label}, and more like ${suggested}`, tag(label), tag(suggested, "likelier")),
    ),
  );
  const answers = history.filter((entry) => entry.kind === "answer");
  const recent = [...new Map(answers.map(({ item, label }) => [item.id, label]))].slice(-RECENT).reverse();
  fill($("recent"), [look, recent], () => recent.map(([id, label]) => tile(id, label || "No label", tag(label))));
  view.update(state);
}

function drawQuestion(item, look) {
  const { state, skipped, isFresh } = session;
  view.show(item);
  $("notice").hidden = Boolean(item);
  const left = state.total - state.labelled;
  const ending = left ? `The ${number(left)} without a label were all skipped.` : "Everything has a label.";
  $("notice-text").textContent = isFresh ? ending : "Choosing what to ask…";
  $("again").hidden = !(isFresh && left && skipped.size);
  $("name").textContent = $("name").title = item?.name ?? "";
  $("facts").textContent = item?.facts.join(" · ") ?? "";
  fill($("stretch"), stretch, () => [STRETCHES[stretch]]);

  const { label, suggested, score, neighbours = [] } = item ?? {};
  coloured($("label"), slotOf(label)).textContent = label ? `Labelled ${label}` : "";
  $("accept").disabled = $("skip").disabled = !item;
  fill(coloured($("accept"), slotOf(suggested)), [suggested, score, label, look], () => [
    kbd("Enter"),
    element("span", { className: "text" }, suggested || (item ? "Name it" : "")),
    suggested && state.classes.length > 1 && element("small", {}, `${Math.round(100 * score)}%`),
  ]);
  fill($("skip"), label ?? "", () => [
    kbd("Space"),
    element("span", { className: "text" }, label ? `Keep ${label}` : "Skip"),
  ]);
  fill($("neighbours"), [look, neighbours], () =>
    neighbours.map((each) => tile(each.id, each.label || "No label yet", tag(each.label))),
  );
}

function drawClasses(classes, suggested) {
  const most = Math.max(1, ...classes.map((each) => each.count));
  const row = ({ name, slot, example }) => {
    const choice = element(
      "button",
      { className: "choice", onclick: () => answer(name) },
      kbd(CLASS_KEYS[slot]?.toUpperCase()),
      element("span", { className: "tile" }, example !== null && view.picture(example)),
      element("span", { className: "text" }, name),
      element("span", { className: "count" }),
      element("span", { className: "bar" }),
    );
    const edit = element(
      "button",
      { className: "rename", ariaLabel: `Rename ${name}`, onclick: () => rename(name) },
      "Rename",
    );
    return coloured(element("li", {}, choice, !about.fixed.includes(name) && edit), slot);
  };
  fill($("classes"), [stretch, classes.map(({ name, slot, example }) => [name, slot, example])], () =>
    classes.map(row),
  );
  classes.forEach(({ name, count, expected }, place) => {
    const choice = $("classes").children[place].firstChild;
    choice.classList.toggle("suggested", name === suggested);
    choice.title = `${name}: ${number(count)} labelled, of about ${number(expected)} in all`;
    choice.querySelector(".count").textContent = number(count);
    choice.style.setProperty("--fill", `${(100 * count) / most}%`);
  });
}

function drawChanges(changes, history) {
  const shown = changes.slice(-BARS);
  fill($("changes"), shown, () =>
    shown.map(([labels, share]) => {
      const bar = element("i", { title: `At ${labels} labels: ${percent(share)}` });
      bar.style.height = `${100 * Math.sqrt(share)}%`; // so that the small ones can still be told apart
      return bar;
    }),
  );
  const asked = history.filter((entry) => entry.kind === "answer" && !entry.item.label && !entry.isAside).slice(-20);
  const agreed = asked.filter((entry) => entry.agreed).length;
  $("settling").textContent = [
    shown.length
      ? `Your last few answers changed ${percent(shown.at(-1)[1])} of the suggestions.`
      : "After a few answers, this shows how many suggestions they still change.",
    asked.length >= 5 ? `You agreed with ${agreed} of the last ${asked.length}.` : "",
  ].join(" ");
}

/** Answer, unless the user cannot have seen the item, or answers cannot be saved for now. */
function answer(label) {
  if (!session.current || session.problem || !view.isLoaded() || view.isCovered()) return;
  session.answer(label);
  const row = $("classes").children[session.state.classes.indexOf(session.classNamed(label))];
  row?.animate(
    { backgroundColor: [colour(slotOf(label)), "transparent"] },
    { duration: 400, easing: "cubic-bezier(0, 1, 0.5, 1)" },
  );
}

function accept() {
  const { suggested } = session.current ?? {};
  if (session.classNamed(suggested)) answer(suggested);
  else if (session.current && !suggested) addClass();
}

function undo() {
  const isUnseen = view.isCovered() && !session.history.at(-1)?.isAside;
  const entry = session.problem || isUnseen ? null : session.undo();
  if (entry)
    toast(
      `Undone: ${{ answer: entry.label || "no label", skip: "skip", rename: `renaming ${entry.old}` }[entry.kind]}`,
    );
}

function addClass() {
  const item = session.current;
  askName(session, {
    title: item ? "What is this?" : "New class",
    submit: item ? "Answer" : "Add",
    completes: true,
    hint: (known) => (known ? `The class ${known.name}.` : "A new class."),
    onSubmit: async (typed) => {
      const name = await session.add(typed);
      if (item && session.current?.id === item.id) answer(name);
    },
    other: item && { text: "Only add the class", run: (typed) => session.add(typed) },
  });
}

function rename(old) {
  askName(session, {
    title: `Rename ${old}`,
    value: old,
    submit: "Rename",
    hint: (known) => (known && known.name !== old ? `This merges it into ${known.name}. Undo parts them again.` : ""),
    onSubmit: async (typed) => typed !== old && toast(`${old} is now ${await session.rename(old, typed)}`, slotOf(old)),
    other: !session.classNamed(old).count && { text: "Remove", run: () => session.remove(old) },
  });
}

function nextStretch() {
  const names = Object.keys(STRETCHES);
  stretch = names[(names.indexOf(stretch) + 1) % names.length];
  draw();
}

function openDoubtful() {
  const { doubtful } = session.state;
  const place = doubtful.findIndex((item) => item.id === session.current?.id);
  if (doubtful.length) session.open(doubtful[(place + 1) % doubtful.length].id);
}

const skip = () => view.isCovered() || session.skip();
const help = () => $("keys").showModal();
const KEYS = {
  enter: accept,
  " ": skip,
  arrowright: skip,
  z: undo,
  arrowleft: undo,
  backspace: undo,
  delete: () => answer(""),
  n: addClass,
  v: nextStretch,
  w: openDoubtful,
  "?": help,
  ...view.keys,
};

addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const isBrowsers = event.altKey || ((event.ctrlKey || event.metaKey) && (key !== "z" || event.shiftKey));
  const pressesButton = ["enter", " "].includes(key) && event.target.matches("button");
  if (document.querySelector("dialog[open]") || isBrowsers || pressesButton || event.defaultPrevented) return;
  // A digit counts by its place, since a French keyboard needs Shift for it; so does a letter of another alphabet.
  const placed = /^(Digit|Key)/.test(event.code) && !/^[a-z?+=-]$/.test(key) ? event.code.at(-1).toLowerCase() : key;
  const chosen = session.state.classes.find(({ slot }) => CLASS_KEYS[slot] === placed);
  const run = chosen ? () => answer(chosen.name) : KEYS[placed];
  if (!run) return;
  event.preventDefault();
  if (!event.repeat) run(); // a key that is held down must not answer for what nobody saw
});
// A clicked button does not take the focus, so that Enter and Space go on answering.
addEventListener("mousedown", (event) => event.target.closest("button") && event.preventDefault());

const clicks = {
  accept,
  skip,
  undo,
  help,
  new: addClass,
  stretch: nextStretch,
  again: () => session.askAgain(),
  "keys-close": () => $("keys").close(),
};
for (const [id, run] of Object.entries(clicks)) $(id).onclick = run;
$("train").onclick = () => session.outbox.send("train", {}).catch((error) => session.onMessage(error.message));
$("table").textContent = $("saved").title = about.table;
$("train").textContent = about.updates ? "Update the model" : about.trains ? "Train the model" : "No model to update";
$("title").textContent = about.title;
document.title = `${about.title} · sartorch label`;

session.refresh();
for (;;) {
  const training = await session.poll();
  if (training) {
    isTraining = training.phase === "running";
    showTraining(training);
    draw();
  }
  await pause(POLL_MS);
}
