// The volumes, a page at a time, so that any number of them stays usable.

import * as api from "./api.js";
import { button, fill, make, show, size, table } from "./dom.js";

const ROWS_MAX = 50;

/** @typedef {api.Volume & {troubles: string[]}} Judged */

/** @type {Record<string, (one: Judged, other: Judged) => number>} */
const ORDERS = {
  "Trouble first": (one, other) => other.troubles.length - one.troubles.length,
  "Newest first": (one, other) => other.id - one.id,
  "Most garbage first": (one, other) => other.garbage_bytes - one.garbage_bytes,
};

/**
 * @param {api.Volume} volume
 * @param {Set<string>} up
 * @param {number} wanted the copies that a volume needs while it is in no stripe
 * @returns {Judged}
 */
function judge(volume, up, wanted) {
  const troubles = volume.replicas.flatMap(({ node, in_sync, damaged_needles }) => {
    const trouble = !up.has(node) ? "down" : !in_sync ? "catching up" : damaged_needles > 0 && `has ${damaged_needles} damaged`;
    return trouble ? [`${node.slice(0, 6)} ${trouble}`] : [];
  });
  const { written_off, stripe, replicas, readable_replicas } = volume;
  if (written_off) {
    troubles.push("written off");
  } else if (readable_replicas < replicas.length - troubles.length) {
    troubles.push("a file cannot be used");
  } else if (!stripe && replicas.length < wanted) {
    troubles.push(`${wanted} are wanted`);
  }
  return { ...volume, troubles };
}

/** @returns {api.Page} */
export function volumesPage() {
  /** @type {Judged[]} */
  let volumes = [];
  let first = 0;
  const turnTo = async (/** @type {number} */ row) => {
    first = row;
    draw();
  };
  const search = make("input", { type: "search", placeholder: "Id, state or Store", ariaLabel: "Filter", oninput: () => turnTo(0) });
  const order = make("select", { ariaLabel: "Order", onchange: () => turnTo(0) }, ...Object.keys(ORDERS).map((name) => make("option", {}, name)));
  const [list, pager] = [make("section", "card"), make("div", "row")];

  /** @param {Judged} volume */
  function row({ id, state, bytes, capacity_bytes, garbage_bytes, needles, replicas, readable_replicas, stripe, troubles }) {
    const act = (/** @type {string} */ label, /** @type {string} */ method, /** @type {string} */ what, news = "") =>
      button(label, `volume ${id}`, () => api.call(method, `admin/volumes/${id}/${what}`).then(refresh).then(() => news));
    const summary = [`${readable_replicas} of ${replicas.length}`, ...(stripe ? ["striped"] : []), ...troubles].join(", ");
    const title = replicas.map((replica) => replica.node).join("\n");
    return [
      String(id), state, fill(bytes, capacity_bytes), size(garbage_bytes), needles.toLocaleString(),
      make("span", { className: troubles.length > 0 ? "degraded" : "ok", title }, summary),
      make("span", "row",
        state === "read-only" ? act("Make writable", "DELETE", "read-only") : act("Make read-only", "PUT", "read-only"),
        act("Compact", "POST", "compact", `Volume ${id} will be compacted.`),
        act("Scrub", "POST", "scrub", `Volume ${id} will be scrubbed.`)),
    ];
  }

  function draw() {
    const text = search.value.trim().toLowerCase();
    const matches = (/** @type {Judged} */ it) =>
      String(it.id) === text || it.state.startsWith(text) || (text.length > 5 && it.replicas.some(({ node }) => node.startsWith(text)));
    const chosen = volumes.filter(matches).sort(ORDERS[order.value]);
    const rows = chosen.slice(first, first + ROWS_MAX).map(row);
    show(list, table(["Id", "State", "Fill", "Garbage", "Needles", "Replicas", "Actions"], rows));
    const turn = (/** @type {string} */ label, /** @type {number} */ to) =>
      Object.assign(button(label, "page", () => turnTo(to)), { disabled: to < 0 || to >= chosen.length });
    const range = `${Math.min(first + 1, chosen.length)} to ${first + rows.length} of ${chosen.length.toLocaleString()}`;
    show(pager, turn("Previous", first - ROWS_MAX), turn("Next", first + ROWS_MAX), make("span", "faint", range));
  }

  async function refresh() {
    const [found, nodes, status] = await Promise.all([api.volumes(), api.nodes(), api.status()]);
    const up = new Set(nodes.filter((node) => node.up).map((node) => node.id));
    volumes = found.map((volume) => judge(volume, up, status.replicas));
    draw();
  }

  return { content: [make("div", "row", make("h1", {}, "Volumes"), search, order), list, pager], refresh };
}
