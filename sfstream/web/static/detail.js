import { byId, pair, setText } from "./dom.js";
import { megahertz, mode, number, signed, visible, when } from "./format.js";
import { content } from "./packets.js";

let asking = null;

function* flattened(fields) {
  for (const [name, value] of Object.entries(fields)) {
    if (value === null || value === "" || name === "summary") continue;
    if (typeof value === "object" && !Array.isArray(value)) yield* flattened(value);
    else yield [name.replaceAll("_", " "), Array.isArray(value) ? JSON.stringify(value) : value];
  }
}

async function showPicture(packetNumber) {
  const picture = byId("picture"), note = byId("picture-note");
  asking?.abort();
  const { signal } = (asking = new AbortController());
  picture.hidden = true;
  URL.revokeObjectURL(picture.src);
  setText(note, "Drawing what the receiver saw…");
  try {
    const answer = await fetch(`pictures/${packetNumber}.png`, { signal });
    if (answer.ok) picture.src = URL.createObjectURL(await answer.blob());
    picture.hidden = !answer.ok;
    setText(note, answer.ok ? "" : await answer.text());
  } catch {
    if (!signal.aborted) setText(note, "The receiver does not answer.");
  }
}

export function showDetail(entry) {
  const { fields, margin_db } = entry;
  const facts = [
    ["status", fields.status],
    ["mode", `${mode(fields)} ${fields.cr}`],
    ["bandwidth", `${+(fields.bandwidth_hz / 1e3).toFixed(2)} kHz`],
    ["channel", megahertz(fields.freq_hz)],
    ["SNR", `${number(fields.snr_db, 1)} dB`],
    ["margin", margin_db === null ? null : `${number(margin_db, 1)} dB`],
    ["level", "level_dbm" in fields ? `${number(fields.level_dbm)} dBm` : `${number(fields.level_dbfs)} dBFS`],
    ["offset", `${signed(fields.cfo_hz)} Hz`],
    ["drift", `${signed(fields.drift_hz_s)} Hz/s`],
    ["airtime", `${fields.duration_s.toFixed(2)} s`],
    ["node", fields.node],
    ...flattened(fields.decoded ?? {}),
  ];
  const pairs = facts.filter(([, value]) => value !== null).map(([name, value]) => pair(visible(name), visible(value)));
  setText(byId("detail-title"), `Packet at ${when(fields)}`);
  setText(byId("detail-summary"), content(entry));
  byId("detail-fields").replaceChildren(...pairs, pair("payload", fields.payload, "wide hex"));
  byId("detail").showModal();
  showPicture(entry.number);
}

byId("close").addEventListener("click", () => byId("detail").close());
byId("detail").addEventListener("close", () => asking?.abort());
