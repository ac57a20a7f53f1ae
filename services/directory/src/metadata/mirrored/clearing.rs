//! Makes way for a new copy in a folder that has an old one.
//!
//! Invariant: a copy is removed only if the one that is kept has all its commits. Any other is set
//! aside, and never over an earlier one.

use std::io;
use std::path::{Path, PathBuf};

use hayloft_common::runtime::disk::{BALLAST_NAME, files};

use super::copy::{FolderCopy, History, in_time};
use crate::metadata::{EngineError, Redb, off_loop};

/// A disk that spoils each new copy must not be filled with them.
const SET_ASIDE_MAX: usize = 32;

/// The folder must have no open copy.
pub async fn clear(folder: &Path, kept: &History) -> Result<(), EngineError> {
    if !FolderCopy::exists_in(folder).await {
        return Ok(());
    }
    let is_needless = match in_time(FolderCopy::open(folder)).await {
        // Neither says anything of the copy itself.
        Err(error @ (EngineError::InUse(_) | EngineError::NoSpace)) => return Err(error),
        Err(_) => false,
        Ok(copy) => {
            let verdict = in_time(copy.is_needless_beside(kept)).await;
            copy.close().await;
            verdict.unwrap_or(false)
        }
    };
    let folder = folder.to_owned();
    let clear = move || {
        let cleared = if is_needless { Redb::remove(&folder) } else { set_aside(&folder) };
        cleared.map_err(|error| EngineError::Failed(format!("{}: {error}", folder.display())))
    };
    in_time(off_loop(clear)).await
}

fn set_aside_name(folder: &Path, number: usize) -> PathBuf {
    match number {
        1 => folder.with_extension("set-aside"),
        _ => folder.with_extension(format!("{number}.set-aside")),
    }
}

/// Blocks.
fn set_aside(folder: &Path) -> io::Result<()> {
    let mut names = (1..=SET_ASIDE_MAX).map(|number| set_aside_name(folder, number));
    let aside = names.find(|name| !files().exists(name)).ok_or_else(|| {
        io::Error::other(format!("{SET_ASIDE_MAX} copies have been set aside; remove some"))
    })?;
    tracing::warn!(
        "setting aside {folder:?}, which is damaged or has commits of its own, as {aside:?}"
    );
    files().rename(folder, &aside)?;
    let _ = files().remove_file(&aside.join(BALLAST_NAME));
    Ok(())
}
