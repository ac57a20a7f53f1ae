//! Waiting for a folder whose disk may never answer.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::disk::{Descriptors, files};
use super::threads::blocking;

/// Longer than a disk takes to wake.
pub const DISK_PATIENCE: Duration = Duration::from_secs(20);
/// A folder that is this far behind another is left out, until it has caught up.
pub const LAG_MAX: Duration = Duration::from_millis(1500);
const KNOCK_INTERVAL: Duration = Duration::from_secs(2);
const KNOCK_NAME: &str = "knock.tmp";

/// Only a write shows it, since the kernel answers most else from memory. Blocks.
fn knock(folder: &Path) -> io::Result<()> {
    let folder = files().open_folder(folder, &Descriptors::new(1))?;
    let file = folder.create(KNOCK_NAME)?;
    let written = file.write(0, &[Bytes::from_static(b"?")]).and_then(|()| file.sync());
    folder.remove(KNOCK_NAME).and(written)
}

/// An error is an answer too. A disk that gives none keeps one thread waiting.
pub async fn until_answer(folder: &Path) {
    let folder = folder.to_owned();
    let _ = blocking(move || knock(&folder)).await;
}

pub async fn answers(folder: &Path) -> bool {
    timeout(DISK_PATIENCE, until_answer(folder)).await.is_ok()
}

/// For work that may rightly take long, such as a scan. `None` once a folder stops answering.
pub async fn while_answering<T>(folders: &[PathBuf], work: impl Future<Output = T>) -> Option<T> {
    let silence = async {
        loop {
            sleep(KNOCK_INTERVAL).await;
            for folder in folders {
                if !answers(folder).await {
                    return;
                }
            }
        }
    };
    tokio::select! {
        outcome = work => Some(outcome),
        () = silence => None,
    }
}
