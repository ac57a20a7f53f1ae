//! Pages of keys, versions and uploads. A listing seeks past each common prefix, so its cost follows
//! the page and not the bucket.

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::s3::{ObjectKey, ObjectRow, UploadRow, UploadState, VersionId};
use hayloft_common::protocol::buckets::{Listed, Marker, Page, PageRequest};
use hayloft_common::protocol::directory::{PAGE_ROWS_MAX, Row};

use super::current::{self, Current};
use super::edit::read_current;
use super::keys::{self, Table};
use super::rows::{Decided, Rows, decode};
use crate::metadata::schema;

/// Delete markers take time and fill no page, so a page ends after this many of them.
const HIDDEN_MAX: usize = 20_000;
const SCAN_ROWS_MIN: usize = 4;

enum Item<T> {
    Entry(ObjectKey, T),
    Prefix(String),
}

impl<T> Item<T> {
    fn name(&self) -> &str {
        match self {
            Self::Entry(key, _) => key.as_str(),
            Self::Prefix(prefix) => prefix,
        }
    }
}

/// The items, and the last key that was seen if the walk gave up.
type Walked<T> = (Vec<Item<T>>, Option<String>);

pub struct Lister(pub(super) Rows);

fn common_prefix<'a>(request: &PageRequest, key: &'a str) -> Option<&'a str> {
    let rest = key.strip_prefix(&request.prefix).filter(|_| !request.delimiter.is_empty())?;
    Some(&key[..request.prefix.len() + rest.find(&request.delimiter)? + request.delimiter.len()])
}

fn limit_of(request: &PageRequest) -> usize {
    request.limit.min(PAGE_ROWS_MAX)
}

fn page<T>(
    request: &PageRequest,
    (mut items, gave_up_at): Walked<T>,
    version_of: impl Fn(&T) -> Option<VersionId>,
) -> Page<T> {
    let has_more = items.len() > limit_of(request);
    items.truncate(limit_of(request));
    let next = match items.last().filter(|_| has_more) {
        Some(Item::Entry(key, entry)) => {
            Some(Marker { key: key.as_str().into(), version: version_of(entry) })
        }
        Some(Item::Prefix(prefix)) => Some(Marker { key: prefix.clone(), version: None }),
        None => gave_up_at.map(|key| Marker { key, version: None }),
    };
    let mut page = Page { entries: Vec::new(), prefixes: Vec::new(), next };
    for item in items {
        match item {
            Item::Entry(key, entry) => page.entries.push((key, entry)),
            Item::Prefix(prefix) => page.prefixes.push(prefix),
        }
    }
    page
}

fn latest(value: &[u8]) -> Result<Option<Listed>, Fault> {
    let Current { row, noncurrent, .. } = Current::decode(value)?;
    Ok(Some(Listed { row, is_latest: true, noncurrent }))
}

impl Lister {
    /// Goes through `table` from `start`, for `extra` items more than the limit.
    /// `read` gives `None` for what the listing leaves out.
    async fn walk<T>(
        &self,
        request: &PageRequest,
        table: &Table,
        start: Option<Vec<u8>>,
        extra: usize,
        read: impl Fn(&[u8]) -> Result<Option<T>, Fault>,
    ) -> Result<Walked<T>, Fault> {
        let past = |prefix: &str| schema::under(table.prefix(prefix)).end;
        let mut range = schema::under(table.prefix(&request.prefix));
        // A common prefix that the marker lies in has been listed.
        let listed = request.after.as_ref().and_then(|marker| common_prefix(request, &marker.key));
        range.start = range.start.max(listed.map(past).or(start).unwrap_or_default());
        let mut items = Vec::new();
        let mut hidden = 0;
        let wanted = limit_of(request) + extra;
        let mut scan_rows = if request.delimiter.is_empty() { wanted } else { 4 * SCAN_ROWS_MIN };
        while items.len() < wanted && !range.is_empty() {
            let pairs = self.0.engine.scan(range.clone(), scan_rows).await?;
            let mut used = 0;
            for (entry, value) in &pairs {
                if *entry < range.start || items.len() == wanted {
                    continue;
                }
                let key = table.key_of(entry)?;
                range.start = schema::after(entry.clone());
                used += 1;
                match (read(value)?, common_prefix(request, &key)) {
                    // Giving up inside a common prefix would pass over the rest of it.
                    (None, None) if hidden >= HIDDEN_MAX => return Ok((items, Some(key))),
                    (None, _) => hidden += 1,
                    (Some(_), Some(prefix)) => {
                        range.start = past(prefix);
                        items.push(Item::Prefix(prefix.to_owned()));
                    }
                    (Some(entry), None) => items.push(Item::Entry(ObjectKey::new(key)?, entry)),
                }
            }
            if pairs.len() < scan_rows {
                break;
            }
            scan_rows = (2 * used).clamp(SCAN_ROWS_MIN, PAGE_ROWS_MAX);
        }
        Ok((items, None))
    }

    pub async fn objects(&self, request: &PageRequest) -> Decided<Page<Listed>> {
        self.0.check(request.fence).await?;
        let table = Table::current(request.fence.bucket);
        let start = request.after.as_ref().map(|marker| table.after(&marker.key));
        let read = |value: &[u8]| Ok(latest(value)?.filter(|it| it.row.is_visible()));
        Ok(page(request, self.walk(request, &table, start, 1, read).await?, |_| None))
    }

    /// Those of `photos`, as the native API sees them. No setting bears on that, so there is no fence.
    pub async fn keys(&self, request: &PageRequest) -> Result<Page<Row>, Fault> {
        let table = Table::current(BucketId::PHOTOS);
        let start = request.after.as_ref().map(|marker| table.after(&marker.key));
        Ok(page(request, self.walk(request, &table, start, 1, current::photo).await?, |_| None))
    }

    /// The sequence below which the marker's own key goes on, if it does.
    async fn resume_below(
        &self,
        bucket: BucketId,
        marker: &Marker,
    ) -> Result<Option<Sequence>, Fault> {
        match marker.version {
            None => Ok(None),
            Some(VersionId::Of(sequence)) => Ok(Some(sequence)),
            Some(VersionId::Null) => {
                let held = read_current(&self.0, bucket, &marker.key).await?;
                // If it has been deleted its place is unknown, and a repeat is better than a gap.
                let place = |it: Current| {
                    it.null.or((!it.row.info.is_versioned).then_some(it.row.info.sequence))
                };
                Ok(Some(held.and_then(place).unwrap_or(Sequence(u64::MAX))))
            }
        }
    }

    /// With those that have expired, so that each noncurrent version follows the one above it.
    pub async fn versions(&self, request: &PageRequest) -> Decided<Page<Listed>> {
        self.0.check(request.fence).await?;
        let bucket = request.fence.bucket;
        let table = Table::current(bucket);
        let mut start = None;
        let mut resumed = None;
        if let Some(marker) = &request.after {
            resumed = self.resume_below(bucket, marker).await?.map(|below| (&marker.key, below));
            start = Some(if resumed.is_some() {
                table.prefix(&marker.key)
            } else {
                table.after(&marker.key)
            });
        }
        // The marker's own key may give nothing, so one more is walked.
        let (keys, gave_up_at) = self.walk(request, &table, start, 2, latest).await?;
        let mut items = Vec::new();
        let limit = limit_of(request);
        let walked_to = keys.get(limit + 1).map(|item| item.name().to_owned());

        for item in keys {
            if items.len() > limit {
                break;
            }
            let Item::Entry(key, latest) = item else {
                items.push(item);
                continue;
            };
            let below =
                resumed.filter(|(marked, _)| *marked == key.as_str()).map(|(_, below)| below);
            let wanted = limit + 1 - items.len();
            let versions = self.versions_of(bucket, key.as_str(), latest, below, wanted).await?;
            items.extend(versions.into_iter().map(|it| Item::Entry(key.clone(), it)));
        }
        // Keys that are emptied meanwhile leave the page short, and it must not then pass for the last.
        let stopped_at = gave_up_at.or(walked_to.filter(|_| items.len() <= limit));
        Ok(page(request, (items, stopped_at), |it| Some(it.row.info.version_id())))
    }

    /// The first `wanted` of a key's versions that are `below` that sequence.
    async fn versions_of(
        &self,
        bucket: BucketId,
        key: &str,
        mut latest: Listed,
        below: Option<Sequence>,
        wanted: usize,
    ) -> Result<Vec<Listed>, Fault> {
        for _ in 0..schema::TRIES_MAX {
            let top = latest.row.info.sequence;
            let noncurrent = latest.noncurrent;
            let shows_top = below.is_none_or(|below| top < below);
            let older_wanted = wanted - usize::from(shows_top);
            if noncurrent == 0 || older_wanted == 0 {
                return Ok(Vec::from_iter(shows_top.then_some(latest)));
            }
            let above = keys::noncurrent(bucket, key, below.map_or(top, |below| below.min(top)));
            let range = schema::after(above)..Table::noncurrent(bucket).after(key);
            let older = self.0.scan::<ObjectRow>(range, older_wanted).await?;
            let Some(now) = read_current(&self.0, bucket, key).await? else {
                return Ok(Vec::new());
            };
            // While it is there, no version beneath it can have left the table to become current.
            if self.has_kept(bucket, key, &now, &latest.row).await? {
                let older =
                    older.into_iter().map(|(_, row)| Listed { row, is_latest: false, noncurrent });
                return Ok(shows_top.then_some(latest).into_iter().chain(older).collect());
            }
            latest = Listed { row: now.row, is_latest: true, noncurrent: now.noncurrent };
        }
        Err(schema::contended())
    }

    /// Whether the key has had that version ever since it was read. A restore binds it anew.
    async fn has_kept(
        &self,
        bucket: BucketId,
        key: &str,
        now: &Current,
        version: &ObjectRow,
    ) -> Result<bool, Fault> {
        let is_it =
            |row: &ObjectRow| row.address == version.address && row.bound_at == version.bound_at;
        if is_it(&now.row) {
            return Ok(true);
        }
        let covered = self.0.get(keys::noncurrent(bucket, key, version.info.sequence)).await?;
        Ok(covered.as_ref().is_some_and(is_it))
    }

    pub async fn uploads(&self, request: &PageRequest) -> Decided<Page<UploadRow>> {
        self.0.check(request.fence).await?;
        let table = Table::uploads(request.fence.bucket);
        let start = request.after.as_ref().map(|marker| match marker.version {
            Some(VersionId::Of(id)) => schema::after(table.entry(&marker.key, id.0)),
            _ => table.after(&marker.key),
        });
        let read = |value: &[u8]| {
            Ok(Some(decode::<UploadRow>(value)?)
                .filter(|row| !matches!(row.state, UploadState::Done(_))))
        };
        Ok(page(request, self.walk(request, &table, start, 1, read).await?, |row| {
            Some(VersionId::Of(row.id))
        }))
    }
}
