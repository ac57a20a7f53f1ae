// One folder of one bucket.

import * as api from "./api.js";
import { make, size } from "./dom.js";
import { download } from "./download.js";
import { ask } from "./forms.js";
import { PAGE_TILES, grid } from "./grid.js";
import { thumbnail } from "./pictures.js";
import { preview } from "./preview.js";
import { uploader } from "./uploader.js";

/** More are a job for the command line. */
const AT_ONCE_MAX = 20_000;

/**
 * A photo, or a folder's prefix.
 * @typedef {api.Photo | string} Entry
 */

/** @param {string} bucket */
export const linkTo = (bucket, prefix = "") => `#photos?${new URLSearchParams({ bucket, prefix })}`;

/**
 * @param {string} bucket
 * @param {string} prefix
 */
function breadcrumb(bucket, prefix) {
  const folders = prefix.split("/").slice(0, -1);
  const names = [bucket, ...folders].map((name) => make("bdi", {}, name || "/"));
  const above = names.slice(0, -1).map((name, depth) => make("a", { href: linkTo(bucket, folders.slice(0, depth).map((it) => `${it}/`).join("")) }, name));
  return make("nav", { className: "crumbs", ariaLabel: "Folder" }, make("a", { href: "#buckets" }, "Buckets"), ...above, make("h1", {}, names[folders.length]));
}

/**
 * The photos among those entries, and in their folders.
 * @param {string} bucket
 * @param {Entry[]} entries
 */
async function photosIn(bucket, entries) {
  const photos = entries.flatMap((entry) => (typeof entry === "string" ? [] : [entry]));
  for (const prefix of entries.flatMap((entry) => (typeof entry === "string" ? [entry] : []))) {
    for (let after = /** @type {string | null} */ (""); after !== null;) {
      const page = await api.list(bucket, { prefix, after, current: "true" });
      after = page.next;
      if (photos.push(...page.objects) > AT_ONCE_MAX) {
        throw new Error(`That is over ${AT_ONCE_MAX.toLocaleString()} photos. Use the hayloft command or an S3 client.`);
      }
    }
  }
  return photos;
}

/** @param {api.Photo} photo */
const remove = ({ bucket, key, version, is_current }) =>
  api.call("DELETE", api.s3Path(bucket, key) + (is_current ? "" : `?versionId=${encodeURIComponent(version)}`));

/**
 * @param {URLSearchParams} place
 * @returns {api.Page}
 */
export function photosPage(place) {
  const [bucket, prefix] = [place.get("bucket") ?? "photos", place.get("prefix") ?? ""];
  const search = make("input", { type: "search", placeholder: "Name starts with", ariaLabel: "Name starts with", oninput: () => tiles.restart() });
  const withOld = make("input", { type: "checkbox", onchange: () => tiles.restart() });

  /** @param {string} after */
  async function load(after) {
    const query = { prefix: prefix + search.value, delimiter: "/", current: String(!withOld.checked), after, limit: String(PAGE_TILES) };
    const { objects, folders = [], next } = await api.list(bucket, query);
    // S3 clients mark a folder with an empty object of its name.
    return { items: [...folders, ...objects.filter((photo) => photo.key !== prefix || photo.size > 0)], next };
  }

  /**
   * @param {Entry} entry
   * @param {() => Entry[]} all
   */
  function describe(entry, all) {
    if (typeof entry === "string") {
      const name = entry.slice(prefix.length, -1) || "/";
      return { name, face: make("a", { className: "face", href: linkTo(bucket, entry) }, make("span", "picture folder"), make("bdi", {}, name), make("span", "faint", "Folder")) };
    }
    const name = entry.key.slice(prefix.length) || entry.key;
    const onclick = () => preview(entry, all().flatMap((it) => (typeof it === "string" ? [] : [it])), (photo) => deleteAll([photo]));
    const note = make("span", "faint", size(entry.size), entry.is_current ? "" : ", old version");
    return { name, face: make("button", { type: "button", className: "face", onclick }, thumbnail(name, entry.address), make("bdi", {}, name), note) };
  }

  async function whenEmpty() {
    if (bucket !== "photos" && !withOld.checked) {
      const { objects, next } = await api.list(bucket, { prefix: prefix + search.value, limit: String(PAGE_TILES) });
      if (objects.some((photo) => !photo.is_current) || next !== null) {
        return "What was here has been deleted. Tick Old versions to see what is kept of it.";
      }
    }
    if (search.value) {
      return "No name here starts with that.";
    }
    const unlisted = bucket === "photos" && prefix === "" ? " that has a key. Blobs with no key are never listed" : " yet";
    return `There is nothing here${unlisted}. Drop files or a folder on this page, or choose some above.`;
  }

  /** @param {Entry[]} entries */
  async function deleteAll(entries) {
    const photos = await photosIn(bucket, entries);
    const bytes = photos.reduce((sum, photo) => sum + photo.size, 0);
    const consequence = "They go to the trash, unless that is turned off. In a bucket with versioning, current versions become old ones.";
    if (await ask(`Delete ${photos.length} ${photos.length === 1 ? "photo" : "photos"} of ${size(bytes)}?`, consequence)) {
      return api.forEach(photos, async (photo) => remove(photo), "deleted").finally(tiles.reload);
    }
  }

  /** @type {ReturnType<typeof grid<Entry>>} */
  const tiles = grid({
    load,
    describe,
    actions: { Download: async (entries) => download(await photosIn(bucket, entries), prefix), Delete: deleteAll },
    whenEmpty,
  });
  const { controls, progress, acceptDrops } = uploader(bucket, prefix, tiles.reload);
  const filters = make("div", "row", search, bucket !== "photos" && make("label", "row", withOld, "Old versions"));
  return { content: [acceptDrops(make("div", {}, make("div", "row", breadcrumb(bucket, prefix), filters), controls, progress, ...tiles.content))], refresh: tiles.refresh };
}
