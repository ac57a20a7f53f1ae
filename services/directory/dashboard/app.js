// Logging in, and which page is shown.

import { accessPage } from "./access.js";
import * as api from "./api.js";
import { bucketsPage } from "./buckets.js";
import { button, make, notify } from "./dom.js";
import { ask } from "./forms.js";
import { lostPage } from "./lost.js";
import { nodesPage } from "./nodes.js";
import { overviewPage } from "./overview.js";
import { photosPage } from "./photos.js";
import { stripesPage } from "./stripes.js";
import { trashPage } from "./trash.js";
import { volumesPage } from "./volumes.js";

const REFRESH_MILLISECONDS = 2000;

/** @type {Record<string, (place: URLSearchParams) => api.Page>} */
const PAGES = {
  Overview: overviewPage, Photos: photosPage, Trash: trashPage, "Lost-and-found": lostPage,
  Buckets: bucketsPage, Access: accessPage, Nodes: nodesPage, Volumes: volumesPage, Stripes: stripesPage,
};

/** @type {api.Page | undefined} */
let current;

/** @returns {api.Page} */
function loginPage() {
  const token = make("input", { type: "password", required: true, ariaLabel: "Token", autofocus: true });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    api.logIn({ token: token.value.trim() }).then(route, notify);
  };
  const hint = make("p", "faint", "Run ", make("code", {}, "hayloft login"), " for a link, or paste an admin token or the cluster's secret.");
  const fields = make("div", "row", token, make("button", {}, "Log in"));
  return { content: [make("form", { className: "card login", onsubmit }, make("h1", {}, "Log in"), hint, fields)] };
}

async function logOut() {
  try {
    await api.logOut();
  } catch (error) {
    const consequence = `The server has not ended the session, which can work for up to 12 hours more. ${/** @type {Error} */ (error).message}`;
    if (await ask("Leave all the same?", consequence)) {
      api.forgetSession();
    }
  }
}

async function route() {
  const code = new URLSearchParams(location.hash.slice(1)).get("login");
  if (code) {
    history.replaceState(null, "", location.pathname);
    await api.logIn({ code }).catch(notify);
  }
  const [hash, place] = location.hash.split("?");
  const name = Object.keys(PAGES).find((name) => hash === `#${name.toLowerCase()}`) ?? "Overview";
  const links = Object.keys(PAGES).map((other) =>
    make("a", { href: `#${other.toLowerCase()}`, ariaCurrent: other === name ? "page" : null }, other));
  document.querySelector("nav")?.replaceChildren(...(api.isLoggedIn() ? [...links, button("Log out", "", logOut)] : []));

  const page = (current = api.isLoggedIn() ? PAGES[name](new URLSearchParams(place)) : loginPage());
  const main = document.querySelector("main");
  const hadFocus = main?.contains(document.activeElement);
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  main?.replaceChildren(...page.content);
  if (hadFocus) {
    main?.focus();
  }
  document.title = `${api.isLoggedIn() ? name : "Log in"} · Hayloft`;
  while (page === current && page.refresh) {
    await page.refresh().catch((error) => page === current && notify(error));
    await new Promise((resume) => setTimeout(resume, REFRESH_MILLISECONDS));
  }
}

addEventListener("hashchange", route);
route();
