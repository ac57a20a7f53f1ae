//! Where an exported photo goes, and the manifest that says which is which.

use std::collections::HashMap;

use hayloft_client::{Address, Cookie, Key, ObjectName};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

pub const MANIFEST_NAME: &str = "hayloft-export.jsonl";
/// How its name starts until the export is whole.
pub const DRAFT_MANIFEST_NAME: &str = "hayloft-export.jsonl.partial-";
const SEGMENT_BYTES_MAX: usize = 200;

/// A line of an export's manifest: all that an import needs to store the photo as it was.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Exported {
    pub file: String,
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub address: String,
    pub content_type: String,
    pub file_name: Option<String>,
    /// Each byte of a value is one character.
    pub headers: Vec<(String, String)>,
    /// The names of all the sizes that were stored with it.
    pub sizes: Vec<String>,
    /// Those that the export has. One made by 0.1.0 has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub size_files: Vec<SizeFile>,
    pub expires: Option<String>,
    /// Present for an object of an S3 bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object: Option<ObjectName>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_old_version: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SizeFile {
    pub name: String,
    pub file: String,
    pub content_type: String,
}

pub fn place_of_size(address: Address, name: &str) -> String {
    format!("sizes/{}-{}-{}", address.volume, address.needle, name.replace('/', "_"))
}

pub fn headers_as_text(headers: Vec<(String, Vec<u8>)>) -> Vec<(String, String)> {
    headers
        .into_iter()
        .map(|(name, value)| (name, value.into_iter().map(char::from).collect()))
        .collect()
}

/// Gives each photo a path of its own below the export, even where case or accents are ignored.
#[derive(Default)]
pub struct Layout {
    /// By a hash of each path in lower case, whether it is a file.
    taken: HashMap<u128, bool>,
}

fn is_plain(segment: &str) -> bool {
    (1..=SEGMENT_BYTES_MAX).contains(&segment.len())
        && !segment.ends_with(['.', ' '])
        && !segment.contains(char::is_control)
        && !segment.contains(|letter| matches!(letter, '\\' | ':' | '\u{300}'..='\u{36f}'))
}

impl Layout {
    pub fn place_entry(&mut self, entry: &Exported, address: Address) -> String {
        let Some(ObjectName { bucket, key, version, .. }) = &entry.object else {
            return self.place(entry.key.as_ref(), address);
        };
        let bucket = bucket.as_deref().unwrap_or_default();
        self.place_in(
            &if entry.is_old_version {
                format!("versions/{bucket}/{version}")
            } else {
                format!("buckets/{bucket}")
            },
            key,
            address,
        )
    }

    fn place(&mut self, key: Option<&Key>, address: Address) -> String {
        key.map_or_else(
            || format!("blobs/{}-{}", address.volume, address.needle),
            |key| self.place_in("photos", key.as_str(), address),
        )
    }

    /// The same, with no folder of its own.
    pub fn place_below(&mut self, key: &str, address: Address) -> String {
        let path = self.place_in("photos", key, address);
        path.strip_prefix("photos/").unwrap_or(&path).to_owned()
    }

    /// `FOLDER/KEY` where that is a safe path and is free, and else a name from its address.
    fn place_in(&mut self, folder: &str, key: &str, address: Address) -> String {
        let by_address = format!("{}-{}", address.volume, address.needle);
        let path = format!("{folder}/{key}");
        let folded = path.to_lowercase();
        let file = xxh3_128(folded.as_bytes());
        let folders = folded.match_indices('/').map(|(at, _)| xxh3_128(&folded.as_bytes()[..at]));
        let is_free = !self.taken.contains_key(&file)
            && folders.clone().all(|it| self.taken.get(&it) != Some(&true));
        if is_free && path.split('/').all(is_plain) {
            self.taken.extend(folders.map(|folder| (folder, false)).chain([(file, true)]));
            return path;
        }
        let hint =
            key.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '.', "_");
        format!(
            "renamed/{by_address}-{}",
            hint[hint.len().saturating_sub(60)..].trim_end_matches('.')
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_key_escapes_or_collides() {
        let mut layout = Layout::default();
        let mut place =
            |key: &str| layout.place(Some(&key.parse().unwrap()), "3/f/1".parse().unwrap());
        assert_eq!(
            ["a", "b/猫.jpg", "b/c"].map(&mut place),
            ["photos/a", "photos/b/猫.jpg", "photos/b/c"]
        );
        for key in ["a/b", "A", "b", "/etc/passwd", "d//e", "f/", "..\\g", "c:h", &"i".repeat(300)]
        {
            assert!(
                place(key)
                    .strip_prefix("renamed/3-f-")
                    .is_some_and(|name| !name.contains(['/', '\\'])),
                "{key}"
            );
        }
    }
}
