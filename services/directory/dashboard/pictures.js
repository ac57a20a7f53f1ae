// Rendered sizes, fetched a few at a time and only once they come into view.
//
// An <img> cannot send the token. A size that an application stored may be of any type, so the bytes
// are only ever shown as a bitmap.

import * as api from "./api.js";
import { make } from "./dom.js";

/** This leaves the browser connections for what the operator does meanwhile. */
const AT_ONCE = 4;
/** To find out that a file has no picture, the server reads all of it. */
const NO_PICTURE = /\.(txt|md|json|xml|xmp|aae|html?|css|js|csv|log|pdf|docx?|xlsx?|zip|t?gz|tar|zst|xz|7z|iso|db|sql|bin|mp3|wav|flac)$/i;

/** @type {Promise<{name: string, pixels: number, square: boolean}[]> | undefined} */
let sizes;

/**
 * The smallest that has that many pixels, or else the largest.
 * @param {number} pixels
 */
async function sizeFor(pixels) {
  const known = await (sizes ??= api.read("admin/front/sizes")).catch((/** @type {Error} */ error) => {
    sizes = undefined;
    throw error;
  });
  const ranked = [...known].sort((one, other) => Number(other.square) - Number(one.square) || one.pixels - other.pixels);
  return (ranked.find((size) => !size.square && size.pixels >= pixels) ?? ranked.at(-1))?.name;
}

/**
 * @param {HTMLElement} frame
 * @param {string} path
 * @param {number} pixels
 */
export async function paint(frame, path, pixels) {
  const response = await api.call("GET", `admin/front${path}/${await sizeFor(pixels)}`);
  const bitmap = await createImageBitmap(await response.blob());
  const canvas = make("canvas", { width: bitmap.width, height: bitmap.height });
  canvas.getContext("bitmaprenderer")?.transferFromImageBitmap(bitmap);
  frame.replaceChildren(canvas);
}

/** @type {WeakMap<Element, () => Promise<void>>} */
const painters = new WeakMap();
/** @type {Set<Element>} */
const inView = new Set();
/** @type {Set<Element>} */
const watched = new Set();
let working = 0;

/** @param {Element} frame */
function stopWatching(frame) {
  inView.delete(frame);
  watched.delete(frame);
  watcher.unobserve(frame);
}

async function work() {
  working += 1;
  for (const frame of inView) {
    stopWatching(frame);
    await (frame.isConnected && painters.get(frame)?.());
  }
  working -= 1;
}

const watcher = new IntersectionObserver((changes) => {
  changes.forEach(({ target, isIntersecting }) => (isIntersecting ? inView.add(target) : inView.delete(target)));
  while (working < AT_ONCE && inView.size > 0) {
    work();
  }
}, { rootMargin: "300px" });

/** For when the tiles are replaced, since the watcher would keep the old ones. */
export function forgetThumbnails() {
  [...watched].filter((frame) => !frame.isConnected).forEach(stopWatching);
}

/**
 * @param {string} name
 * @param {string} path of the photo, to which a size is added
 */
export function thumbnail(name, path) {
  const frame = make("span", { className: "picture", ariaHidden: "true" }, name.match(/\.(\w{1,5})$/)?.[1].toUpperCase() ?? "");
  if (!NO_PICTURE.test(name)) {
    painters.set(frame, () => paint(frame, path, 200).catch((error) => void (frame.title = error.message)));
    watched.add(frame);
    watcher.observe(frame);
  }
  return frame;
}
