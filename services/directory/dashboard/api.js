// The admin API, and the public API through it. The tab keeps the session's token.

/**
 * @typedef {{node: string | null, name: string, doing: string | null, error: string | null}} Job
 * @typedef {{health: "ok" | "degraded" | "critical", problems: string[], stores: number,
 *   stores_up: number, volumes: number, writable_volumes: number, needles: number, bytes: number,
 *   garbage_bytes: number, free_bytes: number, total_bytes: number, replicas: number,
 *   stored_per_byte: number | null, folders_sharing_a_disk: string[][], written_off_volumes: number,
 *   lost_and_found: number, jobs: Job[]}} Status
 * @typedef {{id: string, volumes: number[], parity: {node: string | null}[], losses_left: number,
 *   bytes: number, stored_bytes: number}} Stripe
 * @typedef {{read_seconds: [number, number][], reads: number, writes: number, errors: number,
 *   hits: number, misses: number}} Traffic
 * @typedef {{id: string, role: string, url: string, rack: string, up: boolean, read_only: boolean,
 *   draining: boolean, volumes: number, total_bytes: number, free_bytes: number,
 *   folder: string | null, traffic: Traffic | null}} ClusterNode
 * @typedef {{id: number, state: string, bytes: number, garbage_bytes: number, needles: number,
 *   capacity_bytes: number, written_off: boolean, stripe: string | null, readable_replicas: number,
 *   replicas: {node: string, in_sync: boolean, damaged_needles: number}[]}} Volume
 * @typedef {{bucket: string, key: string, version: string, is_current: boolean, address: string,
 *   link: string, size: number, created: string}} Photo
 * @typedef {{key: string | null, object?: {bucket: string | null, key: string}, address: string,
 *   size: number, restore: string, restorable_until: string}} Trashed
 * @typedef {{photos: number, bytes: number, locked: number, mark: number, unreachable_volumes: number[],
 *   next: string | null}} TrashTotal
 * @typedef {{name: string, owner: string, objects: number, bytes: number, quota_bytes: number | null}} Bucket
 * @typedef {{content: HTMLElement[], refresh?: () => Promise<void>}} Page
 */

const SESSION = "hayloft-session";

export class Failure extends Error {
  /**
   * @param {number} status zero if there was no answer
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail.charAt(0).toUpperCase() + detail.slice(1));
    this.status = status;
  }
}

/** @param {unknown} error */
export const statusOf = (error) => (error instanceof Failure ? error.status : undefined);

/**
 * @param {string} xml
 * @param {string} name
 */
export const textIn = (xml, name) => new DOMParser().parseFromString(xml, "text/xml").querySelector(name)?.textContent ?? "";

export const isLoggedIn = () => sessionStorage.getItem(SESSION) !== null;

/** In this tab alone. */
export function forgetSession() {
  sessionStorage.removeItem(SESSION);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/**
 * @param {string} method
 * @param {string} path
 * @param {RequestInit} options
 */
export async function call(method, path, options = {}) {
  const bearer = () => `Bearer ${sessionStorage.getItem(SESSION)}`;
  const headers = { Authorization: bearer(), "X-Hayloft-Page-Host": location.host, ...options.headers };
  const response = await fetch(path, { ...options, method, headers }).catch(() => {
    throw new Failure(0, "The Directory does not answer.");
  });
  if (response.status === 401 && isLoggedIn() && headers.Authorization === bearer()) {
    forgetSession();
  }
  if (!response.ok) {
    const [text, type] = [await response.text().catch(() => ""), response.headers.get("Content-Type") ?? ""];
    const detail = text && type.includes("json") ? JSON.parse(text).detail : type.includes("xml") && textIn(text, "Message");
    throw new Failure(response.status, detail || `The answer was ${response.status}.`);
  }
  return response;
}

/** @param {{code: string} | {token: string}} proof */
export async function logIn(proof) {
  const response = "code" in proof
    ? await call("POST", "login", { body: JSON.stringify(proof.code), headers: { Authorization: "" } })
    : await call("POST", "admin/sessions", { headers: { Authorization: `Bearer ${proof.token}` } });
  sessionStorage.setItem(SESSION, await response.text());
}

/** Fails, and stays logged in, unless the server has ended the session. */
export async function logOut() {
  try {
    await call("DELETE", "admin/sessions");
    forgetSession();
  } catch (error) {
    if (statusOf(error) !== 401) {
      throw error;
    }
  }
}

/** @param {string} path */
export const read = async (path) => (await call("GET", path)).json();

/** @returns {Promise<Status>} */
export const status = () => read("admin/status");

/** @returns {Promise<ClusterNode[]>} */
export const nodes = async () => (await read("admin/nodes")).nodes;

/** @returns {Promise<Stripe[]>} */
export const stripes = async () => (await read("admin/stripes")).stripes;

/** @returns {Promise<Volume[]>} */
export const volumes = async () => (await read("admin/volumes")).volumes;

/** @returns {Promise<Bucket[]>} */
export const buckets = async () => (await read("admin/s3/buckets")).buckets;

/**
 * @param {string} method
 * @param {string} path
 * @param {object} value
 */
export const sendJson = (method, path, value) => call(method, path, { body: JSON.stringify(value), headers: { "Content-Type": "application/json" } });

/**
 * @param {string} bucket
 * @param {Record<string, string>} query
 * @returns {Promise<{objects: Photo[], folders?: string[], next: string | null}>}
 */
export const list = (bucket, query) => read(`admin/front/buckets/${encodeURIComponent(bucket)}?${new URLSearchParams(query)}`);

/**
 * Adds up the stretches in which the server goes through the trash. `next` is left if there are more.
 * @param {string} method
 * @param {string} path
 * @param {Record<string, string>} query
 * @param {number} stretchesMax
 */
async function throughTrash(method, path, query, stretchesMax) {
  /** @type {TrashTotal} */
  const total = { photos: 0, bytes: 0, locked: 0, mark: 0, unreachable_volumes: [], next: "" };
  for (let count = 0; total.next !== null && count < stretchesMax; count += 1) {
    /** @type {TrashTotal} */
    const stretch = await (await call(method, `${path}?${new URLSearchParams({ ...query, after: total.next })}`)).json();
    total.photos += stretch.photos;
    total.bytes += stretch.bytes;
    total.locked += stretch.locked;
    total.mark = Math.max(total.mark, stretch.mark);
    total.unreachable_volumes.push(...stretch.unreachable_volumes);
    total.next = stretch.next;
  }
  return total;
}

export const measureTrash = () => throughTrash("GET", "admin/front/trash/total", {}, 6);

/** @param {TrashTotal} measured what has been deleted since is spared */
export const emptyTrash = ({ mark }) => throughTrash("DELETE", "admin/front/trash", { up_to: String(mark) }, 360);

/**
 * Where S3 has a bucket or an object. Slashes are escaped too, or a browser would resolve `..` in a key.
 * @param {string} bucket
 */
export function s3Path(bucket, key = "") {
  if ([bucket, key].some((name) => name === "." || name === "..")) {
    throw new Failure(400, "A browser cannot ask for a name that is only dots.");
  }
  return `admin/front/internal/s3/${encodeURIComponent(bucket)}${key && "/"}${encodeURIComponent(key)}`;
}

/**
 * Does each, a few at once. One that fails does not stop the others.
 * @template Item
 * @param {Item[]} items
 * @param {(item: Item) => Promise<unknown>} act
 * @param {string} done such as "deleted"
 */
export async function forEach(items, act, done) {
  const waiting = items.values();
  /** @type {string[]} */
  const failures = [];
  await Promise.all([1, 2, 3, 4].map(async () => {
    for (const item of waiting) {
      await act(item).catch((error) => failures.push(error.message));
    }
  }));
  return [`${items.length - failures.length} of ${items.length} ${done}.`, ...[...new Set(failures)].slice(0, 3)].join(" ");
}
