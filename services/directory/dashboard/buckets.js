// The buckets, and their settings.

import * as api from "./api.js";
import { button, make, show, size, table } from "./dom.js";
import { withRule, withStatement } from "./examples.js";
import { ask, choice, dialog, field, form } from "./forms.js";
import { linkTo } from "./photos.js";

const GIB = 1024 ** 3;
const SAVED = "It is saved.";

/**
 * Empty if the bucket has none.
 * @param {string} path
 */
const setting = (path) => api.call("GET", path).then((response) => response.text(), (error) => (api.statusOf(error) === 404 ? "" : Promise.reject(error)));

/**
 * One of S3's documents. Saving it empty removes it.
 * @param {string} name
 * @param {string} label
 * @param {string} path
 * @param {Record<string, (text: string) => string>} examples by the label of a button that adds one to the text
 */
async function documentForm(name, label, path, examples) {
  const text = make("textarea", { rows: 3, spellcheck: false, placeholder: "None", value: await setting(path) });
  const save = () => (text.value.trim() ? api.call("PUT", path, { body: text.value }) : api.call("DELETE", path)).then(() => SAVED);
  const fillers = Object.entries(examples).map(([what, add]) => button(what, "", async () => void (text.value = add(text.value))));
  return form(`Save the ${name}`, save, field(label, text), ...fillers);
}

/** @param {string} path */
async function versioningForm(path) {
  const status = api.textIn(await setting(path), "Status");
  const chosen = Object.assign(choice({ ...(status ? {} : { "": "Off" }), Enabled: "On", Suspended: "Suspended" }), { value: status, required: true });
  const save = () => api.call("PUT", path, { body: `<VersioningConfiguration><Status>${chosen.value}</Status></VersioningConfiguration>` }).then(() => SAVED);
  return form("Save versioning", save, field("Keep old versions", chosen));
}

/** @param {Pick<api.Bucket, "name" | "quota_bytes">} bucket */
function quotaForm({ name, quota_bytes }) {
  const amount = make("input", { type: "number", min: "0", step: "any", placeholder: "No limit", value: quota_bytes === null ? "" : String(quota_bytes / GIB) });
  const bytes = () => (amount.value ? Math.round(amount.valueAsNumber * GIB) : null);
  return form("Save the quota", () => api.sendJson("PUT", `admin/s3/buckets/${name}/quota`, { bytes: bytes() }).then(() => SAVED), field("Quota in GiB", amount));
}

/** @param {string} name */
async function showSettings(name) {
  // The list on the page can be older than the last save. It lacks `photos` until that has versions, rules or a quota.
  const bucket = (await api.buckets()).find((it) => it.name === name);
  if (!bucket && name !== "photos") {
    throw new Error(`The bucket ${name} has been deleted.`);
  }
  const path = api.s3Path(name);
  const open = { Effect: "Allow", Principal: "*", Action: "s3:GetObject", Resource: `arn:aws:s3:::${name}/*` };
  const expiry = "<Rule><Status>Enabled</Status><Filter/><NoncurrentVersionExpiration><NoncurrentDays>30</NoncurrentDays></NoncurrentVersionExpiration></Rule>";
  const anySite = "<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule>";
  dialog(`Settings of ${name}`, ...await Promise.all([
    versioningForm(`${path}?versioning`),
    quotaForm(bucket ?? { name, quota_bytes: null }),
    documentForm("policy", "Policy, in JSON", `${path}?policy`, { "Fill in: anyone may read": (text) => withStatement(text, open) }),
    documentForm("lifecycle", "Lifecycle, in XML", `${path}?lifecycle`, { "Fill in: old versions last 30 days": (text) => withRule(text, "LifecycleConfiguration", expiry) }),
    documentForm("CORS rules", "CORS rules, in XML", `${path}?cors`, { "Fill in: any site may read": (text) => withRule(text, "CORSConfiguration", anySite) }),
  ]));
}

/** @returns {api.Page} */
export function bucketsPage() {
  const [list, name] = [make("div"), make("input", { required: true, autocapitalize: "none" })];

  /** @param {api.Bucket} bucket */
  function row({ name, owner, objects, bytes, quota_bytes }) {
    const remove = async () => {
      if (await ask(`Delete the bucket ${name}?`, "It must be empty. What it has in the trash can then no longer be restored.")) {
        await api.call("DELETE", api.s3Path(name)).then(refresh);
      }
    };
    const actions = make("span", "row", button("Settings", `of ${name}`, () => showSettings(name)), name !== "photos" && button("Delete", name, remove));
    return [make("a", { href: linkTo(name) }, name), owner, objects.toLocaleString(), size(bytes) + (quota_bytes === null ? "" : ` of ${size(quota_bytes)}`), actions];
  }

  async function refresh() {
    const native = [make("a", { href: linkTo("photos") }, "photos"), "root", "The native keys", false, button("Settings", "of photos", () => showSettings("photos"))];
    const buckets = await api.buckets();
    const unlisted = buckets.some((it) => it.name === "photos") ? [] : [/** @type {import("./dom.js").Child[]} */ (native)];
    show(list, table(["Bucket", "Owner", "Objects", "Size", "Actions"], [...unlisted, ...buckets.map(row)]));
  }

  const create = () => api.call("PUT", api.s3Path(name.value)).then(refresh).then(() => void (name.value = ""));
  return { content: [make("h1", {}, "Buckets"), make("section", "card", list, form("Make a bucket", create, field("Name of a new bucket", name)))], refresh };
}
