//! Carries out the buckets' lifecycle rules, and ends uploads that were left unfinished.
//!
//! It goes by a time that every trusted clock has reached. Each change is conditional on the rules and
//! the version that it was decided from, and a locked version refuses it like any other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::needle::Fate;
use hayloft_common::model::s3::lifecycle::{Rule, expiry, noncurrent_expiry, upload_expiry};
use hayloft_common::model::s3::{
    Bucket, ObjectInfo, ObjectKey, ObjectRow, UploadRow, UploadState, Versioning,
};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{
    BucketRef, Listed, Marker, PageRequest, PutObject, RemoveObject, Terms,
};
use hayloft_common::runtime::jobs::{Job, Step};

use super::markers::MarkerWriter;
use crate::catalog::Catalog;
use crate::catalog::buckets::decision;
use crate::cluster::ControlPlane;

/// Each row counts as one byte of the job's pace.
pub const ROWS_PER_SECOND: u64 = 20_000;
const PAGE_ROWS: usize = 250;
const FIRST_PASS_DELAY_MAX: Duration = Duration::from_secs(60);
const UPLOAD_IDLE_MAX: Duration = Duration::from_secs(7 * 86_400);
/// For this long, completing an upload again gives the same answer.
const DONE_KEPT_FOR: Duration = Duration::from_secs(86_400);

/// Where a pass stands in one bucket.
struct Place {
    bucket: BucketId,
    after: Option<Marker>,
    /// When the version before was written, and how many noncurrent ones have been passed.
    above: (Timestamp, u64),
}

pub struct Lifecycle {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    markers: MarkerWriter,
    interval: Duration,
    next_pass: Instant,
    places: Vec<Place>,
    /// Present while the pass has uploads left, with where they go on.
    uploads: Option<Option<Vec<u8>>>,
}

fn rules_of(bucket: &Bucket) -> &[Rule] {
    bucket.settings.lifecycle.as_ref().map_or(&[], |it| &it.rules)
}

/// What the keys of all the rules that bear on versions start with.
fn shared_prefix(rules: &[Rule]) -> Option<String> {
    let prefixes = rules.iter().filter(|it| {
        it.days.or(it.noncurrent_days).is_some() || it.date.is_some() || it.removes_lone_markers
    });
    let shared = |one: String, other: String| {
        one.chars().zip(other.chars()).take_while(|(a, b)| a == b).map(|it| it.0).collect()
    };
    prefixes.map(|rule| rule.prefix.clone()).reduce(shared)
}

impl Lifecycle {
    pub fn new(
        control: Arc<ControlPlane>,
        catalog: Arc<Catalog>,
        markers: MarkerWriter,
        interval: Duration,
    ) -> Self {
        let next_pass = Instant::now() + interval.min(FIRST_PASS_DELAY_MAX);
        Self { control, catalog, markers, interval, next_pass, places: Vec::new(), uploads: None }
    }

    fn now(&self) -> Timestamp {
        self.control.observed.lock().certain_time()
    }

    async fn expire_page(&mut self, mut place: Place) -> Result<usize, Fault> {
        let catalog = self.catalog.clone();
        let Some(bucket) = catalog.buckets.registry.get(BucketRef::Id(place.bucket)).await? else {
            return Ok(1);
        };
        let rules = rules_of(&bucket);
        let now = self.now();
        let Some(prefix) = shared_prefix(rules) else { return Ok(1) };
        let request = PageRequest {
            fence: (&bucket).into(),
            prefix,
            delimiter: String::new(),
            after: place.after.take(),
            limit: PAGE_ROWS,
        };
        let Ok(page) = decision(catalog.buckets.lister.versions(&request).await)? else {
            return Ok(1);
        };
        let rows = page.entries.len() + 1;
        for (key, Listed { row, is_latest, noncurrent }) in page.entries {
            let (since, newer) = place.above;
            place.above = (row.created, if is_latest { 0 } else { newer + 1 });
            let due = if is_latest {
                expiry(rules, key.as_str(), &row).map(|it| it.0)
            } else {
                noncurrent_expiry(rules, key.as_str(), &row, since, newer)
            };
            match (is_latest, row.info.is_delete_marker) {
                _ if due.is_none_or(|due| due > now) => {}
                (true, true) if noncurrent > 0 => {}
                (true, false) if bucket.identity.versioning != Versioning::Off => {
                    self.cover(&bucket, key, &row).await?
                }
                _ => {
                    let request = RemoveObject {
                        fence: (&bucket).into(),
                        key,
                        version: row.info.version_id(),
                        expect: Some(row),
                        bypasses_governance: false,
                        is_purge: false,
                        must_be_alone: Some(is_latest),
                    };
                    let _ = decision(catalog.buckets.versions.remove(request, now).await)?;
                }
            }
        }
        self.places.extend(page.next.map(|next| Place { after: Some(next), ..place }));
        Ok(rows)
    }

    /// Puts a delete marker above the current version.
    async fn cover(
        &mut self,
        bucket: &Bucket,
        key: ObjectKey,
        current: &ObjectRow,
    ) -> Result<(), Fault> {
        let sequence = Sequence::after(Some(current.info.sequence));
        let is_versioned = bucket.identity.versioning == Versioning::Enabled;
        let row = self
            .markers
            .store(
                bucket,
                &key,
                ObjectInfo {
                    sequence,
                    is_versioned,
                    is_delete_marker: true,
                    ..ObjectInfo::default()
                },
            )
            .await?;
        let address = row.address;
        let terms = Terms::IfCurrent(Some(current.address));
        let request = PutObject::new(bucket.into(), key, row, terms);
        if decision(self.catalog.buckets.versions.put(request, self.now()).await)?.is_err() {
            let route = self.control.stores.route(address.volume)?;
            self.control
                .memberships
                .record_fates(&route, vec![(address.needle, Fate::Gone)])
                .await?;
        }
        Ok(())
    }

    async fn has_ended(
        &self,
        bucket: BucketId,
        key: &str,
        upload: &UploadRow,
    ) -> Result<bool, Fault> {
        let buckets = &self.catalog.buckets;
        let now = self.now();
        if self.control.topology.current().root.shares_upload(upload.address.needle) {
            return Ok(false);
        } else if let Some(expires) = upload.expires {
            return Ok(expires <= now);
        } else if let UploadState::Done(frozen) = &upload.state {
            return Ok(now.since(frozen.at) > DONE_KEPT_FOR);
        }
        let Some(bucket) = buckets.registry.get(BucketRef::Id(bucket)).await? else {
            return Ok(true);
        };
        if upload_expiry(rules_of(&bucket), key, upload.created).is_some_and(|(due, _)| due <= now)
        {
            return Ok(true);
        }
        let is_old = |at: Timestamp| now.since(at) > UPLOAD_IDLE_MAX;
        Ok(is_old(upload.created)
            && buckets
                .uploads
                .parts(upload.address, 0, usize::MAX)
                .await?
                .iter()
                .all(|part| is_old(part.created)))
    }

    async fn end_uploads(&mut self, start: Option<Vec<u8>>) -> Result<usize, Fault> {
        let (uploads, next) = self.catalog.buckets.uploads.page(start).await?;
        self.uploads = next.map(Some);
        for (bucket, key, upload) in &uploads {
            if self.has_ended(*bucket, key, upload).await? {
                self.catalog.buckets.uploads.remove(*bucket, key, upload, true).await?;
            }
        }
        Ok(uploads.len() + 1)
    }
}

impl Job for Lifecycle {
    async fn step(&mut self) -> Result<Step, Fault> {
        if !self.control.leadership.holds() || !self.control.trust.is_sure().await {
            return Ok(Step::Idle(self.interval.min(FIRST_PASS_DELAY_MAX)));
        }
        let rows = if let Some(start) = self.uploads.take() {
            self.end_uploads(start).await?
        } else if let Some(place) = self.places.pop() {
            self.expire_page(place).await?
        } else if let Some(wait) = self.next_pass.checked_duration_since(Instant::now()) {
            return Ok(Step::Idle(wait));
        } else {
            let buckets = self.catalog.buckets.registry.all_identities().await?;
            self.places = buckets
                .iter()
                .map(|it| Place { bucket: it.id, after: None, above: (Timestamp::MAX, 0) })
                .collect();
            self.uploads = Some(None);
            self.next_pass = Instant::now() + self.interval;
            buckets.len()
        };
        Ok(Step::Worked { bytes: rows as u64, doing: "applying lifecycle rules".into() })
    }
}
