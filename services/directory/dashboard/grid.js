// Tiles that can be selected, a page at a time, so that a folder of any size stays quick.

import { button, make, notify } from "./dom.js";
import { forgetThumbnails } from "./pictures.js";

export const PAGE_TILES = 120;

/**
 * @template Item
 * @param {object} source
 * @param {(after: string) => Promise<{items: Item[], next: string | null}>} source.load
 * @param {(item: Item, all: Item[]) => {name: string, face: HTMLElement}} source.describe
 * @param {Record<string, (chosen: Item[]) => Promise<string | void>>} source.actions by label
 * @param {() => string} source.whenEmpty
 */
export function grid({ load, describe, actions, whenEmpty }) {
  const [tiles, empty, count] = [make("ul", "tiles"), make("p", { className: "card", hidden: true }), make("span", { className: "faint", role: "status" })];
  /** Where each page so far starts. */
  let starts = [""];
  /** @type {string | null} */
  let next = null;
  /** @type {{item: Item, box: HTMLInputElement}[]} */
  let shown = [];
  let [latest, anchor] = [0, 0];

  const chosen = () => shown.filter(({ box }) => box.checked).map(({ item }) => item);
  const select = (/** @type {typeof shown} */ range, /** @type {boolean} */ checked) => {
    range.forEach(({ box }) => (box.checked = checked));
    const number = chosen().length;
    count.textContent = number > 0 ? `${number} selected` : "";
    all.checked = number > 0 && number === shown.length;
    acts.forEach((it) => (it.disabled = number === 0));
  };
  const all = make("input", { type: "checkbox", onchange: () => select(shown, all.checked) });
  const acts = Object.entries(actions).map(([label, act]) => button(label, "the selection", () => act(chosen())));
  const [back, onward] = [button("Previous", "page", () => turnTo(starts.slice(0, -1))), button("Next", "page", () => turnTo([...starts, next ?? ""]))];
  const bar = make("div", { className: "row bar", hidden: true }, make("label", "row", all, "Select all"), ...acts, count);
  const number = make("span", "faint");
  const pager = make("div", { className: "row", hidden: true }, back, onward, number);

  /**
   * @param {Item} item
   * @param {number} at
   * @param {Item[]} items
   */
  function tile(item, at, items) {
    const { name, face } = describe(item, items);
    const onclick = (/** @type {MouseEvent} */ { shiftKey }) => {
      select(shiftKey ? shown.slice(Math.min(anchor, at), Math.max(anchor, at) + 1) : [], box.checked);
      anchor = at;
    };
    const box = make("input", { type: "checkbox", ariaLabel: `Select ${name}`, onclick });
    shown.push({ item, box });
    return make("li", { className: "card", title: name }, face, box);
  }

  /** @param {string[]} pages */
  async function turnTo(pages) {
    const turn = ++latest;
    const page = await load(pages[pages.length - 1]);
    if (turn !== latest || !tiles.isConnected) {
      return;
    }
    if (pages.length !== starts.length) {
      scrollTo(0, 0);
    }
    [starts, next, shown] = [pages, page.next, []];
    forgetThumbnails();
    tiles.replaceChildren(...page.items.map(tile));
    select([], false);
    [back.disabled, onward.disabled] = [starts.length === 1, next === null];
    [bar.hidden, empty.hidden, pager.hidden] = [shown.length === 0, shown.length > 0, back.disabled && onward.disabled];
    [empty.textContent, number.textContent] = [next === null ? whenEmpty() : "There is nothing on this page.", `Page ${starts.length}`];
  }

  const restart = () => turnTo([""]).catch(notify);
  restart();
  return { content: [bar, empty, tiles, pager], restart, reload: () => turnTo(starts).catch(notify) };
}
