// Tokens and S3 keys.

import * as api from "./api.js";
import { button, make, moment, section, show, table } from "./dom.js";
import { ask, choice, copyable, dialog, field, form } from "./forms.js";

/**
 * @typedef {{id: string, name: string, role: string, prefix: string | null, expires: string | null}} Token
 * @typedef {{access_key: string, user: string, bucket: string | null, read_only: boolean, suspended: boolean}} Key
 */

const ONCE = "Copy it now, since it is not shown again.";

/** @returns {api.Page} */
export function accessPage() {
  const [tokens, keys] = [make("div"), make("div")];
  const revoke = (/** @type {string} */ name, /** @type {string} */ path) => button("Revoke", name, async () => {
    if (await ask(`Revoke ${name}?`, "Whatever uses it stops working, and so do the links that it has signed.")) {
      return api.call("DELETE", path).then(refresh).then(() => "It is revoked.");
    }
  });

  const tokenRow = (/** @type {Token} */ { id, name, role, prefix, expires }) =>
    [make("bdi", {}, name || id), role, make("bdi", {}, prefix ?? "All"), expires ? moment(expires) : "Never", revoke(name || id, `admin/tokens/${id}`)];

  /** @param {Key} key */
  function keyRow({ access_key, user, bucket, read_only, suspended }) {
    const path = `admin/s3/keys/${encodeURIComponent(access_key)}`;
    const confirm = suspended && button("Confirm", access_key, () => api.call("POST", `${path}/confirm`).then(refresh));
    const may = suspended ? "nothing until confirmed" : read_only ? "read" : "read and write";
    return [make("code", {}, access_key), make("bdi", {}, user), bucket ?? "All of the user's", may, make("span", "row", confirm, revoke(access_key, path))];
  }

  async function refresh() {
    const [native, s3] = await Promise.all([api.read("admin/tokens"), api.read("admin/s3/keys")]);
    const none = () => make("p", "faint", "There are none yet.");
    show(tokens, native.tokens.length > 0 ? table(["Name", "Role", "Keys", "Expires", "Actions"], native.tokens.map(tokenRow)) : none());
    show(keys, s3.keys.length > 0 ? table(["Access key", "User", "Buckets", "May", "Actions"], s3.keys.map(keyRow)) : none());
  }

  function tokenForm() {
    const [name, prefix] = [make("input", { required: true }), make("input", { placeholder: "Any" })];
    const role = choice({ read: "Read and list", write: "Read and write", metrics: "Read metrics", admin: "Everything" });
    const lifetime = choice({ "": "Never", "1d": "In a day", "30d": "In 30 days", "365d": "In a year" });
    const create = async () => {
      const request = { name: name.value, role: role.value, prefix: prefix.value || null, lifetime: lifetime.value || null };
      const { token } = await (await api.sendJson("POST", "admin/tokens", request)).json();
      dialog("The new token", make("p", {}, ONCE), copyable("Token", token));
      await refresh();
    };
    return form("Make a token", create, field("Name", name), field("Role", role), field("Key prefix", prefix), field("Expires", lifetime));
  }

  function keyForm() {
    const [user, bucket] = [make("input", { required: true, value: "root" }), make("input", { placeholder: "Any" })];
    const may = choice({ write: "Read and write", read: "Read and list" });
    const create = async () => {
      const made = await (await api.sendJson("POST", "admin/s3/keys", { user: user.value, bucket: bucket.value || null, read_only: may.value === "read" })).json();
      dialog("The new S3 key", make("p", {}, ONCE), copyable("Access key", made.access_key), copyable("Secret key", made.secret_key));
      await refresh();
    };
    return form("Make an S3 key", create, field("User", user), field("Only this bucket", bucket), field("May", may));
  }

  const hint = make("p", "faint", "The user root reaches every bucket. Any other reaches those that it makes, or that a policy opens to it.");
  return { content: [make("h1", {}, "Access"), section("Tokens", tokens, tokenForm()), section("S3 keys", keys, keyForm(), hint)], refresh };
}
