// What can still be restored.

import * as api from "./api.js";
import { make, moment, notify, size } from "./dom.js";
import { PAGE_TILES, grid } from "./grid.js";
import { thumbnail } from "./pictures.js";

/** @param {string} timestamp */
function timeLeft(timestamp) {
  const minutes = Math.max(1, (Date.parse(timestamp) - Date.now()) / 60_000);
  /** @type {[number, Intl.RelativeTimeFormatUnit]} */
  const [count, unit] = minutes < 90 ? [minutes, "minute"] : minutes < 36 * 60 ? [minutes / 60, "hour"] : [minutes / 1440, "day"];
  return new Intl.RelativeTimeFormat("en").format(Math.round(count), unit);
}

/** @param {api.Trashed} photo */
function describe({ key, object, address, restore, size: bytes, restorable_until }) {
  const path = key ?? (object ? `${object.bucket ?? "a deleted bucket"}/${object.key}` : address.split("/").slice(2, 4).join("-"));
  const [name, folder] = [path.slice(path.lastIndexOf("/") + 1) || path, path.slice(0, path.lastIndexOf("/") + 1)];
  const left = make("time", { dateTime: restorable_until, title: moment(restorable_until) }, `Gone ${timeLeft(restorable_until)}`);
  return { name: path, face: make("div", "face", thumbnail(path, restore), make("bdi", {}, name), folder !== "" && make("bdi", "faint", folder), make("span", "faint", size(bytes)), left) };
}

/** @param {string} after */
async function load(after) {
  const page = await api.read(`admin/front/trash?${new URLSearchParams({ after, limit: String(PAGE_TILES) })}`);
  if (page.unreachable_volumes) {
    notify(`What is in volume ${page.unreachable_volumes.join(", ")} cannot be listed now.`);
  }
  return { items: page.photos, next: page.next };
}

/** @returns {api.Page} */
export function trashPage() {
  /** @type {(photos: api.Trashed[]) => Promise<string>} */
  const restore = (photos) => api.forEach(photos, (photo) => api.call("POST", `admin/front${photo.restore}`), "restored").finally(tiles.reload);
  const tiles = grid({ load, describe, actions: { Restore: restore }, whenEmpty: () => "The trash is empty." });
  return { content: [make("h1", {}, "Trash"), ...tiles.content] };
}
