// The last few minutes of the Caches' traffic, from the differences between their counters.

import { chart } from "./chart.js";

/** @typedef {import("./api.js").Traffic} Traffic */

const requests = chart("Requests", "/s", 10);
const latency = chart("Read latency, 99% within", " ms", 1);
const hits = chart("Cache hit rate", "%", 100);
export const chartCards = [requests.card, latency.card, hits.card];

/** @type {Map<string, Traffic>} */
let earlier = new Map();
let earlierAt = 0;

/** @param {import("./api.js").ClusterNode[]} nodes */
export function advanceCharts(nodes) {
  const latest = new Map(nodes.flatMap(({ id, traffic }) => (traffic ? [[id, traffic]] : [])));
  const [before, seconds] = [earlier, (performance.now() - earlierAt) / 1000];
  [earlier, earlierAt] = [latest, performance.now()];
  if (before.size === 0) {
    return;
  }
  const rise = (/** @type {(traffic: Traffic) => number} */ count) =>
    [...latest].reduce((sum, [id, now]) => sum + count(now) - count(before.get(id) ?? now), 0);
  const [reads, writes, found] = [rise((it) => it.reads), rise((it) => it.writes), rise((it) => it.hits)];
  const bounds = [...latest.values()][0]?.read_seconds.map(([bound]) => bound) ?? [];
  const within = (/** @type {number} */ share) => {
    let left = reads * share;
    const bound = bounds.find((_, at) => (left -= rise((it) => it.read_seconds[at][1])) <= 0);
    return reads > 0 ? 1000 * (bound ?? Infinity) : NaN;
  };
  const perSecond = (/** @type {number} */ count) => Math.round(count / seconds).toLocaleString();

  requests.add((reads + writes) / seconds, `${perSecond(writes)} writes, ${perSecond(rise((it) => it.errors))} errors`);
  latency.add(within(0.99), reads > 0 ? `half within ${within(0.5)} ms` : "no reads");
  hits.add((100 * found) / (found + rise((it) => it.misses)), `${perSecond(found)} hits a second`);
}
