//! What every run has: a site that is kept running, its owner, its clients, and the oracle's judgement.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;

use crate::clients::{Clients, s3};
use crate::oracle::erasure::{Allowances, ErasureWatch};
use crate::oracle::history::{Outcome, Request};
use crate::oracle::ledger::NameId;
use crate::owner::Owner;
use crate::site::Site;
use crate::world::{clock, events, trace};

/// Once the health is `ok`, any request succeeds within this.
const REQUEST_TIME_MAX: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(3);
const READS_AT_ONCE: usize = 16;
/// A process at rest has its jobs, and a few tasks for each Store in it.
const TASKS_MAX: usize = 200;

pub struct Stage<'a> {
    pub site: &'a Site,
    pub owner: Owner<'a>,
    pub clients: Clients,
    pub allowances: Rc<Allowances>,
}

/// Runs `script` once the site is healthy, and then judges all that the clients have seen.
pub async fn play(site: Site, script: impl AsyncFnOnce(&Stage<'_>)) {
    let site = Rc::new(site);
    let stage = Stage {
        site: &site,
        owner: Owner { site: &site, expects_rebuild: Cell::new(false) },
        clients: Clients::new(site.clone()),
        allowances: Rc::default(),
    };
    let ledger = stage.clients.ledger.clone();
    ErasureWatch { site: site.clone(), ledger, allowances: stage.allowances.clone() }.start();
    let whole_run = async {
        stage.owner.wait_for_health().await;
        stage.make_buckets().await;
        script(&stage).await;
        stage.owner.wait_for_health().await;
        stage.judge().await;
    };
    tokio::select! {
        biased;
        () = whole_run => {}
        () = site.supervise() => {}
    }
}

/// Fails the run with `complaint` unless an attempt succeeds in time.
pub async fn insist(complaint: impl Fn() -> String, attempt: impl AsyncFn() -> bool) {
    let deadline = clock::now() + REQUEST_TIME_MAX;
    while !attempt().await {
        if clock::now() > deadline {
            return trace::fail(format_args!("after {REQUEST_TIME_MAX:?}, {}", complaint()));
        }
        events::sleep(RETRY_DELAY).await;
    }
}

impl Stage<'_> {
    async fn make_buckets(&self) {
        for call in s3::preparations(&self.clients.kinds) {
            let attempt = async || call.clone().send_as_s3_root(self.site).await.is_success();
            insist(|| "the buckets cannot be made".to_owned(), attempt).await;
        }
    }

    async fn read(&self, name: NameId) {
        let ledger = &self.clients.ledger;
        if !ledger.borrow().name(name).can_be_asked_for() {
            return;
        }
        let is_listed = ledger.borrow().name(name).kind.is_listed();
        for request in [Request::Read].into_iter().chain(is_listed.then_some(Request::List)) {
            let attempt = async || self.clients.ask(name, request).await != Outcome::Refused;
            insist(|| format!("a read fails\n{}", ledger.borrow().describe(name)), attempt).await;
        }
    }

    /// While the health is `ok`.
    pub async fn judge(&self) {
        for &kind in &self.clients.kinds {
            let attempt = async || self.clients.add_name(kind).await.is_some();
            insist(|| format!("no {kind:?} can be made"), attempt).await;
        }
        let names = (0..self.clients.ledger.borrow().names.len()).map(NameId);
        let reads = futures_util::stream::iter(names);
        reads.for_each_concurrent(READS_AT_ONCE, |name| self.read(name)).await;
        self.clients.ledger.borrow().check_histories();
        for machine in self.site.nodes.iter().map(|node| node.machine) {
            let tasks = machine.tasks();
            if tasks > TASKS_MAX {
                trace::fail(format_args!("{} has {tasks} tasks at rest", machine.name()));
            }
        }
    }
}
