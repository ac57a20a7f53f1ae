//! The whole of a metadata engine as text, to keep or to load into another.
//!
//! The first line names the format. Each of the next is a key and a value in base64, and the last
//! is a CRC32 of all those, so that a file that was cut short or changed is refused. A key comes again, with a
//! value or a `-` for none, if it was changed during the dump.

use std::io::{self, BufRead, Seek, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use hayloft_common::model::format::Format;
use hayloft_common::model::ids::ClusterId;
use hayloft_log::Change;

use crate::metadata::reading::Reading;
use crate::metadata::root::RootSummary;
use crate::metadata::schema;
use crate::metadata::{Batch, Cell, Engine, EngineError, Logged};

const FIRST_LINE: &str = "hayloft directory dump 1";
const NO_VALUE: &str = "-";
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

struct Writer<W> {
    file: W,
    checksum: crc32fast::Hasher,
    lines: usize,
}

impl<W: Write> Writer<W> {
    fn write<'a>(&mut self, changes: impl IntoIterator<Item = Change<'a>>) -> io::Result<()> {
        // The stamps have the revocations, which a merge needs.
        let is_lasting = |key: &[u8]| {
            !schema::is_sign_of_life(key)
                && (!schema::is_about_history(key) || key[0] == schema::STAMPS)
        };
        for (key, value) in changes.into_iter().filter(|(key, _)| is_lasting(key)) {
            let value = value.map_or(NO_VALUE.to_owned(), |value| BASE64_STANDARD.encode(value));
            let line = format!("{} {value}", BASE64_STANDARD.encode(key));
            self.checksum.update(line.as_bytes());
            writeln!(self.file, "{line}")?;
            self.lines += 1;
        }
        Ok(())
    }

    async fn copy_by_log(&mut self, log: &dyn Logged) -> Result<(), DumpError> {
        let mut reading = Reading::begin(log).await?;
        while let Some(page) = reading.next_page(log).await? {
            self.write(page.changes())?;
        }
        Ok(())
    }

    /// For an engine in which a commit may leave no entry.
    async fn copy_at_rest(&mut self, engine: &dyn Engine) -> Result<(), DumpError> {
        let heartbeat = engine.get(schema::planner_heartbeat()).await?;
        if engine.get(schema::planner()).await?.is_some() {
            tokio::time::sleep(2 * schema::PLANNER_HEARTBEAT_INTERVAL).await;
        }
        let mut next = Some(Vec::new());
        while let Some(start) = next {
            let page = engine.scan(start..vec![u8::MAX], PAGE_PAIRS).await?;
            next = page.get(PAGE_PAIRS - 1).map(|(last, _)| schema::after(last.clone()));
            self.write(page.iter().map(|(key, value)| (&key[..], Some(&value[..]))))?;
        }
        let is_at_rest = engine.get(schema::planner_heartbeat()).await? == heartbeat;
        if is_at_rest { Ok(()) } else { Err(DumpError::InUse) }
    }
}

/// Writes to `file` as it goes, and so blocks. Returns the number of rows.
pub async fn dump(engine: &dyn Engine, mut file: impl Write) -> Result<usize, DumpError> {
    let root = engine.get(schema::cluster()).await?.ok_or(DumpError::Empty)?;
    let is_numbered = RootSummary::of(&root).is_some_and(|root| root.format > Format::UNNUMBERED);
    writeln!(file, "{FIRST_LINE}")?;
    let mut writer = Writer { file, checksum: crc32fast::Hasher::new(), lines: 0 };
    match engine.log().filter(|_| is_numbered) {
        Some(log) => writer.copy_by_log(log).await?,
        None => writer.copy_at_rest(engine).await?,
    }
    let Writer { mut file, checksum, lines } = writer;
    writeln!(file, "end-{:08x}", checksum.finalize())?;
    Ok(file.flush().map(|()| lines)?)
}

fn pairs(file: impl BufRead) -> impl Iterator<Item = Result<Cell, DumpError>> {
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
        let decode = |(key, value)| match value {
            NO_VALUE => Some((BASE64_STANDARD.decode(key).ok()?, None)),
            _ => {
                Some((BASE64_STANDARD.decode(key).ok()?, Some(BASE64_STANDARD.decode(value).ok()?)))
            }
        };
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
    Ok(root.and_then(|(_, stored)| RootSummary::of(&stored?)).map(|root| root.cluster))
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
            (key, value) if key == schema::cluster() => root = value,
            change => batch.writes.push(change),
        }
        // sled's memory grows steeply with the size of a batch.
        if batch.writes.len() == PAGE_PAIRS / 8 {
            commit(std::mem::take(&mut batch)).await?;
        }
    }
    batch.put(schema::cluster(), root.ok_or(DumpError::Empty)?);
    commit(batch).await.map(|()| count)
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;
    use std::sync::Arc;

    use super::*;
    use crate::metadata::Redb;

    /// Moves a row from the end of the table to its start, each time that a part of the dump is written.
    struct Meddler {
        engine: Arc<Redb>,
        written: Vec<u8>,
        moves: u32,
    }

    fn key(table: u8, number: u32) -> Vec<u8> {
        [&[table][..], &number.to_be_bytes()].concat()
    }

    impl Write for Meddler {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if self.written.len() / 20_000 > self.moves as usize {
                let mut batch = Batch::default();
                batch.delete(key(b'z', 8999 - self.moves)).put(key(b'a', self.moves), Vec::new());
                let commit =
                    || tokio::runtime::Handle::current().block_on(self.engine.commit(batch));
                tokio::task::block_in_place(commit).unwrap();
                self.moves += 1;
            }
            self.written.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_dump_that_is_made_during_commits_is_of_one_moment() {
        let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let engine = Arc::new(Redb::open(folders[0].path()).await.unwrap());
        let root = br#"{"format":1,"root":{"cluster":"0000000000000001","tick":0}}"#;
        let mut batch = Batch::default();
        batch.writes.extend((0..9000).map(|number| (key(b'z', number), Some(Vec::new()))));
        batch.put(schema::cluster(), root.into());
        engine.commit(batch).await.unwrap();
        let mut file = Meddler { engine: engine.clone(), written: Vec::new(), moves: 0 };
        dump(&*engine, &mut file).await.unwrap();

        let copy = Redb::open(folders[1].path()).await.unwrap();
        load(&copy, Cursor::new(file.written)).await.unwrap();
        let count =
            async |table| copy.scan(schema::under(vec![table]), 10_000).await.unwrap().len();
        assert!(count(b'a').await > 0);
        assert_eq!(count(b'a').await + count(b'z').await, 9000);
    }
}
