// Whether the photos are safe, how much room is left, and what is going on.

import * as api from "./api.js";
import { advanceCharts, chartCards } from "./traffic.js";
import { bar, make, show, size, table } from "./dom.js";
import { welcome } from "./welcome.js";

const PROBLEMS_MAX = 8;
const ONE_COPY = "No damage is known. A disk that fails takes its photos with it, so keep a backup.";
const HEADLINES = {
  ok: "All photos are safe",
  degraded: "All photos can be read, but something needs attention",
  critical: "Some photos or writes are at risk",
};

/** @param {api.Status} status */
function health({ health, problems, replicas }) {
  const isOnlyCopy = health === "ok" && replicas === 1;
  const shown = problems.slice(0, PROBLEMS_MAX).map((text) => make("li", {}, text[0].toUpperCase() + text.slice(1)));
  const more = problems.length > PROBLEMS_MAX && make("li", {}, "And more, which `hayloft status` lists");
  const detail = health === "ok"
    ? make("p", {}, isOnlyCopy ? ONE_COPY : "Every volume has all its replicas or its parity, in sync and undamaged.")
    : make("ul", {}, ...shown, more);
  return make("section", `card health ${health}`, make("h1", {}, isOnlyCopy ? "All photos can be read, and each has only one copy" : HEADLINES[health]), detail);
}

/**
 * @param {api.Status} status
 * @param {api.ClusterNode[]} nodes
 */
function totals(status, nodes) {
  const stores = nodes.filter((node) => node.up && node.role === "store");
  const total = stores.reduce((sum, store) => sum + store.total_bytes, 0);
  const free = stores.reduce((sum, store) => sum + store.free_bytes, 0);
  const caches = nodes.filter((node) => node.up && node.role === "cache").length;
  const card = (/** @type {string} */ title, /** @type {string} */ figure, /** @type {(Node | string)[]} */ ...rest) =>
    make("section", "card", make("h2", {}, title), make("div", "figure", figure), make("div", "faint", ...rest));
  return [
    card("Capacity", `${size(free)} free`, `of ${size(total)}`, bar(total - free, total)),
    card("Stored", size(status.bytes), `${status.needles.toLocaleString()} needles, ${size(status.garbage_bytes)} of garbage`,
      status.stored_per_byte ? make("div", {}, `${status.stored_per_byte.toFixed(2)} bytes on disk for each byte of photos`) : ""),
    card("Volumes", status.volumes.toLocaleString(), `${status.writable_volumes} writable`),
    card("Stores", `${status.stores_up} of ${status.stores} up`, `and ${caches} ${caches === 1 ? "Cache" : "Caches"}`),
  ];
}

/** @param {api.Job[]} jobs */
function running(jobs) {
  const rows = jobs.filter((job) => job.doing || job.error).map(({ node, name, doing, error }) => {
    const percent = doing?.match(/(\d+)% done/)?.[1];
    const what = error ? make("span", "critical", `${name} fails: ${error}`) : (doing ?? "");
    return [node ? make("code", {}, node) : "Directory", what, percent !== undefined && bar(Number(percent), 100)];
  });
  return rows.length > 0 ? table(["Where", "What", "Progress"], rows) : make("p", "faint", "None at the moment.");
}

/** @returns {api.Page} */
export function overviewPage() {
  const [top, jobs] = [make("div"), make("div")];
  const refresh = async () => {
    const [status, nodes] = await Promise.all([api.status(), api.nodes()]).catch((error) => {
      show(top, make("section", "card health critical", make("h1", {}, "The state is not known"), make("p", {}, error.message)));
      throw error;
    });
    show(top, health(status), status.needles === 0 && welcome(nodes), make("div", "cards", ...totals(status, nodes)));
    show(jobs, running(status.jobs));
    advanceCharts(nodes);
  };
  return { content: [top, make("div", "cards", ...chartCards), make("section", "card", make("h2", {}, "Running jobs"), jobs)], refresh };
}
