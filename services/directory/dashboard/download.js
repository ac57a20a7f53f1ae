// Saving one photo as it is, or several as a ZIP archive with no compression.

import * as api from "./api.js";
import { make, notify, size } from "./dom.js";

/** The browser holds all of it until it is saved, and a plain ZIP ends at 4 GiB. */
const BYTES_MAX = 2 * 1024 ** 3;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) =>
  Array(8).fill(0).reduce((crc) => (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0), byte));

/** @param {Blob} blob */
async function crc32(blob) {
  let crc = -1;
  for (let start = 0; start < blob.size; start += 1 << 22) {
    for (const byte of new Uint8Array(await blob.slice(start, start + (1 << 22)).arrayBuffer())) {
      crc = (crc >>> 8) ^ CRC_TABLE[(crc ^ byte) & 255];
    }
  }
  return ~crc;
}

/** @param {number[]} numbers */
const shorts = (...numbers) => Uint8Array.from(numbers.flatMap((number) => [number, number >>> 8]));

/** @param {number[]} numbers */
const longs = (...numbers) => shorts(...numbers.flatMap((number) => [number, number >>> 16]));

/** @param {{name: string, blob: Blob, time: Date}[]} files */
async function zip(files) {
  const [entries, index] = /** @type {Blob[][]} */ ([[], []]);
  let offset = 0;
  for (const { name, blob, time } of files) {
    const [text, version, isUtf8] = [new TextEncoder().encode(name), 20, 0x800];
    const clock = (time.getHours() << 11) | (time.getMinutes() << 5) | (time.getSeconds() >> 1);
    const day = ((time.getFullYear() - 1980) << 9) | ((time.getMonth() + 1) << 5) | time.getDate();
    const shared = [shorts(version, isUtf8, 0, clock, day), longs(await crc32(blob), blob.size, blob.size), shorts(text.length, 0)];
    const entry = new Blob([longs(0x04034b50), ...shared, text, blob]);
    index.push(new Blob([longs(0x02014b50), shorts(version), ...shared, shorts(0, 0, 0), longs(0, offset), text]));
    entries.push(entry);
    offset += entry.size;
  }
  const directory = new Blob(index);
  return new Blob([...entries, directory, longs(0x06054b50), shorts(0, 0, files.length, files.length), longs(directory.size, offset), shorts(0)]);
}

/**
 * A path that stays inside the folder that it is unpacked in, and that no other file has.
 * @param {string} key
 * @param {Set<string>} taken
 */
function pathFor(key, taken) {
  const plain = key.split("/").map((name) => name.replace(/[\\:\p{Cc}]/gu, "_").replace(/^\.{0,2}$/, "_")).join("/");
  const path = taken.has(plain.toLowerCase()) ? plain.replace(/[^/]*$/, (name) => `${taken.size}-${name}`) : plain;
  taken.add(path.toLowerCase());
  return path;
}

/**
 * @param {api.Photo[]} photos
 * @param {string} prefix the folder that they are in
 */
export async function download(photos, prefix) {
  if (photos.reduce((sum, photo) => sum + photo.size, 0) > BYTES_MAX) {
    throw new Error(`That is over ${size(BYTES_MAX)}. Use a photo's link, the hayloft command or an S3 client.`);
  }
  /** @type {Parameters<typeof zip>[0]} */
  const files = [];
  const taken = new Set();
  for (const { key, address, created } of photos.filter((photo) => photo.size > 0 || !photo.key.endsWith("/"))) {
    notify(`Fetching ${files.length + 1} of ${photos.length}…`);
    const blob = await (await api.call("GET", `admin/front${address}`)).blob();
    files.push({ name: pathFor(key.slice(prefix.length), taken), blob, time: new Date(created) });
  }
  const [name, content] = files.length === 1 ? [files[0].name.split("/").pop(), files[0].blob] : [`${prefix.split("/").at(-2) || "photos"}.zip`, await zip(files)];
  // With its own type, an uploaded page could be opened as one of the dashboard's.
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  return `${name} is ready.`;
}
