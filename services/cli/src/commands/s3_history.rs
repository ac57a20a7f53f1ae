//! What a bucket holds beside its current objects: versions, delete markers and unfinished uploads.

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::s3_server::{S3Server, from_query, in_query, parse};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Entry {
    pub key: String,
    /// Of the version, or of the upload.
    #[serde(rename = "VersionId", alias = "UploadId", default)]
    pub id: String,
    #[serde(default)]
    pub is_latest: bool,
    /// An upload has none.
    pub last_modified: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Version,
    DeleteMarker,
    Upload,
}

/// The elements of a listing come in any order, and its entries in a mixture.
#[derive(Deserialize)]
enum Element {
    Version(Entry),
    DeleteMarker(Entry),
    Upload(Entry),
    IsTruncated(bool),
    EncodingType(String),
    NextKeyMarker(String),
    NextVersionIdMarker(String),
    NextUploadIdMarker(String),
    #[serde(other)]
    Other,
}

#[derive(Deserialize)]
struct Listing {
    #[serde(rename = "$value", default)]
    elements: Vec<Element>,
}

#[derive(Default)]
struct Page {
    entries: Vec<(Kind, Entry)>,
    is_truncated: bool,
    next_key: String,
    next_id: String,
}

impl Page {
    fn of(Listing { elements }: Listing) -> Result<Self> {
        let mut page = Self::default();
        let mut is_escaped = false;
        for element in elements {
            match element {
                Element::Version(entry) => page.entries.push((Kind::Version, entry)),
                Element::DeleteMarker(entry) => page.entries.push((Kind::DeleteMarker, entry)),
                Element::Upload(entry) => page.entries.push((Kind::Upload, entry)),
                Element::IsTruncated(is_truncated) => page.is_truncated = is_truncated,
                Element::EncodingType(encoding) => is_escaped = encoding == "url",
                Element::NextKeyMarker(key) => page.next_key = key,
                Element::NextVersionIdMarker(id) | Element::NextUploadIdMarker(id) => {
                    page.next_id = id
                }
                Element::Other => {}
            }
        }
        if is_escaped {
            page.next_key = from_query(&page.next_key)?;
            for (_, entry) in &mut page.entries {
                entry.key = from_query(&entry.key)?;
            }
        }
        Ok(page)
    }
}

impl S3Server {
    /// Every version and delete marker under the prefix.
    pub async fn each_version(
        &self,
        bucket: &str,
        prefix: &str,
        each: impl FnMut(Kind, Entry),
    ) -> Result<()> {
        self.walk(bucket, prefix, "versions", "version-id-marker", each).await
    }

    pub async fn each_upload(
        &self,
        bucket: &str,
        prefix: &str,
        mut each: impl FnMut(Entry),
    ) -> Result<()> {
        self.walk(bucket, prefix, "uploads", "upload-id-marker", |_, entry| each(entry)).await
    }

    async fn walk(
        &self,
        bucket: &str,
        prefix: &str,
        listing: &str,
        id_marker: &str,
        mut each: impl FnMut(Kind, Entry),
    ) -> Result<()> {
        let first = format!(
            "/{}?{listing}&encoding-type=url&prefix={}",
            in_query(bucket),
            in_query(prefix)
        );
        let mut target = first.clone();
        loop {
            let page = Page::of(parse(self.get(&target).await?).await?)?;
            for (kind, entry) in page.entries {
                each(kind, entry);
            }
            if !page.is_truncated {
                return Ok(());
            }
            let mut next = format!("{first}&key-marker={}", in_query(&page.next_key));
            if !page.next_id.is_empty() {
                next += &format!("&{id_marker}={}", in_query(&page.next_id));
            }
            ensure!(next != target, "the listing is cut short, and does not say how to go on");
            target = next;
        }
    }
}
