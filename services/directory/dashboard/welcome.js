// How to put the first photo in.

import { make, section } from "./dom.js";

/** @param {import("./api.js").ClusterNode[]} nodes */
export function welcome(nodes) {
  const url = nodes.find((node) => node.role === "cache" && node.up)?.url ?? "http://127.0.0.1:8080";
  return section("Put your first photo in",
    make("p", {}, "Drop files or a folder on the ", make("a", { href: "#photos" }, "Photos page"), ", or run one of these where Hayloft was started."),
    make("pre", {}, `hayloft import ~/Pictures --url ${url}`),
    make("pre", {}, `curl -T cat.jpg -H "Authorization: Bearer $(cat data/secret)" ${url}/photos/cat.jpg`),
    make("p", {}, "A program that speaks S3 needs a key from the ", make("a", { href: "#access" }, "Access page"), ", and a server that was started with ", make("code", {}, "--s3-listen"), "."));
}
