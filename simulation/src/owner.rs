//! The owner, who reads `status` and does what it advises.

use std::cell::Cell;
use std::time::Duration;

use serde_json::Value;

use crate::clients::http::{Call, Reply};
use crate::site::{DATA_FOLDER, Site};
use crate::world::{clock, events, trace};

/// Once the faults have stopped, the health is `ok` within this.
const HEALING_TIME_MAX: Duration = Duration::from_secs(300);
/// A Store that has just died still counts as up for some seconds.
const STEADY_TIME: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_secs(2);

pub struct Owner<'a> {
    pub site: &'a Site,
    /// The database has been lost, so `status` is right to ask for a rebuild.
    pub expects_rebuild: Cell<bool>,
}

impl Owner<'_> {
    pub async fn admin(&self, method: &'static str, target: &str) -> Reply {
        let reply = Call::new(method, target).send_as_owner(self.site, self.site.admin()).await;
        if method != "GET" {
            trace::note("owner", &reply.route);
        }
        reply
    }

    /// The ids in one of the admin API's lists.
    pub async fn ids(&self, list: &str, is_wanted: fn(&Value) -> bool) -> Vec<String> {
        let answer = self.admin("GET", &format!("/admin/{list}")).await.json();
        let wanted = answer[list].as_array().into_iter().flatten().filter(|it| is_wanted(it));
        wanted.map(|it| it["id"].to_string().trim_matches('"').to_owned()).collect()
    }

    /// The oracle sees to it that this ends no photo which should still be served.
    pub async fn empty_lost_and_found(&self) {
        let page = self.admin("GET", "/admin/lost-and-found").await.json();
        for item in page["items"].as_array().into_iter().flatten() {
            let id = item["id"].as_str().expect("an item has an id");
            if self.admin("DELETE", &format!("/admin/lost-and-found/{id}")).await.is_success() {
                trace::count("an item of lost-and-found is purged");
            }
        }
    }

    /// `serve` makes its own, in a data folder.
    fn note_secret(&self) {
        let path = format!("{DATA_FOLDER}/secret");
        let drive = self.site.bays[0].drive();
        if self.site.secret.borrow().is_empty() && drive.files().iter().any(|it| it.0 == path) {
            let secret = String::from_utf8_lossy(&drive.durable_bytes(&path)).trim().to_owned();
            self.site.secret.replace(secret);
        }
    }

    /// What keeps the health from being `ok`, if anything does.
    async fn trouble(&self) -> Option<String> {
        self.note_secret();
        let reply = self.admin("GET", "/admin/status").await;
        if !reply.is_success() {
            return Some(reply.route);
        }
        let status = reply.json();
        let problems = status["problems"].to_string();
        if problems.contains("run `hayloft directory rebuild`") && self.expects_rebuild.get() {
            self.admin("POST", "/admin/rebuild").await;
        }
        // The clocks are right whenever the owner looks.
        for advice in problems.split("run `hayloft node trust-clock ").skip(1) {
            let (node, _) = advice.split_once('`').unwrap_or_default();
            self.admin("POST", &format!("/admin/nodes/{node}/trust-clock")).await;
        }
        if status["stripes"] != 0 {
            trace::count("a stripe is kept");
        }
        let stopped = self.site.nodes.iter().find(|node| !node.machine.is_running());
        match stopped {
            Some(node) => Some(format!("{} is not running", node.machine.name())),
            None => (status["health"] != "ok").then_some(problems),
        }
    }

    pub async fn wait_for_health(&self) {
        let deadline = clock::now() + HEALING_TIME_MAX;
        let mut troubled_at = clock::now();
        let mut last_trouble = String::new();
        while clock::now() < troubled_at + STEADY_TIME {
            events::sleep(POLL).await;
            let Some(trouble) = self.trouble().await else { continue };
            troubled_at = clock::now();
            if troubled_at > deadline {
                return trace::fail(format_args!("the health does not come back: {trouble}"));
            }
            if trouble != last_trouble {
                trace::note("owner", format_args!("sees {trouble}"));
            }
            last_trouble = trouble;
        }
        trace::note("owner", "sees that the health is ok");
    }
}
