import { showDetail } from "./detail.js";
import { byId, setText } from "./dom.js";
import { showHealth } from "./health.js";
import { Nodes } from "./nodes.js";
import { Packets } from "./packets.js";
import { Waterfall } from "./waterfall.js";

const FIRST_RETRY_MS = 500, LAST_RETRY_MS = 5000;
const SILENCE_MS = 15_000;  // the server speaks at least once a second
const TRY_AGAIN_LATER = 1013;

const waterfall = new Waterfall(showDetail), packets = new Packets(showDetail);
const nodes = new Nodes((address) => packets.filterBy(address));
let overview = null, isDrawDue = false;

function showState(text, className) {
  setText(byId("state"), text);
  byId("state").className = className;
}

function drawSoon() {
  if (isDrawDue || !overview) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    waterfall.draw(overview, packets.entries);
    nodes.age(overview.now_s);
    showHealth(overview);
  });
}

function update(news) {
  overview = news.overview;
  if (news.packets.length) packets.add(news.packets, overview.limits.packets);
  nodes.add(news.nodes, overview.limits.nodes);
  setText(byId("source"), overview.source);
  if (overview.has_ended) showState("Ended", "");
  else if (overview.is_stalled) showState("No samples", "warn");
  else showState(overview.health.is_live ? "Live" : "Replaying", "good");
}

// Each connection begins with all the history that the server holds, so the page starts afresh with it.
function connect(retry_ms) {
  const link = new WebSocket(new URL("live", location.href.replace(/^http/, "ws")));
  let isFirst = true, watchdog = null;
  const lost = ({ code }) => {
    clearTimeout(watchdog);
    link.onmessage = link.onclose = null;
    link.close();
    showState(code === TRY_AGAIN_LATER ? "Too many viewers" : "Reconnecting", "warn");
    setTimeout(connect, retry_ms, Math.min(2 * retry_ms, LAST_RETRY_MS));
  };
  const watch = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(lost, SILENCE_MS, {});
  };
  link.binaryType = "arraybuffer";
  link.onclose = lost;
  link.onmessage = ({ data }) => {
    if (isFirst) for (const part of [waterfall, packets, nodes]) part.clear();
    [isFirst, retry_ms] = [false, FIRST_RETRY_MS];
    if (typeof data === "string") update(JSON.parse(data));
    else waterfall.add(data, overview.limits);
    watch();
    drawSoon();
  };
  watch();
}

history.replaceState(null, "", location.pathname);  // the token is in a cookie now
byId("window").addEventListener("change", drawSoon);
addEventListener("resize", drawSoon);
connect(FIRST_RETRY_MS);
