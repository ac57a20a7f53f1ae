// Tiles that can be selected, a page at a time, so that a folder of any size stays quick.

import { button, make, notify } from "./dom.js";
import { forgetThumbnails } from "./pictures.js";

export const PAGE_TILES = 120;
/** The server can give an empty page with more behind it. This many are passed over. */
const EMPTY_PAGES_MAX = 50;
/** It rests this many times as long as the last listing took, before it looks for changes. */
const REST_FACTOR = 10;

/**
 * @template Item
 * @typedef {object} Listing
 * @property {Item[]} items
 * @property {string | null} next
 * @property {string} [gap] what could not be listed
 */

/**
 * @template Item
 * @param {object} source
 * @param {(after: string) => Promise<Listing<Item>>} source.load
 * @param {(item: Item, all: () => Item[]) => {name: string, face: HTMLElement}} source.describe
 * @param {Record<string, (chosen: Item[]) => Promise<string | void>>} source.actions by label
 * @param {() => Promise<string>} source.whenEmpty
 */
export function grid({ load, describe, actions, whenEmpty }) {
  /** @typedef {{item: Item, box: HTMLInputElement, element: HTMLElement}} Tile */

  const tiles = make("ul", "tiles");
  const remark = make("p", { className: "card", hidden: true });
  const count = make("span", { className: "faint", role: "status" });
  /** Where each page so far starts. */
  let starts = [""];
  /** @type {string | null} */
  let next = null;
  /** @type {Tile[]} */
  let shown = [];
  let latestTurn = 0;
  let restsUntil = 0;
  let anchor = 0;

  const chosen = () => shown.filter(({ box }) => box.checked).map(({ item }) => item);
  const select = (/** @type {Tile[]} */ range, /** @type {boolean} */ checked) => {
    range.forEach(({ box }) => (box.checked = checked));
    const number = chosen().length;
    count.textContent = number > 0 ? `${number} selected` : "";
    all.checked = number > 0 && number === shown.length;
    acts.forEach((it) => (it.disabled = number === 0));
  };
  const all = make("input", { type: "checkbox", onchange: () => select(shown, all.checked) });
  const acts = Object.entries(actions).map(([label, act]) => button(label, "the selection", () => act(chosen())));
  const back = button("Previous", "page", () => turnTo(starts.slice(0, -1)));
  const onward = button("Next", "page", () => turnTo([...starts, next ?? ""]));
  const bar = make("div", { className: "row bar", hidden: true }, make("label", "row", all, "Select all"), ...acts, count);
  const number = make("span", "faint");
  const pager = make("div", { className: "row", hidden: true }, back, onward, number);

  /**
   * @param {Item} item
   * @returns {Tile}
   */
  function tile(item) {
    const { name, face } = describe(item, () => shown.map((it) => it.item));
    const onclick = (/** @type {MouseEvent} */ { shiftKey }) => {
      const at = shown.findIndex((it) => it.box === box);
      select(shiftKey ? shown.slice(Math.min(anchor, at), Math.max(anchor, at) + 1) : [], box.checked);
      anchor = at;
    };
    const box = make("input", { type: "checkbox", ariaLabel: `Select ${name}`, onclick });
    return { item, box, element: make("li", { className: "card", title: name }, face, box) };
  }

  /**
   * An item that has not changed keeps its tile, and with it its picture, its tick and the focus.
   * @param {Item[]} items
   */
  function showTiles(items) {
    const known = new Map(shown.map((it) => [JSON.stringify(it.item), it]));
    const focused = /** @type {HTMLElement} */ (document.activeElement);
    shown = items.map((item) => known.get(JSON.stringify(item)) ?? tile(item));
    if (shown.length !== tiles.children.length || shown.some((it, at) => it.element !== tiles.children[at])) {
      tiles.replaceChildren(...shown.map((it) => it.element));
      focused.focus({ preventScroll: true });
      forgetThumbnails();
    }
    select([], false);
    bar.hidden = shown.length === 0;
  }

  /** @param {string} text */
  function say(text) {
    remark.textContent = text;
    remark.hidden = text === "";
  }

  /**
   * The last of those pages that has anything on it, and what is to be said of it.
   * @param {string[]} pages
   * @returns {Promise<{pages: string[], items: Item[], next: string | null, text: string}>}
   */
  async function find(pages) {
    let page = await load(pages[pages.length - 1]);
    const gaps = new Set([page.gap]);
    for (let passed = 0; page.items.length === 0 && page.next !== null && passed < EMPTY_PAGES_MAX; passed += 1) {
      page = await load(page.next);
      gaps.add(page.gap);
    }
    const gap = [...gaps].filter(Boolean).join(" ");
    if (page.items.length > 0 || gap) {
      return { ...page, pages, text: gap };
    } else if (page.next !== null) {
      return { ...page, pages, text: "Nothing has turned up so far. The next page goes on looking." };
    }
    return pages.length > 1 ? find(pages.slice(0, -1)) : { ...page, pages, text: await whenEmpty() };
  }

  /** @param {string[]} pages */
  async function turnTo(pages) {
    const turn = ++latestTurn;
    const began = performance.now();
    restsUntil = Infinity;
    const page = await find(pages).catch((/** @type {Error} */ error) => error);
    if (turn !== latestTurn) {
      return;
    }
    restsUntil = performance.now() + REST_FACTOR * Math.min(performance.now() - began, 3000);
    if (page instanceof Error) {
      return say(`This cannot be listed now${shown.length > 0 ? ", so what is shown may be out of date" : ""}. ${page.message}`);
    } else if (!tiles.isConnected) {
      return;
    } else if (page.pages.length !== starts.length) {
      scrollTo(0, 0);
    }
    starts = page.pages;
    next = page.next;
    showTiles(page.items);
    say(page.text);
    back.disabled = starts.length === 1;
    onward.disabled = next === null;
    pager.hidden = back.disabled && onward.disabled;
    number.textContent = `Page ${starts.length}`;
  }

  const restart = () => turnTo([""]).catch(notify);
  const reload = () => turnTo(starts).catch(notify);
  /** Others can change what is listed. */
  const refresh = async () => (document.hidden || performance.now() < restsUntil ? undefined : reload());
  restart();
  return { content: [bar, remark, tiles, pager], restart, reload, refresh };
}
