// Building the page. Text only ever becomes text nodes, so no key or file name can be markup.

/** @typedef {Node | string | false} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> | string} properties, or just its class
 * @param {Child[]} children
 */
export function make(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  element.append(...children.filter((child) => child !== false));
  return element;
}

/** @type {number | undefined} */
let noticeTimer;

/** @param {unknown} news */
export function notify(news) {
  // An open dialog covers the page's own.
  const notices = [...document.querySelectorAll(".notice")];
  const notice = notices.findLast((it) => it.closest("dialog[open]")) ?? notices[0];
  notices.forEach((it) => it.replaceChildren());
  notice.replaceChildren(news instanceof Error ? news.message : String(news));
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), 8000);
}

/**
 * @param {string} label
 * @param {string} subject what it acts on, for a screen reader
 * @param {() => Promise<string | void>} act returns what to tell the operator
 */
export function button(label, subject, act) {
  const onclick = () => act().then((news) => news && notify(news), notify);
  return make("button", { type: "button", ariaLabel: `${label} ${subject}`.trim(), onclick }, label);
}

/**
 * Replaces what a part of the page shows, if that has changed, and keeps the keyboard's place.
 * @param {HTMLElement} part
 * @param {Child[]} children
 */
export function show(part, ...children) {
  const next = make("div", {}, ...children);
  if (next.innerHTML !== part.innerHTML) {
    const place = [...part.querySelectorAll("button")].findIndex((it) => it === document.activeElement);
    part.replaceChildren(...next.childNodes);
    part.querySelectorAll("button")[place]?.focus();
  }
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const head = make("tr", {}, ...headings.map((text) => make("th", { scope: "col" }, text)));
  // A narrow screen stacks the cells, each beside its heading.
  const labelled = (/** @type {Child} */ content, /** @type {number} */ at) => {
    const cell = make("td", {}, content);
    cell.dataset.heading = headings[at];
    return cell;
  };
  const body = rows.map((cells) => make("tr", {}, ...cells.map(labelled)));
  return make("table", {}, make("thead", {}, head), make("tbody", {}, ...body));
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/**
 * @param {number} value
 * @param {number} max
 */
export function bar(value, max) {
  return make("progress", { max: max || 1, value: Math.min(value, max), ariaHidden: "true" });
}

/**
 * @param {number} used
 * @param {number} total
 */
export function fill(used, total) {
  return make("span", "row", bar(used, total), `${size(used)} of ${size(total)}`);
}

/** @param {string} timestamp */
export const moment = (timestamp) => new Date(timestamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

/**
 * @param {string} title
 * @param {Child[]} children
 */
export const section = (title, ...children) => make("section", "card", make("h2", {}, title), ...children);
