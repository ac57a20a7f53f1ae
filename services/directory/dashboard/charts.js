// The last few minutes of the Caches' traffic, from the differences between their counters.

import { make } from "./dom.js";

/** @typedef {import("./api.js").Traffic} Traffic */

const POINTS_MAX = 90;

/**
 * @param {string} title
 * @param {string} unit
 * @param {number} leastTop
 */
function chart(title, unit, leastTop) {
  const [figure, note] = [make("div", "figure", "–"), make("div", "faint", "\u00a0")];
  const canvas = make("canvas", { width: 720, height: 160, ariaHidden: "true" });
  /** @type {number[]} */
  let points = [];
  return {
    card: make("section", "card", make("h2", {}, title), figure, note, canvas),
    /**
     * @param {number} value NaN if there was nothing to measure
     * @param {string} remark
     */
    add(value, remark) {
      points = [...points, value || 0].slice(-POINTS_MAX);
      figure.textContent = isNaN(value) ? "–" : Number(value.toPrecision(3)).toLocaleString() + unit;
      note.textContent = remark;
      draw(canvas, points, Math.max(leastTop, ...points));
    },
  };
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {number[]} points
 * @param {number} top
 */
function draw(canvas, points, top) {
  const [pen, { width, height }] = [canvas.getContext("2d"), canvas];
  if (!pen) {
    return;
  }
  pen.reset();
  pen.strokeStyle = pen.fillStyle = getComputedStyle(canvas).color;
  pen.lineWidth = 4;
  pen.lineJoin = "round";
  points.forEach((point, at) => pen.lineTo((width * at) / Math.max(1, points.length - 1), height - 3 - ((height - 6) * point) / top));
  pen.stroke();
  pen.lineTo(width, height);
  pen.lineTo(0, height);
  pen.globalAlpha = 0.15;
  pen.fill();
}

const requests = chart("Requests a second", "", 1);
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
