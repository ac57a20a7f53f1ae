// Uploads that have no key, until an operator decides.

import * as api from "./api.js";
import { button, make, moment, show, size, table } from "./dom.js";
import { ask, dialog, field, form } from "./forms.js";

/** @typedef {{id: string, bucket: string | null, key: string, size: number, created: string, reason: string, address: string}} Item */

const HINT = "These uploads have no key, and may have been acknowledged. Hayloft keeps them until you restore or purge them.";

/** @returns {api.Page} */
export function lostPage() {
  const list = make("section", "card");

  /** @param {Item} item */
  function restore({ id, key }) {
    const name = make("input", { value: key, required: true });
    const submit = async () => {
      await api.call("POST", `admin/lost-and-found/${id}?key=${encodeURIComponent(name.value)}`);
      box.close();
      await refresh();
      return "It is restored.";
    };
    const hint = make("p", {}, "The key must be free. Give another if its own names a photo now.");
    const box = dialog(`Restore ${key}`, hint, form("Restore", submit, field("Key", name)));
  }

  /** @param {Item} item */
  async function purge({ id, key }) {
    if (!await ask(`Purge ${key}?`, "This deletes it for good. Nothing can restore it.")) {
      return;
    }
    await api.call("DELETE", `admin/lost-and-found/${id}`);
    await refresh();
    return "It is purged.";
  }

  /** @param {Item} item */
  function row(item) {
    const actions = make("span", "row", button("Restore", item.key, async () => restore(item)), button("Purge", item.key, () => purge(item)));
    return [make("bdi", {}, item.key), item.bucket ?? "A deleted bucket", size(item.size), moment(item.created), item.reason, actions];
  }

  async function refresh() {
    /** @type {{items: Item[], next: string | null}} */
    const { items, next } = await api.read("admin/lost-and-found");
    if (items.length === 0) {
      return show(list, make("p", "faint", "There is nothing here."));
    }
    const more = next !== null && make("p", "faint", "There are more, which `hayloft lost-and-found list` shows.");
    show(list, table(["Key", "Bucket", "Size", "Uploaded", "Why it is here", "Actions"], items.map(row)), more);
  }

  return { content: [make("h1", {}, "Lost-and-found"), make("p", "faint", HINT), list], refresh };
}
