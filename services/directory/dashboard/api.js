// The admin API, and the public API through it. The session's token lasts as long as the tab.

/**
 * @typedef {{node: string | null, name: string, doing: string | null, error: string | null}} Job
 * @typedef {{health: "ok" | "degraded" | "critical", problems: string[], stores: number,
 *   stores_up: number, volumes: number, writable_volumes: number, needles: number, bytes: number,
 *   garbage_bytes: number, replicas: number, stored_per_byte: number | null, jobs: Job[]}} Status
 * @typedef {{id: string, volumes: number[], parity: {node: string | null}[], losses_left: number,
 *   bytes: number, stored_bytes: number}} Stripe
 * @typedef {{read_seconds: [number, number][], reads: number, writes: number, errors: number,
 *   hits: number, misses: number}} Traffic
 * @typedef {{id: string, role: string, url: string, rack: string, up: boolean, read_only: boolean,
 *   draining: boolean, volumes: number, total_bytes: number, free_bytes: number,
 *   folder: string | null, traffic: Traffic | null}} ClusterNode
 * @typedef {{id: number, state: string, bytes: number, garbage_bytes: number, needles: number,
 *   capacity_bytes: number, written_off: boolean, stripe: string | null,
 *   replicas: {node: string, in_sync: boolean, damaged_needles: number}[]}} Volume
 * @typedef {{key: string | null, url: string, address: string, link: string, size: number,
 *   content_type: string, restore?: string}} Photo
 * @typedef {{content: HTMLElement[], refresh?: () => Promise<void>}} Page
 */

const SESSION = "hayloft-session";

export const isLoggedIn = () => sessionStorage.getItem(SESSION) !== null;

export function logOut() {
  sessionStorage.removeItem(SESSION);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/**
 * @param {string} method
 * @param {string} path
 * @param {RequestInit} options
 */
export async function call(method, path, options = {}) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(SESSION)}`, ...options.headers };
  const response = await fetch(path, { ...options, method, headers }).catch(() => {
    throw new Error("The Directory does not answer.");
  });
  if (response.status === 401 && isLoggedIn()) {
    logOut();
  }
  if (!response.ok) {
    throw new Error(await response.json().then((problem) => problem.detail, () => response.statusText));
  }
  return response;
}

/** @param {{code: string} | {token: string}} proof */
export async function logIn(proof) {
  const response = "code" in proof
    ? await call("POST", "login", { body: JSON.stringify(proof.code) })
    : await call("POST", "admin/sessions", { headers: { Authorization: `Bearer ${proof.token}` } });
  sessionStorage.setItem(SESSION, await response.text());
}

/** @param {string} path */
const read = async (path) => (await call("GET", path)).json();

/** @returns {Promise<Status>} */
export const status = () => read("admin/status");

/** @returns {Promise<ClusterNode[]>} */
export const nodes = async () => (await read("admin/nodes")).nodes;

/** @returns {Promise<Stripe[]>} */
export const stripes = async () => (await read("admin/stripes")).stripes;

/** @returns {Promise<Volume[]>} */
export const volumes = async () => (await read("admin/volumes")).volumes;

/**
 * @param {string} listing
 * @param {Record<string, string>} query
 * @returns {Promise<{photos: Photo[], next: string | null}>}
 */
export const photos = (listing, query) => read(`admin/front/${listing}?${new URLSearchParams(query)}`);
