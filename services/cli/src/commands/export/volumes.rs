//! Photos and objects straight from volume files.

use std::collections::BTreeMap;
use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use anyhow::{Context, Result};
use hayloft_client::Address;
use hayloft_common::model::ids::NeedleId;
use hayloft_common::model::ids::{Alternate, VolumeId};
use hayloft_common::model::manifest;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::needle::Head;
use hayloft_common::model::needle::Needle;
use hayloft_common::model::needle::Standing;
use hayloft_common::protocol::labels::Object;
use hayloft_volumes::LocalStripes;
use hayloft_volumes::ParityFile;

use hayloft_store::Folder;
use hayloft_volumes::Volume;

use crate::commands::layout::{Exported, headers_as_text};
use crate::commands::prefix::Prefix;
use crate::commands::read_only;

use super::sink::{Sink, Source};
use hayloft_client::ObjectName;
use hayloft_common::model::ids::BucketId;
use hayloft_common::model::s3::{Identity, ObjectKey, ObjectRow, PHOTOS};

/// The volumes of stopped Stores, and files that were set aside. Several may be of one volume.
#[derive(Default)]
pub struct Volumes {
    pub files: BTreeMap<VolumeId, Vec<Arc<Volume>>>,
    pub unreadable: u64,
    pub locks: Vec<Folder>,
}

impl Volumes {
    /// Lets witnesses decode from the other files, and puts them last.
    pub fn decode_with(&mut self, parity: Vec<ParityFile>) {
        let every_file = Vec::from_iter(self.files.values().flatten().cloned());
        LocalStripes::join(&every_file, parity);
        for files in self.files.values_mut() {
            files.sort_by_key(|volume| volume.is_witness());
        }
    }

    /// One file may have missed a delete, or a restore, that another has.
    fn is_deleted(&self, volume: VolumeId, needle: NeedleId) -> bool {
        let standings = || self.files[&volume].iter().map(|file| file.standing(needle));
        let restored_at = standings()
            .filter_map(|it| if let Standing::Live { version } = it { Some(version) } else { None })
            .max();
        standings()
            .filter_map(Standing::deleted_at)
            .any(|deleted_at| Some(deleted_at) >= restored_at)
    }

    /// A volume's photos by the word of all its files, and how many others there may be.
    pub fn live_photos(&self, id: VolumeId) -> (Vec<(Address, Head)>, u64) {
        let mut photos = Vec::new();
        let mut seen = HashSet::new();
        let mut hidden = u64::MAX;
        for volume in &self.files[&id] {
            // A witness decodes every head, so it is asked only for what no copy has shown.
            let is_shown = |needle| hidden == 0 && self.files[&id][0].standing(needle).is_live();
            let (found, unreadable) = read_only::live_photos(volume, |needle| {
                !seen.contains(&needle) && !is_shown(needle) && !self.is_deleted(id, needle)
            });
            seen.extend(found.iter().map(|(address, _)| address.needle));
            photos.extend(found);
            hidden = hidden.min(unreadable);
        }
        (photos, hidden)
    }

    /// From the first file that has it whole.
    fn read(&self, address: Address, alternate: Alternate) -> Result<Option<Needle>> {
        let mut outcome = Ok(None);
        for volume in self.files.get(&address.volume).into_iter().flatten() {
            match volume.read(address.needle, alternate, address.cookie) {
                Ok(Some(needle)) => return Ok(Some(needle)),
                Ok(None) => {}
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }
}

impl Source for Volumes {
    type Name = Address;

    async fn original(&self, address: Address, file: &mut File) -> Result<Option<Exported>> {
        let Some(needle) = self.read(address, Alternate::ORIGINAL)? else { return Ok(None) };
        let Metadata {
            content_type, key, file_name, headers, stored_sizes: sizes, blob_bytes, ..
        } = Metadata::decode(&needle.head.metadata);
        if blob_bytes.is_none() {
            file.write_all(&needle.data)?;
        } else {
            for chunk in manifest::chunks(needle.data) {
                let found = self.read(chunk.address, Alternate::ORIGINAL).ok().flatten();
                let found =
                    found.filter(|it| it.head.checksum == chunk.checksum).with_context(|| {
                        format!(
                            "its chunk on volume {} is damaged or elsewhere",
                            chunk.address.volume
                        )
                    })?;
                file.write_all(&found.data)?;
            }
        }
        let (key, cookie) = key.unzip();
        Ok(Some(Exported {
            key,
            cookie,
            address: address.path(),
            content_type,
            file_name,
            headers: headers_as_text(headers),
            sizes,
            expires: needle.head.expires.map(|expires| expires.to_string()),
            ..Exported::default()
        }))
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        let needle = self.read(address, Alternate::named(name))?.context("it is missing")?;
        file.write_all(&needle.data)?;
        Ok(Some(Metadata::decode(&needle.head.metadata).content_type))
    }
}

/// The buckets and versions that have been found.
#[derive(Default)]
pub struct Buckets {
    identities: BTreeMap<BucketId, Identity>,
    versions: BTreeMap<(BucketId, ObjectKey), Vec<ObjectRow>>,
}

impl Buckets {
    pub fn note_identity(&mut self, identity: Identity) {
        self.identities.insert(identity.id, identity);
    }

    pub fn note(&mut self, Object { bucket, key, row }: Object) {
        self.versions.entry((bucket, key)).or_default().push(row);
    }

    /// The current versions of `photos` go under their native keys.
    pub async fn export(
        self,
        volumes: &Volumes,
        prefix: Option<&Prefix>,
        sink: &mut Sink,
    ) -> Result<()> {
        for ((id, key), mut versions) in self.versions {
            let bucket = match self.identities.get(&id) {
                Some(identity) => identity.name.clone(),
                None if id == BucketId::PHOTOS => PHOTOS.to_owned(),
                None => format!("recovered-{id}"),
            };
            versions.sort_by_key(|row| std::cmp::Reverse((row.info.sequence, row.created)));
            let mut seen = HashSet::new();
            versions.retain(|row| seen.insert(row.info.is_versioned.then_some(row.info.sequence)));
            for (at, ObjectRow { address, info, .. }) in versions.into_iter().enumerate() {
                if info.is_delete_marker {
                    continue;
                }
                if id == BucketId::PHOTOS && at == 0 {
                    if prefix.is_none_or(|it| it.has_key(key.as_str())) {
                        sink.add(key.as_str(), volumes, address).await?;
                    }
                    continue;
                }
                let name = ObjectName {
                    bucket: Some(bucket.clone()),
                    key: key.as_str().into(),
                    version: info.version_id().to_string(),
                };
                if prefix.is_none_or(|it| it.has_object(&name)) {
                    sink.add(&name.to_string(), &Objects(volumes), (address, name, at > 0)).await?;
                }
            }
        }
        Ok(())
    }
}

struct Objects<'a>(&'a Volumes);

impl Source for Objects<'_> {
    /// With whether it is an old version.
    type Name = (Address, ObjectName, bool);

    async fn original(
        &self,
        (address, name, is_old_version): Self::Name,
        file: &mut File,
    ) -> Result<Option<Exported>> {
        Ok(self.0.original(address, file).await?.map(|entry| Exported {
            object: Some(name),
            is_old_version,
            ..entry
        }))
    }

    async fn size(&self, address: Address, name: &str, file: &mut File) -> Result<Option<String>> {
        self.0.size(address, name, file).await
    }
}
