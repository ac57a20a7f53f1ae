// Forms and dialogs.

import { button, make, notify } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export const field = (label, control) => make("label", "field", label, control);

/** @param {Record<string, string>} labels by value */
export const choice = (labels) => make("select", {}, ...Object.entries(labels).map(([value, label]) => make("option", { value }, label)));

/**
 * @param {string} label of its button
 * @param {() => Promise<string | void>} act returns what to tell the operator
 * @param {Child[]} fields
 */
export function form(label, act, ...fields) {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    act().then((news) => news && notify(news), notify);
  };
  return make("form", { className: "fields", onsubmit }, ...fields, make("button", {}, label));
}

/**
 * @param {string} title
 * @param {Child[]} children
 * @returns {HTMLDialogElement}
 */
export function dialog(title, ...children) {
  const element = make("dialog", { ariaLabel: title }, ...children, make("p", { className: "notice", role: "status" }));
  element.prepend(make("div", "row", make("h2", {}, title), button("Close", "", async () => element.close())));
  element.addEventListener("close", () => element.remove());
  document.body.append(element);
  element.showModal();
  return element;
}

/**
 * @param {string} question
 * @param {string} consequence
 * @returns {Promise<boolean>}
 */
export const ask = (question, consequence) => new Promise((answer) => {
  const element = dialog(question, make("p", {}, consequence), make("div", "row", button("Yes", "", async () => element.close("yes"))));
  element.addEventListener("close", () => answer(element.returnValue === "yes"));
});

/**
 * Text to take away. A page on plain HTTP has no clipboard, so the text is always shown.
 * @param {string} label
 * @param {string} value
 */
export function copyable(label, value) {
  const box = make("input", { value, readOnly: true, onfocus: () => box.select() });
  const copy = async () => {
    box.select();
    return Promise.resolve().then(() => navigator.clipboard.writeText(value)).then(() => "It is copied.", () => "It is selected; copy it with the keyboard.");
  };
  return form("Copy", copy, field(label, box));
}
