// Uploading, browsing, deleting and restoring.

import * as api from "./api.js";
import { button, make, notify, size } from "./dom.js";

const PAGE_PHOTOS = 40;

/**
 * A picture cannot send the token, so it is fetched. A size that an application stored may be of
 * any type, so the bytes are only ever shown as a bitmap.
 * @param {api.Photo} photo
 */
function thumbnail(photo) {
  const frame = make("div", "thumb", photo.content_type);
  const draw = async () => {
    const bitmap = await createImageBitmap(await (await api.call("GET", `admin/front${photo.address}/thumb`)).blob());
    const canvas = make("canvas", { width: bitmap.width, height: bitmap.height });
    canvas.getContext("bitmaprenderer")?.transferFromImageBitmap(bitmap);
    frame.replaceChildren(canvas);
  };
  if (photo.content_type.startsWith("image/")) {
    draw().catch((error) => (frame.title = error.message));
  }
  return frame;
}

/** @param {api.Photo} photo */
function tile(photo) {
  const name = photo.key ?? photo.address.split("/").slice(0, 4).join("/");
  const remove = (/** @type {string} */ method, /** @type {string} */ path, /** @type {string} */ news) => async () => {
    await api.call(method, `admin/front${path}`);
    (item.nextElementSibling ?? item.previousElementSibling)?.querySelector("button")?.focus();
    item.remove();
    return news;
  };
  // A page on plain HTTP has no clipboard.
  const copy = async () => (navigator.clipboard ? navigator.clipboard.writeText(photo.link).then(() => "The link is copied.") : void prompt("The link", photo.link));
  const actions = photo.restore
    ? [button("Restore", name, remove("POST", photo.restore, `${name} is restored.`))]
    : [button("Copy link", name, copy), button("Delete", name, remove("DELETE", photo.address, `${name} is deleted.`))];
  // What is in the trash cannot be read, so it has no picture.
  const item = make("li", "card", !photo.restore && thumbnail(photo), make("span", "key", name), make("span", "faint", size(photo.size)), make("span", "row", ...actions));
  return item;
}

/**
 * @param {string} listing
 * @param {() => Record<string, string>} query
 * @param {string} whenEmpty
 */
function gallery(listing, query, whenEmpty) {
  const [tiles, footer] = [make("ul", "photos"), make("div", "row faint")];
  let latest = 0;
  const load = async (after = "") => {
    const turn = ++latest;
    const { photos, next } = await api.photos(listing, { ...query(), after, limit: String(PAGE_PHOTOS) });
    if (turn === latest) {
      tiles.replaceChildren(...(after ? tiles.children : []), ...photos.map(tile));
      footer.replaceChildren(next ? button("Show more", "", () => load(next)) : tiles.hasChildNodes() ? "" : whenEmpty);
    }
  };
  const reload = () => load().catch(notify);
  reload();
  return { content: [tiles, footer], reload };
}

/** @returns {api.Page} */
export function photosPage() {
  const prefix = make("input", { type: "search", placeholder: "Key prefix", ariaLabel: "Key prefix", oninput: () => reload() });
  const { content, reload } = gallery("photos", () => ({ prefix: prefix.value }), "No key starts with that.");

  /** @param {File[]} files */
  async function upload(files) {
    const failures = [];
    for (const [at, file] of files.entries()) {
      notify(`Uploading ${at + 1} of ${files.length}…`);
      const path = `admin/front/photos/${encodeURIComponent(prefix.value + file.name)}?filename=${encodeURIComponent(file.name)}`;
      const failure = await api.call("PUT", path, { body: file, headers: { "If-None-Match": "*" } }).then(() => null, (error) => error.message);
      failures.push(...(failure ? [`${file.name}: ${failure}`] : []));
    }
    notify([`${files.length - failures.length} of ${files.length} uploaded.`, ...failures].join(" "));
    await reload();
  }

  const picker = make("input", { type: "file", multiple: true, onchange: () => upload([...(picker.files ?? [])]).then(() => (picker.value = "")) });
  const drop = make("label", "card drop", "Drop photos here. Each is stored under the prefix and its file name. ", picker);
  for (const name of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
    drop.addEventListener(name, (event) => {
      event.preventDefault();
      drop.classList.toggle("over", name === "dragover");
      if (name === "drop") {
        upload([...(event.dataTransfer?.files ?? [])]);
      }
    });
  }
  return { content: [make("div", "row", make("h1", {}, "Photos"), prefix), drop, ...content] };
}

/** @returns {api.Page} */
export function trashPage() {
  return { content: [make("h1", {}, "Trash"), ...gallery("trash", () => ({}), "The trash is empty.").content] };
}
