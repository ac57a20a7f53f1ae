//! Copying the catalog, so that each key in the backup names a photo that is whole there.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use hayloft_common::model::ids::{Address, NeedleId, VolumeId};
use hayloft_common::model::key::Key;
use hayloft_common::model::manifest::INLINE_BYTES_MAX;
use hayloft_common::model::needle::Version;
use hayloft_common::protocol::directory::{ListRequest, PAGE_ROWS_MAX, Row};
use hayloft_directory::Directory;
use hayloft_store::Mirror;
use indicatif::ProgressBar;

use super::source::Source;

const REPLACEMENTS_MAX: usize = 20;
/// The rest are only counted.
const NAMED_KEYS_MAX: usize = 1000;

#[derive(PartialEq)]
enum Copy {
    Whole,
    /// The photo has ended since its row was read.
    Ended,
    /// It is on that volume, wholly or in part, which is written off or cannot be read.
    OutOfReach(VolumeId),
}

pub struct KeyCopier<'a> {
    mirror: &'a Mirror,
    /// The catalog of the backup before.
    earlier: Option<&'a Directory>,
    /// The manifests whose chunks are all in the backup, whatever becomes of them at the source.
    pub whole_blobs: BTreeSet<(VolumeId, NeedleId)>,
    /// Keys whose photos could not be read.
    pub lacking: usize,
}

impl<'a> KeyCopier<'a> {
    pub fn new(mirror: &'a Mirror, earlier: Option<&'a Directory>) -> Self {
        Self { mirror, earlier, whole_blobs: BTreeSet::new(), lacking: 0 }
    }

    /// Returns how many keys there are.
    pub async fn copy_all(
        &mut self,
        source: &mut Source,
        catalog: &Directory,
        progress: &ProgressBar,
    ) -> Result<usize> {
        let (mut after, mut keys) = (None, 0);
        loop {
            let page = source
                .directory
                .list(ListRequest { prefix: String::new(), after, limit: PAGE_ROWS_MAX })
                .await?;
            let mut imports = Vec::new();
            for (key, row) in page.rows {
                let secured = self.secure(source, &key, row, progress).await?;
                imports.extend(secured.map(|row| catalog.import_key(key, row)));
            }
            keys += try_join_all(imports).await?.len();
            progress.set_message(format!("{keys} keys"));
            let Some(next) = page.next else { return Ok(keys) };
            after = Some(next.to_string());
        }
    }

    /// The key's row as of some moment at which its photo could be had.
    async fn secure(
        &mut self,
        source: &mut Source,
        key: &Key,
        mut row: Row,
        progress: &ProgressBar,
    ) -> Result<Option<Row>> {
        for _ in 0..REPLACEMENTS_MAX {
            match self.take_photo(source, &row).await? {
                Copy::Whole => return Ok(Some(row)),
                Copy::OutOfReach(volume) if source.unreadable.contains_key(&volume) => {
                    self.lacking += 1;
                    if self.lacking <= NAMED_KEYS_MAX {
                        progress.suspend(|| {
                            eprintln!("cannot copy {:?}, which is on volume {volume}", key.as_str())
                        });
                    }
                    return Ok(Some(self.keep_earlier(key).await.unwrap_or(row)));
                }
                Copy::OutOfReach(_) => return Ok(Some(row)),
                Copy::Ended => match source.directory.row(key.clone()).await? {
                    Some(newer) if newer != row => row = newer,
                    _ => return Ok(None),
                },
            }
        }
        bail!("the key {:?} is replaced faster than it can be copied", key.as_str())
    }

    async fn take_photo(&mut self, source: &mut Source, row: &Row) -> Result<Copy> {
        let copy = self.take(source, row.address, row.version).await?;
        if copy != Copy::Whole || row.data_bytes <= INLINE_BYTES_MAX {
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

    async fn take(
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
                None => Copy::OutOfReach(volume),
            },
        )
    }

    /// An outage must not cost the backup the only photo that it has for a key.
    async fn keep_earlier(&mut self, key: &Key) -> Option<Row> {
        let row = self.earlier?.api().hint(key.clone()).await.ok()??;
        let chunks = self.mirror.chunks_of(row.address).await;
        chunks
            .iter()
            .map(|chunk| chunk.address)
            .chain([row.address])
            .for_each(|address| self.mirror.spare(address));
        self.whole_blobs.insert((row.address.volume, row.address.needle));
        self.mirror.has(row.address.volume, row.address.needle, row.version).then_some(row)
    }
}
