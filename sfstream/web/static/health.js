import { byId, fill, make, pair } from "./dom.js";
import { number } from "./format.js";

const BUSY_LOAD = 0.8, NOTABLE_CLIPPING = 1e-4;

export function showHealth({ health, servers, advice }) {
  const figures = [
    ["Level", `${number(health.level_dbfs)} dBFS`, health.level_dbfs === null],
    ["Clipping", `${number(100 * health.clipped_share, 1)}%`, health.clipped_share > NOTABLE_CLIPPING],
    ["Load", `${number(100 * health.load)}%`, health.is_live && health.load > BUSY_LOAD],
    ["Samples lost", `${number(health.lost_s, 2)} s`, health.lost_s > 0],
  ];
  if (health.is_live) {
    figures.push(
      ["Overflows", String(health.overflows), health.overflows > 0],
      ["Work shed", `${number(health.shed_s, 1)} s`, health.shed_s > 0],
    );
  }
  fill(byId("health"), figures, () => figures.map(([name, value, isBad]) => pair(name, value, isBad ? "warn" : "")));
  fill(byId("servers"), servers, () =>
    servers.map(({ name, delivered, posted, trouble }) =>
      make("li", "", make("span", "", name), make("span", trouble ? "warn" : "facts", `${delivered} of ${posted} delivered`, trouble && `: ${trouble}`))));
  fill(byId("advice"), advice, () => advice.map(({ text, command }) => make("li", "", text, command && make("code", "", command))));
}
