// A line chart of the last three minutes, which gives the value under the pointer or the arrow keys.

import { make } from "./dom.js";

const SPAN_SECONDS = 180;
const [WIDTH, HEIGHT] = [320, 120];
const [LEFT, RIGHT, TOP, BOTTOM] = [56, 314, 8, 100];

/** @typedef {{at: number, value: number}} Point */

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.textContent = text;
  return element;
}

/** @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/**
 * @param {string} title
 * @param {string} unit
 * @param {number} leastTop
 */
export function chart(title, unit, leastTop) {
  const [figure, note] = [make("div", "figure"), make("div", "faint")];
  const plot = shape("svg", { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", tabindex: 0, "aria-label": `${title}, over three minutes` });
  const inWords = (/** @type {number} */ value) => (isFinite(value) ? value.toLocaleString(undefined, { notation: "compact", maximumSignificantDigits: 3 }) + unit : "–");
  /** @type {Point[]} */
  let points = [];
  /** @type {Point | undefined} */
  let chosen;
  let remark = "\u00a0";
  const age = (/** @type {Point} */ point) => (points[points.length - 1].at - point.at) / 1000;
  const across = (/** @type {number} */ seconds) => RIGHT - ((RIGHT - LEFT) * seconds) / SPAN_SECONDS;

  /** @param {Point | undefined} point */
  function draw(point) {
    chosen = point && points.includes(point) ? point : undefined;
    const top = roundUp(Math.max(leastTop, ...points.map((it) => it.value).filter(isFinite)));
    const down = (/** @type {number} */ value) => BOTTOM - ((BOTTOM - TOP) * Math.min(value || 0, top)) / top;
    const scale = [0, top / 2, top].flatMap((value) => [
      shape("line", { class: "rule", x1: LEFT, x2: RIGHT, y1: down(value), y2: down(value) }),
      shape("text", { x: LEFT - 6, y: down(value) + 4, "text-anchor": "end" }, inWords(value)),
    ]);
    const times = [3, 2, 1, 0].map((minutes) =>
      shape("text", { x: across(60 * minutes), y: HEIGHT - 4, "text-anchor": minutes ? "middle" : "end" }, minutes ? `−${minutes} min` : "now"));
    const curve = shape("polyline", { class: "curve", points: points.map((it) => `${across(age(it))},${down(it.value)}`).join(" ") });
    plot.replaceChildren(...scale, ...times, curve);
    if (chosen) {
      const x = across(age(chosen));
      plot.append(shape("line", { class: "mark", x1: x, x2: x, y1: TOP, y2: BOTTOM }), shape("circle", { class: "mark", cx: x, cy: down(chosen.value), r: 4 }));
    }
    figure.textContent = inWords((chosen ?? points.at(-1))?.value ?? NaN);
    note.textContent = chosen ? `at ${new Date(chosen.at).toLocaleTimeString()}` : remark;
  }

  plot.onpointermove = ({ clientX }) => {
    const { left, width } = plot.getBoundingClientRect();
    const distance = (/** @type {Point} */ point) => Math.abs(across(age(point)) - ((clientX - left) * WIDTH) / width);
    draw([...points].sort((one, other) => distance(one) - distance(other))[0]);
  };
  plot.onpointerleave = plot.onblur = () => draw(undefined);
  plot.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    draw(step ? points[Math.max(0, (chosen ? points.indexOf(chosen) : points.length) + step)] : chosen);
  };
  draw(undefined);
  return {
    card: make("section", "card", make("h2", {}, title), figure, note, plot),
    /**
     * @param {number} value NaN if there was nothing to measure
     * @param {string} latestRemark
     */
    add(value, latestRemark) {
      points.push({ at: Date.now(), value });
      [points, remark] = [points.filter((it) => age(it) >= 0 && age(it) <= SPAN_SECONDS), latestRemark];
      draw(chosen);
    },
  };
}
