//! What `hayloft rm` has to do in an S3 bucket.

use anyhow::Result;
use hayloft_client::{Client, ListedObject, Target};
use reqwest::header::HeaderMap;

use super::names::{Versions, objects_under};
use super::plan::Step;
use crate::commands::s3_history::Kind;
use crate::commands::s3_server::{S3Server, in_query};

pub enum Removal {
    /// A photo or a version, which goes to the trash or is purged.
    Photo(Target),
    /// A native key, if it still has the photo that was listed.
    Listed { key: Target, etag: String },
    /// A `DELETE` through S3, with that query.
    ThroughS3 { place: Place, query: String, shown: Option<Shown> },
}

/// What was under a name when it was listed. A key and the version `null` can come to name another.
pub struct Shown {
    modified: String,
    bytes: u64,
}

impl Shown {
    pub fn conditions(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        headers.insert("x-amz-if-match-last-modified-time", self.modified.parse()?);
        headers.insert("x-amz-if-match-size", self.bytes.into());
        Ok(headers)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Versioning {
    #[default]
    Off,
    /// A delete only hides an object.
    Enabled,
    /// A delete hides an object that has a version id, and moves any other to the trash.
    Suspended,
}

pub struct Place {
    pub bucket: String,
    pub key: String,
}

#[derive(Default)]
pub struct Plan {
    pub photos: Vec<Step<Removal>>,
    /// That of their buckets, or the last in order if they differ.
    pub versioning: Versioning,
    pub uploads: Vec<Step<Removal>>,
    /// Each may go only once its key has no version left, or that would come back into view.
    pub markers: Vec<Step<Removal>>,
}

/// Some keys of one bucket.
pub struct Selection<'a> {
    pub bucket: &'a str,
    pub start: &'a str,
    /// Only the key that is `start` itself.
    pub is_exact: bool,
}

impl Selection<'_> {
    fn has(&self, key: &str) -> bool {
        !self.is_exact || key == self.start
    }

    async fn objects(&self, client: &Client, versions: Versions) -> Result<Vec<ListedObject>> {
        let mut found = Vec::new();
        objects_under(client, self.bucket, self.start, versions, async |object| {
            if self.has(&object.name.key) {
                found.push(object);
            }
            Ok(())
        })
        .await?;
        Ok(found)
    }

    fn through_s3(
        &self,
        key: String,
        query: String,
        remark: &str,
        shown: Option<Shown>,
    ) -> Step<Removal> {
        let name = format!("s3://{}/{key}{remark}", self.bucket);
        let place = Place { bucket: self.bucket.into(), key };
        Step { name, bytes: None, target: Removal::ThroughS3 { place, query, shown } }
    }

    /// As an S3 client would: with versioning, each key gets a delete marker.
    pub async fn plan_delete(&self, client: &Client, s3: &S3Server, plan: &mut Plan) -> Result<()> {
        let objects = self.objects(client, Versions::Current).await?;
        let setting = s3.get(&format!("/{}?versioning", self.bucket)).await?.text().await?;
        let versioning = if setting.contains("<Status>Enabled<") {
            Versioning::Enabled
        } else if setting.contains("<Status>") {
            Versioning::Suspended
        } else {
            Versioning::Off
        };
        for object in objects {
            if versioning != Versioning::Off {
                let shown = Shown { modified: object.created, bytes: object.size };
                let step = self.through_s3(object.name.key, String::new(), "", Some(shown));
                plan.photos.push(Step { bytes: Some(object.size), ..step });
                plan.versioning = plan.versioning.max(versioning);
            } else {
                plan.photos.push(by_address(&object)?);
            }
        }
        Ok(())
    }

    /// All that takes room under those keys. None of it needs any free room.
    pub async fn plan_purge(&self, client: &Client, s3: &S3Server, plan: &mut Plan) -> Result<()> {
        // The oldest first, so that a purge which is broken off makes no old version current.
        for object in self.objects(client, Versions::All).await?.iter().rev() {
            plan.photos.push(by_address(object)?);
        }
        s3.each_version(self.bucket, self.start, |kind, entry| {
            if kind == Kind::DeleteMarker && self.has(&entry.key) {
                let query = format!("?versionId={}", in_query(&entry.id));
                let shown = entry.last_modified.map(|modified| Shown { modified, bytes: 0 });
                plan.markers.push(self.through_s3(entry.key, query, ", a delete marker", shown));
            }
        })
        .await?;
        self.plan_aborts(s3, plan).await
    }

    async fn plan_aborts(&self, s3: &S3Server, plan: &mut Plan) -> Result<()> {
        s3.each_upload(self.bucket, self.start, |entry| {
            if self.has(&entry.key) {
                let query = format!("?uploadId={}", in_query(&entry.id));
                plan.uploads.push(self.through_s3(
                    entry.key,
                    query,
                    ", an unfinished upload",
                    None,
                ));
            }
        })
        .await
    }

    /// Whether a version of it is left, as one under lock is.
    pub async fn has_a_version(client: &Client, Place { bucket, key }: &Place) -> Result<bool> {
        let mut after = None;
        loop {
            let page = client.list_versions(bucket, key, after.as_deref()).await?;
            // Its own versions come before those of any longer key.
            if let Some(first) = page.objects.first() {
                return Ok(first.name.key == *key);
            } else if page.next.is_none() {
                return Ok(false);
            }
            after = page.next;
        }
    }
}

/// So that a key which is replaced after it was shown keeps its new object.
fn by_address(object: &ListedObject) -> Result<Step<Removal>> {
    let name = match object.is_current {
        true => object.name.to_string(),
        false => format!("{}, version {}", object.name, object.name.version),
    };
    let target = Removal::Photo(Target::Address(object.address.parse()?));
    Ok(Step { name, bytes: Some(object.size), target })
}
