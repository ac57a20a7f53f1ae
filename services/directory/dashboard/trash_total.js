// How much the trash holds. Counting reads the disks, so it is done only after a change.

import * as api from "./api.js";
import { size } from "./dom.js";

/** It rests this many times as long as the last count took. */
const REST_FACTOR = 10;

/** @param {api.TrashTotal} total */
export const isPartial = ({ next, unreachable_volumes }) => next !== null || unreachable_volumes.length > 0;

/** @param {api.TrashTotal} total */
export const inWords = ({ photos, bytes }) => `${photos.toLocaleString()} ${photos === 1 ? "photo" : "photos"} of ${size(bytes)}`;

/**
 * Gives what to call with each status. That does not wait for the count.
 * @param {(text: string) => void} tell
 */
export function watchTrash(tell) {
  let countedAt = "";
  let restsUntil = 0;
  return (/** @type {api.Status} */ { bytes, garbage_bytes, needles, health }) => {
    const state = [bytes, garbage_bytes, needles, health].join();
    if (state === countedAt || performance.now() < restsUntil) {
      return;
    }
    const began = performance.now();
    restsUntil = Infinity;
    api.measureTrash().then((total) => {
      countedAt = isPartial(total) ? "" : state;
      const amount = total.photos > 0 ? inWords(total) : "nothing";
      tell(`The trash holds ${isPartial(total) ? `at least ${inWords(total)}` : amount}`);
    }, () => tell("The size of the trash is not known")).finally(() => {
      restsUntil = performance.now() + REST_FACTOR * (performance.now() - began);
    });
  };
}
