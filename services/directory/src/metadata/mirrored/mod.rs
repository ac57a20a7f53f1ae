//! The embedded engine in several folders at once, so that any of them can be lost.
//!
//! Invariant: a commit is acknowledged only once every copy in use has it, and a copy that has been
//! dropped is told from those by their new term.

mod clearing;
mod copy;
mod election;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::time::Instant;

use futures_util::future::join_all;
use futures_util::future::try_join_all;
use hayloft_common::model::ids::TokenId;
use parking_lot::Mutex;
use parking_lot::RwLock;

use self::clearing::clear;
use self::copy::FolderCopy;
use self::copy::History;
use self::copy::in_time;
pub use self::election::Attendance;
use self::election::RevisionIn;
use self::election::elect;
use super::groups::{Groups, resolve, watched_keys};
use super::{Batch, Cell, Engine, EngineError, Outcome, Pair, Redb, schema};

const GROUP_MAX: usize = 512;
const PAGE_PAIRS: usize = 2000;
/// How long a folder that has failed is left alone.
const REST: Duration = Duration::from_secs(30);

pub struct Mirrored {
    set: Arc<CopySet>,
    commits: Groups,
    revoked: Mutex<Vec<TokenId>>,
}

struct CopySet {
    /// Never empty. The first is the one that is read.
    copies: RwLock<Arc<[FolderCopy]>>,
    /// Held through a commit, and through any change to the copies.
    writer: tokio::sync::Mutex<Writer>,
}

struct Writer {
    history: History,
    needs_term: bool,
    /// The keys of commits that failed everywhere, which each copy may or may not have.
    unsettled: BTreeSet<Vec<u8>>,
    /// A copy that is being filled, and the key to go on from. It takes commits meanwhile.
    joining: Option<(FolderCopy, Vec<u8>)>,
    /// The folders that are left alone, since when, and why.
    failed: BTreeMap<PathBuf, (Instant, String)>,
}

impl CopySet {
    fn copies(&self) -> Arc<[FolderCopy]> {
        self.copies.read().clone()
    }

    async fn read<T, Read: Future<Output = Result<T, EngineError>>>(
        &self,
        read: impl Fn(Arc<Redb>) -> Read,
    ) -> Result<T, EngineError> {
        let mut outcome = Err(EngineError::Failed("it has no copy".into()));
        for copy in self.copies().iter() {
            outcome = in_time(read(copy.engine.clone())).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    /// Goes on with `kept`, unless that is none.
    async fn retain(&self, writer: &mut Writer, kept: Vec<FolderCopy>) {
        let before = self.copies();
        if !kept.is_empty() && kept.len() < before.len() {
            let dropped: Vec<_> = before
                .iter()
                .filter(|it| kept.iter().all(|kept| kept.folder != it.folder))
                .collect();
            *self.copies.write() = kept.into();
            writer.needs_term = true;
            join_all(dropped.into_iter().map(FolderCopy::close)).await;
        }
    }

    async fn write(&self, writer: &mut Writer, mut writes: Vec<Cell>) -> Result<(), EngineError> {
        let written: Vec<Vec<u8>> = writes.iter().map(|(key, _)| key.clone()).collect();
        for key in writer.unsettled.iter().filter(|key| !written.contains(key)) {
            writes.push((key.clone(), self.get(key).await?));
        }
        let data = writer.joining.as_ref().map(|_| writes.clone());
        loop {
            let keys = writes.iter().map(|(key, _)| key.clone()).collect();
            writes.extend(writer.history.advance(keys, std::mem::take(&mut writer.needs_term)));
            let copies = self.copies();
            let outcomes = join_all(copies.iter().map(|copy| copy.write(writes.clone()))).await;
            let mut kept = Vec::new();
            let mut failure = None;
            for (copy, outcome) in copies.iter().zip(outcomes) {
                match outcome {
                    Ok(()) => kept.push(copy.clone()),
                    Err(error) => failure = Some(writer.note_failure(&copy.folder, error)),
                }
            }
            match failure {
                None => break,

                Some(error) if kept.is_empty() => {
                    writer.unsettled.extend(written);
                    writer.needs_term = true;
                    writer.stop_joining().await;
                    return Err(error);
                }
                Some(_) => self.retain(writer, kept).await,
            }
            writes.clear();
        }
        writer.unsettled.clear();
        if let Some(((copy, _), data)) = writer.joining.clone().zip(data)
            && let Err(error) = copy.write(data).await
        {
            writer.note_failure(&copy.folder, error);
            writer.stop_joining().await;
        }
        Ok(())
    }

    async fn commit(self: Arc<Self>, batches: Vec<Batch>) -> Result<Vec<Outcome>, EngineError> {
        let mut writer = self.writer.lock().await;
        let keys = watched_keys(&batches);
        let values = try_join_all(keys.iter().map(|key| self.get(key))).await?;
        let stored = keys
            .into_iter()
            .zip(values)
            .filter_map(|(key, value)| Some((key.to_vec(), value?)))
            .collect();
        let (outcomes, writes) = resolve(&batches, &stored);
        if !writes.is_empty() {
            self.write(&mut writer, writes.into_iter().collect()).await?;
        }
        Ok(outcomes)
    }

    async fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, EngineError> {
        self.read(|engine| async move { engine.get(key.to_vec()).await }).await
    }

    async fn scan(&self, range: &Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.read(|engine| async move { engine.scan(range.clone(), limit).await }).await
    }

    async fn fill_a_page(
        &self,
        writer: &mut Writer,
        copy: FolderCopy,
        start: Vec<u8>,
    ) -> Result<(), EngineError> {
        let page = self.scan(&(start..vec![u8::MAX]), PAGE_PAIRS).await?;
        let next = page.get(PAGE_PAIRS - 1).map(|(last, _)| schema::after(last.clone()));
        let pairs = page.into_iter().filter(|(key, _)| !schema::is_about_copy(key));
        let history = next.is_none().then(|| writer.history.cells()).into_iter().flatten();
        copy.write(pairs.map(|(key, value)| (key, Some(value))).chain(history).collect()).await?;
        writer.joining = next.map(|next| (copy.clone(), next));
        if writer.joining.is_some() {
            return Ok(());
        }
        tracing::info!("keeping a copy of the Directory's data in {:?}", copy.folder);
        *self.copies.write() = self.copies().iter().cloned().chain([copy]).collect();
        // A database that was alone has no term yet.
        self.write(writer, Vec::new()).await
    }
}

impl Writer {
    fn note_failure(&mut self, folder: &Path, error: EngineError) -> EngineError {
        tracing::error!("cannot keep the Directory's data in {folder:?}: {error}");
        self.failed.insert(folder.to_owned(), (Instant::now(), error.to_string()));
        error
    }

    async fn stop_joining(&mut self) {
        if let Some((copy, _)) = self.joining.take() {
            copy.close().await;
        }
    }
}

impl Mirrored {
    /// Opens the latest copy that the folders have, or an empty one in the first of them. For one
    /// folder that has never had company, that is all, and there is nothing to keep in step.
    pub async fn open(
        folders: &[PathBuf],
        attendance: Attendance,
        revision_in: RevisionIn,
    ) -> Result<(Arc<dyn Engine>, Option<Arc<Self>>), EngineError> {
        let (copies, history) = elect(folders, attendance, revision_in).await?;
        if attendance == Attendance::Alone && history.terms.is_empty() {
            return Ok((copies[0].engine.clone(), None));
        }
        let writer = Writer {
            history,
            needs_term: true,
            unsettled: BTreeSet::new(),
            joining: None,
            failed: BTreeMap::new(),
        };
        let set = Arc::new(CopySet { copies: RwLock::new(copies.into()), writer: writer.into() });
        let committer = set.clone();
        let mirrored = Arc::new(Self {
            set,
            revoked: Mutex::default(),
            commits: Groups::start(1, GROUP_MAX, move |batches| committer.clone().commit(batches)),
        });
        Ok((mirrored.clone(), Some(mirrored)))
    }

    /// A disk that turns up late can have a copy that went on alone. One that cannot be read says nothing.
    async fn note_revocations_in(&self, folder: &Path, kept: &FolderCopy, history: &History) {
        if FolderCopy::exists_in(folder).await
            && let Ok(late) = in_time(FolderCopy::open(folder)).await
        {
            if late
                .history()
                .await
                .ok()
                .flatten()
                .is_some_and(|theirs| history.has_diverged_from(&theirs))
            {
                let keys = in_time(kept.tokens_missing_from(&late)).await.unwrap_or_default();
                self.revoked.lock().extend(keys.iter().filter_map(|key| {
                    Some(TokenId(u64::from_be_bytes(key[1..].try_into().ok()?)))
                }));
            }
            late.close().await;
        }
    }

    /// The tokens that such copies have shown to be revoked, since the last call.
    pub fn take_revoked(&self) -> Vec<TokenId> {
        std::mem::take(&mut self.revoked.lock())
    }

    /// Why there are fewer than `wanted` copies, if it is that one of these folders has failed to keep one.
    pub async fn shortfall(&self, folders: &[PathBuf], wanted: usize) -> Option<String> {
        let writer = self.set.writer.lock().await;
        let count = self.set.copies().len();
        let (folder, (_, why)) = writer.failed.iter().find(|(it, _)| folders.contains(it))?;
        (count < wanted).then(|| {
            format!(
                "the list of keys has {count} of {wanted} copies, and none in {folder:?}: {why}"
            )
        })
    }

    /// One step toward having `wanted` copies, all in those folders and the earlier ones by preference.
    /// Says whether there is more to do.
    pub async fn keep_in(&self, folders: &[PathBuf], wanted: usize) -> Result<bool, EngineError> {
        let set = &*self.set;
        let mut present = Vec::new();
        for folder in folders {
            if FolderCopy::exists_in(folder).await {
                present.push(folder);
            }
        }
        let mut writer = set.writer.lock().await;
        let copies = set.copies();
        let history = writer.history.clone();
        let kept: Vec<FolderCopy> = copies
            .iter()
            .filter(|copy| present.contains(&&copy.folder))
            .take(wanted)
            .cloned()
            .collect();
        let count = kept.len();
        let in_use = |folder: &&PathBuf| copies.iter().any(|copy| copy.folder == **folder);
        // The last copy is kept even if its folder has gone, since its open file can still be copied.
        if (1..copies.len()).contains(&count) {
            set.retain(&mut writer, kept).await;
            return Ok(true);
        }
        if let Some((copy, start)) = writer.joining.clone() {
            let filled = match present.contains(&&copy.folder) {
                true => set.fill_a_page(&mut writer, copy.clone(), start).await,
                false => Err(EngineError::Failed("its folder has gone".into())),
            };
            if let Err(error) = filled {
                writer.stop_joining().await;
                return Err(writer.note_failure(&copy.folder, error));
            }
            return Ok(true);
        }
        writer.failed.retain(|_, (since, _)| since.elapsed() < REST);
        let mut free =
            folders.iter().filter(|folder| !in_use(folder) && !writer.failed.contains_key(*folder));
        // A copy that is left behind would bring back what has been revoked since.
        let Some(folder) = free.find(|folder| count < wanted || present.contains(folder)) else {
            return Ok(false);
        };
        drop(writer);
        let joining = async {
            self.note_revocations_in(folder, &copies[0], &history).await;
            clear(folder, &history).await?;
            if count < wanted { FolderCopy::create(folder).await.map(Some) } else { Ok(None) }
        };
        let joining = joining.await;
        let mut writer = set.writer.lock().await;
        writer.joining = joining
            .map_err(|error| writer.note_failure(folder, error))?
            .map(|copy| (copy, Vec::new()));
        Ok(true)
    }
}

#[async_trait::async_trait]
impl Engine for Mirrored {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        self.set.get(&key).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        self.set.scan(&range, limit).await
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.commits.submit(batch).await
    }

    async fn close(&self) {
        let mut writer = self.set.writer.lock().await;
        writer.stop_joining().await;
        join_all(self.set.copies().iter().map(FolderCopy::close)).await;
    }
}
