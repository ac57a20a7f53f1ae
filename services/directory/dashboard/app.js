// Logging in, and which page is shown.

import * as api from "./api.js";
import { button, make, notify } from "./dom.js";
import { nodesPage } from "./nodes.js";
import { overviewPage } from "./overview.js";
import { photosPage, trashPage } from "./photos.js";
import { stripesPage } from "./stripes.js";
import { volumesPage } from "./volumes.js";

const REFRESH_MILLISECONDS = 2000;

/** @type {Record<string, () => api.Page>} */
const PAGES = { Overview: overviewPage, Nodes: nodesPage, Volumes: volumesPage, Stripes: stripesPage, Photos: photosPage, Trash: trashPage };

/** @type {api.Page | undefined} */
let current;

/** @returns {api.Page} */
function loginPage() {
  const token = make("input", { type: "password", required: true, ariaLabel: "Token", autofocus: true });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    api.logIn({ token: token.value.trim() }).then(route, notify);
  };
  const hint = make("p", "faint", "Paste an admin token, or the cluster's secret.");
  const fields = make("div", "row", token, make("button", {}, "Log in"));
  return { content: [make("form", { className: "card login", onsubmit }, make("h1", {}, "Log in"), hint, fields)] };
}

async function route() {
  const code = new URLSearchParams(location.hash.slice(1)).get("login");
  if (code) {
    history.replaceState(null, "", location.pathname);
    await api.logIn({ code }).catch(notify);
  }
  const name = Object.keys(PAGES).find((name) => location.hash === `#${name.toLowerCase()}`) ?? "Overview";
  const links = Object.keys(PAGES).map((other) =>
    make("a", { href: `#${other.toLowerCase()}`, ariaCurrent: other === name ? "page" : null }, other));
  const logOut = button("Log out", "", async () => api.logOut());
  document.querySelector("nav")?.replaceChildren(...(api.isLoggedIn() ? [...links, logOut] : []));

  const page = (current = api.isLoggedIn() ? PAGES[name]() : loginPage());
  const main = document.querySelector("main");
  main?.replaceChildren(...page.content);
  document.title = `${api.isLoggedIn() ? name : "Log in"} · Hayloft`;
  while (page === current && page.refresh) {
    await page.refresh().catch(notify);
    await new Promise((resume) => setTimeout(resume, REFRESH_MILLISECONDS));
  }
}

addEventListener("hashchange", route);
route();
