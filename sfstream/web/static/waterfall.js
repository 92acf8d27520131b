import { byId, fill, make } from "./dom.js";
import { mode, number, ticks } from "./format.js";

const STOPS = [[9, 16, 34], [18, 44, 78], [19, 100, 122], [52, 168, 150], [190, 222, 130], [255, 250, 220]];
const BELOW_NOISE = 8, RANGE = 56;  // in a row's steps of half a decibel
const SHORTEST_S = 3, LABEL_PIXELS = 34;

const palette = new Uint32Array(RANGE + 1).map((_, step) => {
  const place = (Math.min(step, RANGE - 0.001) / RANGE) * (STOPS.length - 1), low = Math.floor(place);
  const [red, green, blue] = STOPS[low].map((value, part) => Math.round(value + (place - low) * (STOPS[low + 1][part] - value)));
  return (255 << 24) | (blue << 16) | (green << 8) | red;
});
const percent = (share) => `${(100 * share).toFixed(3)}%`;

function placed(className, style, ...children) {
  const element = make("div", className, ...children);
  Object.assign(element.style, style);
  return element;
}

export class Waterfall {
  #rows = new Map();  // by number, the oldest first
  #outlines = new Map();
  #noise = null;
  #choose;

  constructor(choose) {
    this.#choose = choose;
  }

  clear() {
    this.#rows.clear();
    this.#outlines.clear();
    this.#noise = null;
    byId("outlines").replaceChildren();
  }

  add(buffer, { bins, rows }) {
    let row;
    for (let at = 0; at < buffer.byteLength; at += 4 + bins) {
      row = new Uint8Array(buffer.slice(at + 4, at + 4 + bins));
      this.#rows.set(new DataView(buffer).getUint32(at, true), row);
    }
    for (const key of this.#rows.keys()) {
      if (this.#rows.size <= rows) break;
      this.#rows.delete(key);
    }
    const recent = [...this.#rows.values()].slice(-200).filter((_, index) => index % 20 === 0);
    const middles = recent.map((each) => each.slice().sort()[bins / 4] + 2).sort((a, b) => a - b);
    this.#noise = middles[middles.length >> 1];
  }

  draw(overview, packets) {
    if (!overview.rate_hz) return;
    const wanted = Number(byId("window").value), first = (this.#rows.keys().next().value ?? 0) * overview.limits.row_s;
    const seconds = overview.has_ended ? Math.min(wanted, Math.max(SHORTEST_S, overview.now_s - first)) : wanted;
    const across = (hertz) => 0.5 + (hertz - overview.center_hz) / overview.rate_hz;
    this.#paint(overview, seconds);
    this.#drawAxes(overview, seconds, across);
    this.#drawOutlines(overview, packets, seconds, across);
  }

  // Each line of pixels takes the loudest of its rows, so that a short packet still shows.
  #paint({ now_s, limits: { bins, row_s } }, seconds) {
    const canvas = byId("waterfall"), count = Math.round(seconds / row_s), each = Math.ceil(count / 800);
    const height = Math.ceil(count / each), newest = Math.ceil(now_s / row_s / each) * each - 1;
    if (canvas.width !== bins || canvas.height !== height) Object.assign(canvas, { width: bins, height });
    const image = new ImageData(bins, height), pixels = new Uint32Array(image.data.buffer), line = new Uint8Array(bins);
    for (let y = 0; y < height; y++) {
      line.fill(0);
      for (let part = 0; part < each; part++) {
        this.#rows.get(newest - y * each - part)?.forEach((value, x) => { if (value > line[x]) line[x] = value; });
      }
      for (let x = 0; x < bins; x++) pixels[y * bins + x] = palette[Math.max(0, Math.min(RANGE, line[x] - this.#noise + BELOW_NOISE))];
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  #drawAxes({ center_hz, rate_hz, channels, has_ended, now_s }, seconds, across) {
    const { clientWidth: width, clientHeight: height } = byId("fall");
    fill(byId("freq-axis"), [center_hz, rate_hz, width], () => [
      make("div", "unit", "MHz"),
      ...ticks(center_hz - 0.47 * rate_hz, center_hz + 0.47 * rate_hz, width / 55).map((hertz) =>
        placed("tick", { left: percent(across(hertz)) }, String(+(hertz / 1e6).toFixed(4)))),
    ]);
    const top = has_ended ? now_s : 0;  // a run that has ended counts from its start, and a live one back from now
    fill(byId("time-axis"), [seconds, height, top], () =>
      ticks(has_ended ? Math.max(0, top - seconds) : -seconds, top, height / 70).map((time) =>
        placed("tick", { top: percent((top - time) / seconds) }, time || has_ended ? `${number(time, time % 1 ? 1 : 0)} s` : "now")));
    fill(byId("channels"), [channels, center_hz, rate_hz], () =>
      channels.map(({ freq_hz, bandwidth_hz, label }) =>
        placed("channel", { left: percent(across(freq_hz - bandwidth_hz / 2)), width: percent(bandwidth_hz / rate_hz) }, make("span", "", label))));
  }

  #drawOutlines({ now_s, rate_hz }, packets, seconds, across) {
    const shown = new Set(), height = byId("fall").clientHeight;
    for (const entry of packets) {
      const { time_s, duration_s, freq_hz, cfo_hz, bandwidth_hz, snr_db, status } = entry.fields;
      if (time_s + duration_s < now_s - seconds) continue;
      let outline = this.#outlines.get(entry.number);
      if (!outline) {
        outline = make("div", `outline ${status}`, make("span", "", `${mode(entry.fields)}\n${number(snr_db)} dB`));
        outline.addEventListener("click", () => this.#choose(entry));
        this.#outlines.set(entry.number, byId("outlines").appendChild(outline));
      }
      shown.add(entry.number);
      outline.classList.toggle("short", (duration_s / seconds) * height < LABEL_PIXELS);
      Object.assign(outline.style, {
        left: percent(across(freq_hz + cfo_hz - bandwidth_hz / 2)),
        width: percent(bandwidth_hz / rate_hz),
        top: percent((now_s - time_s - duration_s) / seconds),
        height: percent(duration_s / seconds),
      });
    }
    for (const [key, outline] of this.#outlines) {
      if (!shown.has(key) && this.#outlines.delete(key)) outline.remove();
    }
  }
}
