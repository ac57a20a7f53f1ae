//! Waiting for a folder whose disk may never answer.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::jobs::blocking;

/// Longer than a disk takes to wake.
pub const DISK_PATIENCE: Duration = Duration::from_secs(20);
const KNOCK_INTERVAL: Duration = Duration::from_secs(2);
const KNOCK_NAME: &str = "knock.tmp";

/// Only a write shows it, since the kernel answers most else from memory. Blocks.
fn knock(folder: &Path) -> io::Result<()> {
    let path = folder.join(KNOCK_NAME);
    let mut file = fs::File::create(&path)?;
    let written = file.write_all(b"?").and_then(|()| file.sync_data());
    fs::remove_file(path).and(written)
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
