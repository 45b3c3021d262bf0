// What this tab knows and does. An action takes effect here at once, and the server's state follows when it can.

import { Outbox, address, call } from "./server.js";

const KEPT = 200; // actions that can still be undone after a reload

export class Session {
  state = { version: "", total: 0, labelled: 0, classes: [], next: [], doubtful: [], changes: [] };
  current = null; // the item on the stage
  history = []; // this tab's actions, which undo takes from the end
  skipped = new Set();
  outbox = new Outbox(() => this.onChange());
  isFresh = false; // whether the state has seen all of this tab's actions
  #problem = "";
  #actions = 0;
  #isRefreshing = false;
  #opening = 0;
  #held = []; // items that were asked and then displaced, as by undo; they come before the state's next ones

  constructor(onChange, onMessage) {
    Object.assign(this, { onChange, onMessage });
    // Skips and undo outlast a reload. The key holds the token, so they do not outlast the server.
    const key = address("session");
    const { skipped = [], history = [] } = JSON.parse(sessionStorage.getItem(key) ?? "{}");
    Object.assign(this, { skipped: new Set(skipped), history });
    addEventListener("pagehide", () => {
      const history = this.history.filter((entry) => entry.kind !== "answer" || entry.isSaved).slice(-KEPT);
      sessionStorage.setItem(key, JSON.stringify({ skipped: [...this.skipped], history }));
    });
  }

  get problem() {
    return this.outbox.problem || this.#problem;
  }

  classNamed(name) {
    return this.state.classes.find((each) => each.name === name);
  }

  /** Answer for the item on the stage or, `isAside`, for one that is marked in the overview. */
  answer(label, item = this.current, isAside = false) {
    if (!item || label === item.label) return this.skip();
    const wasSkipped = this.skipped.has(item.id);
    const entry = {
      kind: "answer",
      action: crypto.randomUUID(),
      item,
      label,
      wasSkipped,
      isAside,
      agreed: label === item.suggested,
    };
    if (item.label) this.skipped.add(item.id); // a label that was looked at twice is doubted no more
    this.history.push(entry);
    this.#count(item.label, label);
    this.#send("answer", { action: entry.action, item: item.id, label }, entry).catch((error) => {
      this.history = this.history.filter((each) => each !== entry);
      this.onMessage(`Not saved. ${error.message}`);
    });
    if (item.id === this.current?.id) this.#advance();
    else this.onChange();
  }

  skip() {
    if (!this.current) return;
    this.history.push({ kind: "skip", item: this.current, wasSkipped: this.skipped.has(this.current.id) });
    this.skipped.add(this.current.id);
    this.#advance();
    this.#outdate();
  }

  undo() {
    const entry = this.history.pop();
    if (!entry) return;
    if (entry.kind === "answer") this.#count(entry.label, entry.item.label);
    if (entry.kind === "rename") this.#relabel(entry.name, entry.old, entry.relabelled);
    if (entry.action) {
      this.#send("undo", { action: entry.action }).then(
        (kept) => kept && this.onMessage("What was changed elsewhere since then stays as it is."),
        (error) => this.onMessage(error.message),
      );
    }
    if (entry.item) {
      if (!entry.wasSkipped) this.skipped.delete(entry.item.id);
      if (!entry.isAside) this.#show(entry.item);
      else if (entry.item.id === this.current?.id) this.#advance();
    }
    this.#outdate();
    return entry;
  }

  /** Offer a class, and return its name as the server spells it. */
  async add(typed) {
    const added = await this.#send("add", { name: typed });
    if (!this.classNamed(added.name)) this.state.classes.push({ ...added, count: 0, expected: 0, example: null });
    return added.name;
  }

  remove(name) {
    return this.#send("remove", { name });
  }

  async rename(old, typed) {
    const action = crypto.randomUUID();
    const name = await this.#send("rename", { action, old, name: typed });
    const relabelled = this.#relabel(old, name);
    this.history.push({ kind: "rename", action, old, name, relabelled });
    this.onChange();
    return name;
  }

  async open(id) {
    const opening = ++this.#opening;
    try {
      const item = await call("item", { item: id });
      if (opening === this.#opening) this.#show({ ...item, wasOpened: true });
    } catch (error) {
      this.onMessage(error.message);
    }
  }

  askAgain() {
    this.skipped.clear();
    this.#outdate();
  }

  /** Fetch what changed elsewhere, and return the state of the training. */
  async poll() {
    try {
      const { version, training } = await call("status");
      if (version !== this.state.version || this.#problem || !this.isFresh) this.refresh();
      return training;
    } catch (error) {
      this.#problem = error.message;
      this.onChange();
    }
  }

  /** Fetch the state until it is one that no action has overtaken. Its next items are of use even if one has. */
  async refresh() {
    if (this.#isRefreshing) return;
    this.#isRefreshing = true;
    try {
      do {
        const actions = this.#actions;
        const seen = new Set(this.history.filter((entry) => entry.isSaved));
        const wasIdle = !this.outbox.waiting;
        const shown = [this.current, ...this.#held].filter(Boolean).map((item) => item.id);
        const state = await call("state", { skipped: [...this.skipped], shown });
        this.#problem = "";
        this.isFresh = wasIdle && actions === this.#actions;
        this.#adopt(state, new Set(this.history.filter((entry) => !seen.has(entry)).map((entry) => entry.item?.id)));
      } while (!this.isFresh && !this.outbox.waiting);
    } catch (error) {
      this.#problem = error.message;
      this.onChange();
    } finally {
      this.#isRefreshing = false;
    }
  }

  #adopt(state, answered) {
    const inHand = [this.current, ...this.#held].map((item) => item?.id);
    const isOpen = (item) => !answered.has(item.id) && !this.skipped.has(item.id) && !inHand.includes(item.id);
    if (this.isFresh) {
      this.state = state;
      const latest = (item) => ({ ...item, ...state.shown.find(({ id }) => id === item.id) });
      this.#held = this.#held.map(latest).filter((item) => !item.label);
      if (this.current) {
        // The suggestion on the stage stays, unless its class is gone: Enter must give what the user has read.
        const { suggested, score } = this.classNamed(this.current.suggested) ? this.current : latest(this.current);
        this.current = { ...latest(this.current), suggested, score };
      }
    }
    this.state.next = state.next.filter(isOpen);
    this.current ??= this.state.next.shift() ?? null;
    this.onChange();
  }

  async #send(name, args, entry = {}) {
    this.#actions++;
    this.isFresh = false;
    try {
      const result = await this.outbox.send(name, args);
      entry.isSaved = true;
      return result;
    } finally {
      this.#outdate();
    }
  }

  #outdate() {
    this.#actions++;
    this.isFresh = false;
    this.refresh();
    this.onChange();
  }

  #advance() {
    const { id } = this.current;
    this.#opening++;
    this.state.doubtful = this.state.doubtful.filter((item) => item.id !== id);
    this.current = this.#held.shift() ?? this.state.next.shift() ?? null;
    this.onChange();
  }

  /** Put an item on the stage. If a question was there, it comes back next. */
  #show(item) {
    this.#opening++;
    if (this.current && !this.current.label && !this.current.wasOpened) this.#held.unshift(this.current);
    this.#held = this.#held.filter((each) => each.id !== item.id);
    this.state.next = this.state.next.filter((each) => each.id !== item.id);
    this.current = item;
    this.onChange();
  }

  #count(before, after) {
    for (const [name, step] of [
      [before, -1],
      [after, 1],
    ]) {
      const known = this.classNamed(name);
      if (!known) continue;
      known.count += step;
      this.state.labelled += step;
    }
  }

  /** Rename a class in the list and in the answers, or in those of `actions` alone. Return the actions changed. */
  #relabel(old, name, actions) {
    const renamed = this.classNamed(old);
    if (renamed && !this.classNamed(name)) renamed.name = name;
    const relabelled = this.history.filter((entry) => entry.label === old && (actions?.includes(entry.action) ?? true));
    for (const entry of relabelled) entry.label = name;
    return relabelled.map((entry) => entry.action);
  }
}
