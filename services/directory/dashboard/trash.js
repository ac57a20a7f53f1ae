// What can still be restored.

import * as api from "./api.js";
import { button, make, moment, size } from "./dom.js";
import { ask } from "./forms.js";
import { PAGE_TILES, grid } from "./grid.js";
import { thumbnail } from "./pictures.js";
import { inWords, isPartial, watchTrash } from "./trash_total.js";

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
  const gap = page.unreachable_volumes && `What is in volume ${page.unreachable_volumes.join(", ")} cannot be listed now.`;
  return { items: page.photos, next: page.next, gap };
}

async function empty() {
  const measured = await api.measureTrash();
  if (measured.photos === 0) {
    return isPartial(measured) ? "Nothing was found, but not all of the trash can be read now." : "There is nothing to delete.";
  }
  const amount = `${measured.next === null ? "" : "at least "}${inWords(measured)}`;
  if (!await ask("Empty the trash?", `This deletes ${amount} for good. Nothing can restore them.`)) {
    return;
  }
  const done = await api.emptyTrash(measured);
  return [
    `Deleted ${inWords(done)} for good.`,
    done.locked > 0 && `${done.locked} must stay until their time is up, since their bucket has object lock.`,
    isPartial(done) && "Not all of the trash could be reached.",
  ].filter(Boolean).join(" ");
}

/** @returns {api.Page} */
export function trashPage() {
  /** @type {(photos: api.Trashed[]) => Promise<string>} */
  const restore = (photos) => api.forEach(photos, (photo) => api.call("POST", `admin/front${photo.restore}`), "restored").finally(tiles.reload);
  const tiles = grid({ load, describe, actions: { Restore: restore }, whenEmpty: async () => "The trash is empty." });
  const total = make("span", "faint");
  const count = watchTrash((text) => (total.textContent = text));
  const refresh = async () => {
    count(await api.status());
    await tiles.refresh();
  };
  const emptying = button("Empty the trash", "", () => empty().finally(tiles.reload));
  return { content: [make("div", "row", make("h1", {}, "Trash"), total, emptying), ...tiles.content], refresh };
}
