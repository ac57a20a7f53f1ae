// The stripes, those in most danger first.

import * as api from "./api.js";
import { make, show, size, table } from "./dom.js";

const ROWS_MAX = 200;
const NONE = "No volume is striped. With --erasure, full volumes are kept in stripes, which take less room than replicas.";

/** @param {api.Stripe} stripe */
function row({ id, volumes, parity, losses_left, bytes, stored_bytes }) {
  const health = losses_left >= parity.length ? "ok" : losses_left > 0 ? "degraded" : "critical";
  const margin = losses_left < 0 ? "too many files are lost" : `${losses_left} of ${parity.length}`;
  return [make("code", {}, id), `${volumes.length}+${parity.length}`, volumes.join(", "), make("span", health, margin), size(bytes), (stored_bytes / Math.max(bytes, 1)).toFixed(2)];
}

/** @returns {api.Page} */
export function stripesPage() {
  const list = make("section", "card");
  async function refresh() {
    const stripes = (await api.stripes()).sort((one, other) => one.losses_left - other.losses_left);
    const headings = ["Stripe", "Scheme", "Volumes", "Losses it can take", "Photos", "Bytes stored for each"];
    const more = stripes.length > ROWS_MAX && make("p", "faint", `And ${(stripes.length - ROWS_MAX).toLocaleString()} more, which are no worse off.`);
    show(list, stripes.length > 0 ? table(headings, stripes.slice(0, ROWS_MAX).map(row)) : make("p", "faint", NONE), more);
  }
  return { content: [make("h1", {}, "Stripes"), list], refresh };
}
