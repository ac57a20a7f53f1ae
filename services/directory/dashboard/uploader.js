// Choosing or dropping files, and the queue that they join. It goes on while other pages are shown.

import * as api from "./api.js";
import { bar, button, make, notify, size } from "./dom.js";
import { send } from "./upload.js";

const AT_ONCE = 3;
const FAILURES_SHOWN_MAX = 10;

/** @typedef {{name: string, file: File}} Found */

function newRound() {
  /** @type {(Found & {bucket: string, prefix: string, replaces: boolean})[]} */
  const queue = [];
  /** @type {string[]} */
  const failures = [];
  return { queue, failures, files: 0, done: 0, bytes: 0, sentBytes: 0, working: 0, isWaiting: false, stopper: new AbortController() };
}

let round = newRound();
let onRoundEnd = () => {};
const [summary, meter, complaints] = [make("span", { role: "status" }), bar(0, 1), make("ul", "critical")];
const stop = button("Stop", "uploading", async () => round.stopper.abort());
const progress = make("div", { className: "card uploads", hidden: true }, make("div", "row", summary, meter, stop), complaints);

function report() {
  const { files, done, bytes, sentBytes, failures, working, isWaiting } = round;
  const counts = `${done} of ${files} uploaded`;
  summary.textContent = working === 0 ? `${counts}.` : isWaiting ? `${counts}. Waiting for the connection…` : `${counts}, ${size(sentBytes)} of ${size(bytes)}`;
  Object.assign(meter, { max: bytes || 1, value: sentBytes });
  [progress.hidden, meter.hidden, stop.hidden, complaints.hidden] = [false, working === 0, working === 0, failures.length === 0];
  const more = failures.length > FAILURES_SHOWN_MAX ? [`And ${failures.length - FAILURES_SHOWN_MAX} more.`] : [];
  complaints.replaceChildren(...[...failures.slice(0, FAILURES_SHOWN_MAX), ...more].map((text) => make("li", {}, text)));
}

async function work() {
  const { signal } = round.stopper;
  const update = (/** @type {Partial<typeof round>} */ changes) => Object.assign(round, changes) && report();
  /** @type {import("./upload.js").Watcher} */
  const watcher = { signal, sent: (bytes) => update({ sentBytes: round.sentBytes + bytes }), waiting: (isWaiting) => update({ isWaiting }) };
  update({ working: round.working + 1 });
  for (let next; !signal.aborted && (next = round.queue.shift());) {
    try {
      await send(watcher, api.s3Path(next.bucket, next.prefix + next.name), next.file, next.replaces);
      update({ done: round.done + 1 });
    } catch (error) {
      round.failures.push(`${next.name}: ${signal.aborted ? "Stopped." : /** @type {Error} */ (error).message}`);
    }
  }
  update({ working: round.working - 1 });
  if (round.working === 0) {
    onRoundEnd();
  }
}

addEventListener("beforeunload", (event) => round.working > 0 && event.preventDefault());

/**
 * @param {FileSystemEntry} entry
 * @returns {AsyncGenerator<Found>}
 */
async function* filesIn(entry) {
  if (entry.isFile) {
    yield { name: entry.fullPath.slice(1), file: await new Promise((give, fail) => /** @type {FileSystemFileEntry} */ (entry).file(give, fail)) };
    return;
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  // A browser gives a folder's entries a hundred at a time.
  for (let batch; (batch = await new Promise((give, fail) => reader.readEntries(give, fail))).length > 0;) {
    for (const child of batch) {
      yield* filesIn(child);
    }
  }
}

/** @param {DataTransfer} dropped */
async function droppedFiles(dropped) {
  // The items can be read only until the event ends.
  const items = [...dropped.items].map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  const found = [];
  for (const { entry, file } of items) {
    for await (const one of entry ? filesIn(entry) : file ? [{ name: file.name, file }] : []) {
      found.push(one);
    }
  }
  return found;
}

/**
 * @param {string} bucket
 * @param {string} prefix
 * @param {() => void} onDone
 */
export function uploader(bucket, prefix, onDone) {
  onRoundEnd = onDone;
  progress.hidden = round.working === 0 && round.failures.length === 0;
  const replaces = make("input", { type: "checkbox" });

  /** @param {Found[]} found */
  function add(found) {
    round = round.working === 0 ? newRound() : round;
    for (const one of found) {
      round.queue.push({ ...one, bucket, prefix, replaces: replaces.checked });
      [round.files, round.bytes] = [round.files + 1, round.bytes + one.file.size];
    }
    while (round.working < AT_ONCE && round.queue.length > 0 && !round.stopper.signal.aborted) {
      work();
    }
  }

  const picker = (/** @type {string} */ label, /** @type {boolean} */ webkitdirectory) => {
    const onchange = () => {
      add([...(input.files ?? [])].map((file) => ({ name: file.webkitRelativePath || file.name, file })));
      input.value = "";
    };
    const input = make("input", { type: "file", multiple: true, hidden: true, webkitdirectory, onchange });
    return [button(label, "", async () => input.click()), input];
  };

  /** @param {HTMLElement} area */
  function acceptDrops(area) {
    area.className = "drop";
    area.ondragover = area.ondragleave = area.ondrop = (event) => {
      event.preventDefault();
      area.classList.toggle("over", event.type === "dragover");
      if (event.type === "drop" && event.dataTransfer) {
        droppedFiles(event.dataTransfer).then(add, notify);
      }
    };
    return area;
  }

  const controls = make("div", "row", ...picker("Upload files", false), ...picker("Upload a folder", true), make("label", "row", replaces, "Replace files of the same name"));
  return { controls, progress, acceptDrops };
}
