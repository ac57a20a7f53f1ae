// The Stores by rack, and the Caches.

import * as api from "./api.js";
import { button, fill, make, section, show, table } from "./dom.js";

/** @param {api.ClusterNode} node */
function state(node) {
  const words = [node.up ? "up" : "down", node.read_only && "read-only", node.draining && "draining"].filter(Boolean);
  return make("span", node.up ? (words.length > 1 ? "degraded" : "ok") : "critical", words.join(", "));
}

/** @param {api.ClusterNode} store */
function room({ up, total_bytes, free_bytes }) {
  if (up && total_bytes > 0) {
    return fill(total_bytes - free_bytes, total_bytes);
  }
  return up ? make("span", "critical", "failed") : make("span", "faint", "not known");
}

/** @returns {api.Page} */
export function nodesPage() {
  const racks = make("div", "racks");

  /** @param {api.ClusterNode} store */
  function actions({ id, read_only, draining }) {
    const order = (/** @type {string} */ method, /** @type {string} */ what) => api.call(method, `admin/nodes/${id}/${what}`).then(refresh);
    const drain = async () => (confirm(`Move every volume off Store ${id}?`) ? order("POST", "drain") : undefined);
    return make("span", "row",
      button(read_only ? "Make writable" : "Make read-only", `Store ${id}`, () => order(read_only ? "DELETE" : "PUT", "read-only")),
      draining ? button("Stop draining", `Store ${id}`, () => order("DELETE", "drain")) : button("Drain", `Store ${id}`, drain));
  }

  async function refresh() {
    const nodes = (await api.nodes()).sort((one, other) => one.url.localeCompare(other.url));
    const [stores, caches] = ["store", "cache"].map((role) => nodes.filter((node) => node.role === role));
    const rack = (/** @type {string} */ name) => {
      const rows = stores.filter((store) => store.rack === name).map((store) => [
        make("code", {}, store.id), store.folder ?? store.url, state(store), String(store.volumes),
        room(store), actions(store),
      ]);
      return section(name ? `Rack ${name}` : "Stores", table(["Store", "Address", "State", "Volumes", "Disks", "Actions"], rows));
    };
    const cacheRows = caches.map((cache) => [make("code", {}, cache.id), cache.url, state(cache)]);
    show(racks, ...[...new Set(stores.map((store) => store.rack))].sort().map(rack), section("Caches", table(["Cache", "Address", "State"], cacheRows)));
  }

  return { content: [make("h1", {}, "Nodes"), racks], refresh };
}
