import { byId, make, setText } from "./dom.js";
import { counted, duration, number, signed, visible } from "./format.js";

const THIN_MARGIN_DB = 3;

function drawing(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// `leastRange` keeps a steady link's scatter from looking like a storm.
function trend(label, points, column, leastRange, show) {
  const values = points.map((point) => point[column]), times = points.map((point) => point[0]);
  const [low, high, first, last] = [Math.min(...values), Math.max(...values), Math.min(...times), Math.max(...times)];
  const range = Math.max(leastRange, high - low);
  const places = values.map((value, index) =>
    `${last > first ? (100 * (times[index] - first)) / (last - first) : 100},${10 - (20 * (value - (low + high) / 2)) / range}`);
  const description = `${label} from ${show(low)} to ${show(high)}`;
  const line = drawing(
    "svg", { viewBox: "-3 -3 106 26", preserveAspectRatio: "none", role: "img", "aria-label": description },
    drawing("title", {}, description),
    drawing("polyline", { points: places.join(" ") }),
    drawing("polyline", { points: `${places.at(-1)} ${places.at(-1)}`, class: "latest" }),
  );
  return make("div", "trend", make("span", "label", label), make("span", "", show(values.at(-1))), line);
}

export class Nodes {
  #rows = new Map();  // by address, the longest silent first
  #choose;

  constructor(choose) {
    this.#choose = choose;
  }

  clear() {
    this.#rows.clear();
    byId("nodes").replaceChildren();
    byId("no-nodes").hidden = false;
  }

  // A row keeps its place and its button, so that a keyboard's focus stays where it is.
  add(nodes, most) {
    for (const node of nodes) {
      const row = this.#rows.get(node.address) ?? this.#newRow(node.address);
      this.#rows.delete(node.address);
      this.#rows.set(node.address, Object.assign(row, { node }));
      setText(row.button, visible(node.name ? `${node.name} (${node.address})` : node.address));
      row.link.replaceChildren(...this.#link(node));
      byId("no-nodes").hidden = true;
    }
    for (const [address, row] of this.#rows) {
      if (this.#rows.size > most && this.#rows.delete(address)) row.item.remove();
    }
  }

  age(now_s) {
    for (const { node, facts } of this.#rows.values()) {
      setText(facts, `${counted(node.count, "packet")} · ${duration(now_s - node.last_s)} ago`);
    }
  }

  #newRow(address) {
    const button = Object.assign(make("button", "name"), { type: "button", title: "Show only its packets" });
    const facts = make("span", "facts"), link = make("div", "link");
    button.addEventListener("click", () => this.#choose(address));
    return { button, facts, link, item: byId("nodes").appendChild(make("li", "", make("div", "who", button, facts), link)) };
  }

  #link({ points, margin_db }) {
    if (!points.length) return [make("span", "facts", "Heard only through relays")];
    const isThin = margin_db !== null && margin_db < THIN_MARGIN_DB;
    return [
      trend("SNR", points, 1, 6, (value) => `${number(value, 1)} dB`),
      trend("Offset", points, 2, 200, (value) => `${signed(value)} Hz`),
      make("div", "trend", make("span", "label", "Margin"), make("span", isThin ? "warn" : "", `${number(margin_db, 1)} dB`)),
    ];
  }
}
