import { byId, make, setText } from "./dom.js";
import { megahertz, mode, number, visible, when } from "./format.js";

const STATUS_WORDS = { unsure: "unsure", failed: "failed its check", unchecked: "no check" };

export const content = ({ fields, text }) => visible(fields.decoded?.summary ?? (text || fields.payload));

function row(entry, choose) {
  const { fields, address, text } = entry;
  const facts = [when(fields), address?.startsWith("node") && address, megahertz(fields.freq_hz), mode(fields)];
  const status = STATUS_WORDS[fields.status] && make("span", `tag ${fields.status}`, STATUS_WORDS[fields.status]);
  const button = make(
    "button", "packet",
    make("span", fields.decoded || text ? "content" : "content hex", content(entry)),
    make("span", "snr", `${number(fields.snr_db, 1)} dB`),
    make("span", "facts", facts.filter(Boolean).join(" · "), status),
  );
  button.type = "button";
  button.addEventListener("click", () => choose(entry));
  return make("li", "", button);
}

export class Packets {
  entries = [];
  #rows = new Map();
  #choose;

  constructor(choose) {
    this.#choose = choose;
    byId("filter").addEventListener("input", () => this.#filter(this.entries));
    byId("download").addEventListener("click", () => this.#download());
    byId("packets").addEventListener("keydown", (event) => this.#step(event));
  }

  clear() {
    this.entries = [];
    this.#rows.clear();
    byId("packets").replaceChildren();
    this.#filter([]);
  }

  add(entries, most) {
    for (const entry of entries) {
      const item = row(entry, this.#choose), { payload, status, protocol, decoded } = entry.fields;
      entry.words = [item.textContent, entry.address, payload, status, protocol, JSON.stringify(decoded)].join(" ").toLowerCase();
      this.#rows.set(entry, item);
      byId("packets").prepend(item);
    }
    this.entries.push(...entries);
    for (const old of this.entries.splice(0, Math.max(0, this.entries.length - most))) {
      this.#rows.get(old).remove();
      this.#rows.delete(old);
    }
    this.#filter(entries);
  }

  filterBy(text) {
    byId("filter").value = text;
    this.#filter(this.entries);
    byId("heard").scrollIntoView({ block: "nearest" });
  }

  get #shown() {
    return this.entries.filter((entry) => !this.#rows.get(entry).hidden);
  }

  #filter(entries) {
    const typed = byId("filter").value.trim().toLowerCase(), isNode = /^node \d+$/.test(typed);
    const matches = (entry) => (isNode ? entry.address === typed : typed.split(/\s+/).every((word) => entry.words.includes(word)));
    for (const entry of entries) this.#rows.get(entry).hidden = !matches(entry);
    const count = this.#shown.length, all = this.entries.length;
    setText(byId("count"), count < all ? `${count} of ${all}` : String(all || ""));
    setText(byId("no-packets"), all ? "No packet matches." : "Packets appear here as they arrive.");
    byId("no-packets").hidden = count > 0;
    byId("download").disabled = count === 0;
  }

  #step(event) {
    const way = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!way) return;
    const buttons = [...byId("packets").querySelectorAll("li:not([hidden]) button")];
    buttons[buttons.indexOf(event.target) + way]?.focus();
    event.preventDefault();
  }

  #download() {
    const lines = this.#shown.map((entry) => `${JSON.stringify(entry.fields)}\n`);
    const href = URL.createObjectURL(new Blob(lines, { type: "application/x-ndjson" }));
    Object.assign(make("a"), { href, download: "packets.jsonl" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}
