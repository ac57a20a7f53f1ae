//! What every handler is given.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use hayloft_common::model::fault::Fault;
use hayloft_common::protocol::auth::Gate;
use hayloft_common::protocol::auth::Grant;
use hayloft_common::protocol::rpc::Dialer;
use hayloft_common::runtime::jobs::Runner;
use hayloft_common::runtime::metrics::Page;
use parking_lot::Mutex;

use super::status;
use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::jobs::planner::Planner;
use crate::jobs::usage::UsageByName;

const DATABASE_PATIENCE: Duration = Duration::from_secs(2);
const COUNTING_PATIENCE: Duration = Duration::from_secs(1);

pub type Shared = State<Arc<Admin>>;

/// A code that logs in to the dashboard once, as whoever asked for it.
pub struct Login {
    pub code: String,
    pub made: Instant,
    pub grant: Grant,
}

pub struct Admin {
    pub control: Arc<ControlPlane>,
    pub catalog: Arc<Catalog>,
    pub planner: Arc<Planner>,
    pub runner: Runner,
    pub gate: Gate,
    pub dialer: Dialer,
    /// The newest first.
    pub logins: Mutex<VecDeque<Login>>,
    pub usage: UsageByName,
    /// As last counted.
    pub lost_items: Mutex<usize>,
}

impl Admin {
    pub fn measure(&self, page: &mut Page) {
        let jobs = self.runner.statuses();
        let is_planning = self.control.leadership.holds();
        page.failing_jobs("directory_failing_jobs", &jobs);
        let usage = self.usage.lock().clone();
        let objects =
            page.gauge("bucket_objects", "Objects in each S3 bucket, old versions included");
        for (name, it) in &usage {
            _ = objects.sample(&[("bucket", name)], it.objects.max(0) as u64)
        }
        let bytes = page.gauge("bucket_bytes", "Their bytes");
        for (name, it) in &usage {
            _ = bytes.sample(&[("bucket", name)], it.bytes.max(0) as u64);
        }
        self.planner.with_state(|state| {
            status::measure(state, &status::status(state, jobs, is_planning), page)
        });
    }

    /// With the database away, it is the last count.
    pub async fn count_lost_items(&self) -> usize {
        let counting = self.catalog.buckets.lost.count();
        if let Ok(Ok(count)) = tokio::time::timeout(COUNTING_PATIENCE, counting).await {
            *self.lost_items.lock() = count;
        }
        *self.lost_items.lock()
    }

    /// With the database away, the last map still serves to show what is wrong.
    pub async fn look_around(&self) {
        let _ = tokio::time::timeout(DATABASE_PATIENCE, self.control.topology.fresh()).await;
        self.control.monitor.poll_those_up().await;
    }
}

/// The `{id}` of a path.
pub struct Id<T>(pub T);

impl<T: std::str::FromStr<Err = Fault>, S: Send + Sync> FromRequestParts<S> for Id<T> {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Fault> {
        let text = Path::<String>::from_request_parts(parts, state).await;
        text.map_err(|rejection| Fault::bad_request(rejection.body_text()))?.parse().map(Self)
    }
}
