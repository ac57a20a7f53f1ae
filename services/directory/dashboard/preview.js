// One photo: its picture, details, versions and links.

import * as api from "./api.js";
import { button, make, moment, notify, size } from "./dom.js";
import { download } from "./download.js";
import { choice, copyable, dialog, field, form } from "./forms.js";
import { paint } from "./pictures.js";

const VERSIONS_MAX = 100;

/** @param {[string, string][]} pairs */
const terms = (pairs) => pairs.flatMap(([name, value]) => [make("dt", {}, name), make("dd", {}, make("bdi", {}, value))]);

/** @param {api.Photo} photo */
function details({ bucket, key, size: bytes, created, address }) {
  const list = make("dl", {}, ...terms([["Bucket", bucket], ["Key", key], ["Size", size(bytes)], ["Stored", moment(created)]]));
  api.call("HEAD", `admin/front${address}`).then(({ headers }) => {
    const own = [...headers].filter(([name]) => name.startsWith("x-meta-"));
    list.append(...terms([["Type", headers.get("Content-Type") ?? ""]]), ...own.flatMap(([name, value]) => terms([[name.slice(7), value]])));
  }, notify);
  return list;
}

/** @param {string} link */
function reachOf(link) {
  const isLocal = /^(127\.[\d.]+|localhost|\[::1\])$/.test(new URL(link).hostname);
  const advice = "For a link that others can open, start Hayloft with --listen 0.0.0.0:8080 and open this page by the machine's name, or give --advertise.";
  return isLocal && make("p", "degraded", `This address works only on the machine that runs Hayloft. ${advice}`);
}

/** @param {api.Photo} photo */
function sharing({ address, link }) {
  const [lifetime, made] = [choice({ "1h": "An hour", "1d": "A day", "7d": "A week", "30d": "30 days" }), make("div")];
  const reach = make("div", {}, reachOf(link));
  const share = async () => {
    const signed = await (await api.call("POST", `admin/front/sign${address}?expires=${lifetime.value}`)).json();
    made.replaceChildren(copyable(`Link until ${moment(signed.expires)}`, signed.link));
    reach.replaceChildren(reachOf(link) || reachOf(signed.link) || "");
  };
  return [copyable("Link, for as long as the photo exists", link), form("Share", share, field("Or one that works for", lifetime)), made, reach];
}

/**
 * @param {api.Photo} photo
 * @param {(version: api.Photo) => Promise<void>} open
 */
function versions(photo, open) {
  const part = make("div");
  api.list(photo.bucket, { prefix: photo.key, limit: String(VERSIONS_MAX) }).then(({ objects }) => {
    const all = objects.filter(({ key }) => key === photo.key);
    const entry = (/** @type {api.Photo} */ version) => {
      const label = `${moment(version.created)}, ${size(version.size)}${version.is_current ? ", current" : ""}`;
      return make("li", {}, version.address === photo.address ? label : button(label, "", () => open(version)));
    };
    part.append(...(all.length > 1 ? [make("h3", {}, "Versions"), make("ul", {}, ...all.map(entry))] : []));
  }, notify);
  return part;
}

/**
 * @param {api.Photo} photo
 * @param {api.Photo[]} neighbours
 * @param {(photo: api.Photo) => Promise<string | void>} remove returns nothing if the operator declines
 */
export function preview(photo, neighbours, remove) {
  const open = async (/** @type {api.Photo | undefined} */ other) => {
    if (other) {
      element.close();
      preview(other, neighbours, remove);
    }
  };
  const at = neighbours.includes(photo) ? neighbours.indexOf(photo) : neighbours.findIndex(({ key }) => key === photo.key);
  const turn = (/** @type {string} */ label, /** @type {number} */ step) =>
    Object.assign(button(label, "photo", () => open(neighbours[at + step])), { disabled: !neighbours[at + step] });
  const removeAndClose = async () => {
    const news = await remove(photo);
    return news && (element.close(), news);
  };
  const frame = make("div", "picture");
  paint(frame, photo.address, 1000).catch((error) => frame.replaceChildren(error.message));
  const actions = make("div", "row", turn("Previous", -1), turn("Next", 1), button("Download", "", () => download([photo], "")), button("Delete", "", removeAndClose));
  const element = dialog(photo.key.split("/").pop() || photo.key,
    make("div", "preview", frame, make("div", {}, details(photo), actions, ...sharing(photo), versions(photo, open))));
  element.onkeydown = ({ key, target }) => {
    if (!(target instanceof HTMLInputElement || target instanceof HTMLSelectElement)) {
      open(neighbours[at + ({ ArrowLeft: -1, ArrowRight: 1 }[key] ?? NaN)]);
    }
  };
}
