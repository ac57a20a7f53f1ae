//! The whole of a metadata engine as text, to keep or to load into another.
//!
//! The first line names the format. Each of the next is a key and a value in base64, and the last
//! is a CRC32 of all those, so that a file that was cut short or changed is refused.

use std::io::{self, BufRead, Seek, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use hayloft_common::model::ids::ClusterId;

use crate::metadata::root::RootSummary;
use crate::metadata::schema;
use crate::metadata::{Batch, Engine, EngineError, Pair};

const FIRST_LINE: &str = "hayloft directory dump 1";
const PAGE_PAIRS: usize = 2000;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DumpError {
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("there is no Directory's data there")]
    Empty,
    #[error("a Directory is running on that database; stop it, so that the dump is of one moment")]
    InUse,
    #[error("there is a Directory's data there already; load into an empty database or folder")]
    Occupied,
    #[error("it is not a dump that this Hayloft reads, or line {0} is damaged or missing")]
    Malformed(usize),
}

/// Writes to `file` as it goes, and so blocks. Returns the number of pairs.
pub async fn dump(engine: &dyn Engine, mut file: impl Write) -> Result<usize, DumpError> {
    engine.get(schema::cluster()).await?.ok_or(DumpError::Empty)?;
    let heartbeat = engine.get(schema::planner_heartbeat()).await?;
    if engine.get(schema::planner()).await?.is_some() {
        tokio::time::sleep(2 * schema::PLANNER_HEARTBEAT_INTERVAL).await;
    }
    let mut next = Some(Vec::new());
    let mut pairs = 0;
    let mut checksum = crc32fast::Hasher::new();
    writeln!(file, "{FIRST_LINE}")?;
    while let Some(start) = next {
        let page = engine.scan(start..vec![u8::MAX], PAGE_PAIRS).await?;
        next = page.get(PAGE_PAIRS - 1).map(|(last, _)| schema::after(last.clone()));
        let is_lasting =
            |key: &[u8]| !schema::is_sign_of_life(key) && !schema::is_about_history(key);
        for (key, value) in page.iter().filter(|(key, _)| is_lasting(key)) {
            let line = format!("{} {}", BASE64_STANDARD.encode(key), BASE64_STANDARD.encode(value));
            checksum.update(line.as_bytes());
            writeln!(file, "{line}")?;
            pairs += 1;
        }
    }
    if engine.get(schema::planner_heartbeat()).await? != heartbeat {
        return Err(DumpError::InUse);
    }
    writeln!(file, "end-{:08x}", checksum.finalize())?;
    Ok(file.flush().map(|()| pairs)?)
}

fn pairs(file: impl BufRead) -> impl Iterator<Item = Result<Pair, DumpError>> {
    let mut lines = file.lines();
    let mut number = 0;
    let mut checksum = crc32fast::Hasher::new();
    let mut read = move || loop {
        number += 1;
        let line = lines.next().ok_or(DumpError::Malformed(number))??;
        let line = line.trim_start_matches('\u{feff}');
        if number == 1 && line == FIRST_LINE {
            continue;
        } else if number > 1 && line == format!("end-{:08x}", checksum.clone().finalize()) {
            return Ok(None);
        }
        checksum.update(line.as_bytes());
        let decode =
            |(key, value)| BASE64_STANDARD.decode(key).ok().zip(BASE64_STANDARD.decode(value).ok());
        return line
            .split_once(' ')
            .filter(|_| number > 1)
            .and_then(decode)
            .map(Some)
            .ok_or(DumpError::Malformed(number));
    };
    std::iter::from_fn(move || read().transpose())
}

/// Reads all of it, and goes back to its start. Returns the cluster that it is of. Blocks.
pub fn check(mut file: impl BufRead + Seek) -> Result<Option<ClusterId>, DumpError> {
    let mut root = None;
    for pair in pairs(&mut file) {
        root = root.or(Some(pair?).filter(|(key, _)| *key == schema::cluster()));
    }
    file.rewind()?;
    Ok(root.and_then(|(_, stored)| RootSummary::of(&stored)).map(|root| root.cluster))
}

/// Checks the whole file first. The cluster's own row goes in last, so a load that was broken off
/// can be run again. Blocks.
pub async fn load(engine: &dyn Engine, mut file: impl BufRead + Seek) -> Result<usize, DumpError> {
    let count = pairs(&mut file).try_fold(0, |count, pair| pair.map(|_| count + 1))?;
    file.rewind()?;
    let mut batch = Batch::default();
    let mut root = None;
    let commit = async |mut batch: Batch| {
        batch.expect(schema::cluster(), None);
        (engine.commit(batch).await? == crate::metadata::Outcome::Committed)
            .then_some(())
            .ok_or(DumpError::Occupied)
    };
    for pair in pairs(file) {
        match pair? {
            (key, value) if key == schema::cluster() => root = Some(value),
            (key, value) => _ = batch.put(key, value),
        }
        // sled's memory grows steeply with the size of a batch.
        if batch.writes.len() == PAGE_PAIRS / 8 {
            commit(std::mem::take(&mut batch)).await?;
        }
    }
    batch.put(schema::cluster(), root.ok_or(DumpError::Empty)?);
    commit(batch).await.map(|()| count)
}
