// Talking to the server. Addresses are relative, so the page works at whatever port a tunnel gives it.

const token = new URLSearchParams(location.search).get("token");
const RETRY_MS = 1000;
const PATIENCE_MS = 10_000; // a tunnel that has died may leave a request open for ever
const GUESS_PATIENCE_MS = 60_000;

export const address = (path) => `${path}?token=${encodeURIComponent(token)}`;
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Fetch a path. An error `isFinal` if asking again cannot help. */
export async function request(path, options) {
  const response = await fetch(address(path), options).catch(() => {
    throw new Error("The server does not answer. Check that sartorch label, and any tunnel, still run.");
  });
  if (response.ok) return response;
  const message = response.status === 500 ? "The server failed. See its terminal." : await response.text();
  throw Object.assign(new Error(message), { isFinal: response.status === 400 });
}

export async function call(name, args = {}) {
  const signal = AbortSignal.timeout(["state", "item", "scene", "place"].includes(name) ? GUESS_PATIENCE_MS : PATIENCE_MS);
  return (await request(`api/${name}`, { method: "POST", body: JSON.stringify(args), signal })).json();
}

/** The actions on their way to the table. They go in order, and each is sent until the server has it or refuses it. */
export class Outbox {
  waiting = 0;
  problem = "";
  #last = Promise.resolve();

  constructor(onChange) {
    this.onChange = onChange;
    addEventListener("beforeunload", (event) => this.waiting && event.preventDefault());
  }

  send(name, args) {
    this.waiting++;
    const sent = this.#last
      .then(() => this.#deliver(name, args))
      .finally(() => {
        this.waiting--;
        this.problem = "";
        this.onChange();
      });
    this.#last = sent.catch(() => {});
    return sent;
  }

  async #deliver(name, args) {
    for (;;) {
      try {
        return await call(name, args);
      } catch (error) {
        if (error.isFinal) throw error;
        this.problem = error.message;
        this.onChange();
        await pause(RETRY_MS);
      }
    }
  }
}
