// Sending one file through S3. A large one goes in parts, so a lost connection costs one part.

import * as api from "./api.js";

const PART_BYTES_MIN = 5 * 1024 ** 2;
const PARTS_MAX = 10_000;
const PATIENCE_MILLISECONDS = 3600_000;
const REQUEST_MILLISECONDS = 600_000;

/**
 * @typedef {object} Watcher
 * @property {(bytes: number) => void} sent
 * @property {(isWaiting: boolean) => void} waiting
 * @property {AbortSignal} signal
 */

/**
 * Tries again, for up to an hour, while there is no answer or the server is busy.
 * @param {Watcher} watcher
 * @param {string} method
 * @param {string} path
 * @param {RequestInit} options
 */
async function persist({ waiting, signal }, method, path, options) {
  const began = performance.now();
  for (let pause = 500; ; pause = Math.min(2 * pause, 8000)) {
    signal.throwIfAborted();
    const attempt = new AbortController();
    const giveUp = () => attempt.abort();
    const timer = setTimeout(giveUp, REQUEST_MILLISECONDS);
    signal.addEventListener("abort", giveUp);
    try {
      const response = await api.call(method, path, { ...options, signal: attempt.signal });
      const text = await response.text().catch(() => Promise.reject(new api.Failure(0, "The answer was cut short.")));
      waiting(false);
      return { text, etag: response.headers.get("ETag") };
    } catch (error) {
      if (![0, 408, 429, 502, 503, 504].includes(api.statusOf(error) ?? -1) || performance.now() - began > PATIENCE_MILLISECONDS) {
        throw error;
      }
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", giveUp);
    }
    waiting(true);
    await new Promise((resume) => setTimeout(resume, pause));
  }
}

/**
 * @param {Watcher} watcher
 * @param {string} path
 * @param {File} file
 * @param {Record<string, string>} headers
 * @param {Record<string, string>} condition
 */
async function sendInParts(watcher, path, file, headers, condition) {
  const partBytes = Math.max(PART_BYTES_MIN, Math.ceil(file.size / PARTS_MAX));
  const begun = await persist(watcher, "POST", `${path}?uploads`, { headers });
  const upload = `${path}?uploadId=${encodeURIComponent(api.textIn(begun.text, "UploadId"))}`;
  try {
    let parts = "";
    for (let number = 1; (number - 1) * partBytes < file.size; number += 1) {
      const body = file.slice((number - 1) * partBytes, number * partBytes);
      const { etag } = await persist(watcher, "PUT", `${upload}&partNumber=${number}`, { body });
      parts += `<Part><PartNumber>${number}</PartNumber><ETag>${etag}</ETag></Part>`;
      watcher.sent(body.size);
    }
    await persist(watcher, "POST", upload, { headers: condition, body: `<CompleteMultipartUpload>${parts}</CompleteMultipartUpload>` });
  } catch (error) {
    api.call("DELETE", upload).catch(() => {});
    throw error;
  }
}

/**
 * @param {Watcher} watcher
 * @param {string} path
 * @param {File} file
 * @param {boolean} replaces
 */
export async function send(watcher, path, file, replaces) {
  // A file that cannot be read would otherwise look like a lost connection.
  await file.slice(0, 1).arrayBuffer();
  const headers = { "Content-Type": file.type || "application/octet-stream" };
  /** @type {Record<string, string>} */
  const condition = replaces ? {} : { "If-None-Match": "*" };
  const isTaken = () => persist(watcher, "HEAD", path, {}).then(() => true, (error) => (api.statusOf(error) === 404 ? false : Promise.reject(error)));
  if (!replaces && await isTaken()) {
    throw new Error("A file of that name is here already.");
  } else if (file.size > PART_BYTES_MIN) {
    return sendInParts(watcher, path, file, headers, condition);
  }
  await persist(watcher, "PUT", path, { body: file, headers: { ...headers, ...condition } }).catch(async (error) => {
    // A try whose answer was lost may have stored it.
    const held = api.statusOf(error) === 412 ? new Uint8Array(await (await api.call("GET", path)).arrayBuffer()) : undefined;
    const own = new Uint8Array(await file.arrayBuffer());
    return held?.length === own.length && held.every((byte, at) => byte === own[at]) ? undefined : Promise.reject(error);
  });
  watcher.sent(file.size);
}
