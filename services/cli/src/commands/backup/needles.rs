//! Making sure that the backup has a needle, and its chunks, before its catalog names it.

use std::collections::BTreeSet;

use anyhow::Result;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::ObjectRow;
use hayloft_store::Mirror;
use indicatif::ProgressBar;

use super::source::Source;

pub const REPLACEMENTS_MAX: usize = 20;
/// The rest are only counted.
const NAMED_KEYS_MAX: usize = 1000;

#[derive(PartialEq)]
pub enum Copy {
    Whole,
    /// The photo has ended since its row was read.
    Ended,
    /// It is wholly or in part on a volume that is written off.
    Lost,
    /// Likewise, on that volume, which cannot be read now.
    OutOfReach(VolumeId),
}

pub struct NeedleCopier<'a> {
    mirror: &'a Mirror,
    pub progress: &'a ProgressBar,
    /// The manifests whose chunks are all in the backup, whatever becomes of them at the source.
    pub whole_blobs: BTreeSet<(VolumeId, NeedleId)>,
    /// Keys whose photos could not be read.
    pub lacking: usize,
}

impl<'a> NeedleCopier<'a> {
    pub fn new(mirror: &'a Mirror, progress: &'a ProgressBar) -> Self {
        Self { mirror, progress, whole_blobs: BTreeSet::new(), lacking: 0 }
    }

    pub fn report_lacking(&mut self, name: &str, volume: VolumeId) {
        self.lacking += 1;
        if self.lacking <= NAMED_KEYS_MAX {
            self.progress
                .suspend(|| eprintln!("cannot copy {name:?}, which is on volume {volume}"));
        }
    }

    pub async fn take_photo(&mut self, source: &mut Source, row: &ObjectRow) -> Result<Copy> {
        let copy = self.take(source, row.address, row.bound_at).await?;
        if copy != Copy::Whole || !row.is_chunked {
            return Ok(copy);
        }
        for chunk in self.mirror.chunks_of(row.address).await {
            let copy = self.take(source, chunk.address, Version::default()).await?;
            if copy != Copy::Whole {
                return Ok(copy);
            }
        }
        self.whole_blobs.insert((row.address.volume, row.address.needle));
        Ok(Copy::Whole)
    }

    pub async fn take(
        &self,
        source: &mut Source,
        Address { volume, needle, .. }: Address,
        version: Version,
    ) -> Result<Copy> {
        if self.mirror.has(volume, needle, version) {
            return Ok(Copy::Whole);
        }
        Ok(
            match source
                .on(volume, async |route| self.mirror.take(route, needle, version).await)
                .await?
            {
                Some(true) => Copy::Whole,
                Some(false) => Copy::Ended,
                None if source.unreadable.contains_key(&volume) => Copy::OutOfReach(volume),
                None => Copy::Lost,
            },
        )
    }

    /// An outage must not cost the backup the only photo that it has for a key. Says whether it has it.
    pub async fn keep_earlier(&mut self, address: Address, version: Version) -> bool {
        let chunks = self.mirror.chunks_of(address).await;
        for address in chunks.iter().map(|chunk| chunk.address).chain([address]) {
            self.mirror.spare(address);
        }
        self.whole_blobs.insert((address.volume, address.needle));
        self.mirror.has(address.volume, address.needle, version)
    }
}
