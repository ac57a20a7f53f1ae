//! Copying the native keys, so that each in the backup names a photo that is whole there.

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use hayloft_common::model::key::Key;
use hayloft_common::protocol::directory::{ListRequest, PAGE_ROWS_MAX, Row};
use hayloft_directory::Directory;

use super::needles::{Copy, NeedleCopier, REPLACEMENTS_MAX};
use super::source::Source;

/// `earlier` is the catalog of the backup before. Returns how many keys there are.
pub async fn copy(
    source: &mut Source,
    needles: &mut NeedleCopier<'_>,
    earlier: Option<&Directory>,
    catalog: &Directory,
) -> Result<usize> {
    let (mut after, mut keys) = (None, 0);
    loop {
        let page = source
            .directory
            .list(ListRequest { prefix: String::new(), after, limit: PAGE_ROWS_MAX })
            .await?;
        let mut imports = Vec::new();
        for (key, row) in page.rows {
            let secured = secure(source, needles, earlier, &key, row).await?;
            imports.extend(secured.map(|row| catalog.import_key(key, row)));
        }
        keys += try_join_all(imports).await?.len();
        needles.progress.set_message(format!("{keys} keys"));
        let Some(next) = page.next else { return Ok(keys) };
        after = Some(next.to_string());
    }
}

/// The key's row as of some moment at which its photo could be had.
async fn secure(
    source: &mut Source,
    needles: &mut NeedleCopier<'_>,
    earlier: Option<&Directory>,
    key: &Key,
    mut row: Row,
) -> Result<Option<Row>> {
    for _ in 0..REPLACEMENTS_MAX {
        match needles.take_photo(source, &row.clone().into_object()).await? {
            Copy::Whole | Copy::Lost => return Ok(Some(row)),
            Copy::OutOfReach(volume) => {
                needles.report_lacking(key.as_str(), volume);
                if let Some(earlier) = earlier
                    && let Ok(Some(kept)) = earlier.api().hint(key.clone()).await
                    && needles.keep_earlier(kept.address, kept.version).await
                {
                    row = kept;
                }
                return Ok(Some(row));
            }
            Copy::Ended => match source.directory.row(key.clone()).await? {
                Some(newer) if newer != row => row = newer,
                _ => return Ok(None),
            },
        }
    }
    bail!("the key {:?} is replaced faster than it can be copied", key.as_str())
}
