// Whether the photos are safe, how much room is left, and what is going on.

import * as api from "./api.js";
import { advanceCharts, chartCards } from "./traffic.js";
import { bar, make, show, size, table } from "./dom.js";
import { watchTrash } from "./trash_total.js";
import { welcome } from "./welcome.js";

const PROBLEMS_MAX = 8;
const HEADLINES = {
  degraded: "All photos can be read, but something needs attention",
  critical: "Some photos or writes are at risk",
};

/**
 * What keeps the photos from being safe though every volume is as it should be. The gravest comes first.
 * @param {api.Status} status
 */
function cautions({ replicas, folders_sharing_a_disk, written_off_volumes, lost_and_found }) {
  const found = folders_sharing_a_disk.map((folders) => ({
    headline: "All photos can be read, but their copies share a disk",
    text: `${folders.join(" and ")} are on one file system, so one failure can take several copies.`,
  }));
  if (lost_and_found > 0) {
    found.push({ headline: "All photos can be read, and some have no key", text: `${lost_and_found} upload(s) wait for you in lost-and-found.` });
  }
  if (replicas === 1) {
    found.unshift({ headline: "All photos can be read, and each has only one copy", text: "A disk that fails takes its photos with it, so keep a backup." });
  }
  if (written_off_volumes > 0) {
    found.unshift({ headline: "Some photos have been lost, and the rest can be read", text: `${written_off_volumes} volume(s) were written off, with their photos.` });
  }
  return found;
}

/** @param {api.Status} status */
function health(status) {
  const warnings = cautions(status);
  const problems = status.problems.slice(0, PROBLEMS_MAX).map((text) => text[0].toUpperCase() + text.slice(1));
  if (status.problems.length > PROBLEMS_MAX) {
    problems.push("And more, which `hayloft status` lists");
  }
  const lines = [...problems, ...warnings.map(({ text }) => text)];
  const detail = lines.length > 0
    ? make("ul", {}, ...lines.map((text) => make("li", {}, text)))
    : make("p", {}, "Every volume has all its replicas or its parity, in sync and undamaged.");
  if (status.health !== "ok") {
    const hasLost = status.health === "degraded" && status.written_off_volumes > 0;
    return make("section", `card health ${status.health}`, make("h1", {}, hasLost ? warnings[0].headline : HEADLINES[status.health]), detail);
  }
  const headline = warnings[0]?.headline ?? (problems.length > 0 ? HEADLINES.degraded : "All photos are safe");
  return make("section", `card health ${lines.length > 0 ? "degraded" : "ok"}`, make("h1", {}, headline), detail);
}

/**
 * @param {api.Status} status
 * @param {api.ClusterNode[]} nodes
 * @param {string} trash
 */
function totals(status, nodes, trash) {
  const { total_bytes: total, free_bytes: free } = status;
  const caches = nodes.filter((node) => node.up && node.role === "cache").length;
  const card = (/** @type {string} */ title, /** @type {string} */ figure, /** @type {(Node | string)[]} */ ...rest) =>
    make("section", "card", make("h2", {}, title), make("div", "figure", figure), make("div", "faint", ...rest));
  return [
    card("Capacity", `${size(free)} free`, `of ${size(total)}`, bar(total - free, total)),
    card("Stored", size(status.bytes), `${status.needles.toLocaleString()} needles, ${size(status.garbage_bytes)} of garbage`, make("div", {}, trash),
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
  let trash = "";
  const countTrash = watchTrash((text) => (trash = text));
  const refresh = async () => {
    const [status, nodes] = await Promise.all([api.status(), api.nodes()]).catch((error) => {
      show(top, make("section", "card health critical", make("h1", {}, "The state is not known"), make("p", {}, error.message)));
      throw error;
    });
    countTrash(status);
    // The needles of a Store that is down may not be counted.
    const isNew = status.needles === 0 && status.stores_up === status.stores && status.health !== "critical" && status.written_off_volumes === 0;
    show(top, health(status), isNew && welcome(nodes), make("div", "cards", ...totals(status, nodes, trash)));
    show(jobs, running(status.jobs));
    advanceCharts(nodes);
  };
  return { content: [top, make("div", "cards", ...chartCards), make("section", "card", make("h2", {}, "Running jobs"), jobs)], refresh };
}
