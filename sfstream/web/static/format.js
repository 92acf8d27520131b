export const number = (value, digits = 0) => (value === null ? "–" : value.toFixed(digits).replace(/^-(0\.?0*)$/, "$1").replace("-", "−"));
export const signed = (value, digits = 0) => (value > 0 ? "+" : "") + number(value, digits);
export const megahertz = (hertz) => `${+(hertz / 1e6).toFixed(4)} MHz`;
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const mode = (fields) => (fields.protocol === "lora" ? `LoRa SF${fields.sf}` : `SF${fields.sf}+${fields.m}`);

// Control codes and changes of writing direction are shown, not obeyed.
export const visible = (text) => String(text).replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, "\ufffd");

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function when(fields) {
  return fields.time_utc ? new Date(fields.time_utc).toLocaleTimeString([], { hourCycle: "h23" }) : `${fields.time_s.toFixed(1)} s`;
}

// Round values between two ends, about `count` of them.
export function ticks(low, high, count) {
  const rough = (high - low) / Math.max(1, count);
  const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}
