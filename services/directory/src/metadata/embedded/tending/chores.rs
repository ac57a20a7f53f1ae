//! What keeps one log short: its snapshots and its trimming.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_log::{Draft, LogFolder};

use crate::metadata::embedded::sequencer::Sequencer;
use crate::metadata::snapshot::SnapshotMaker;
use crate::metadata::{EngineError, off_loop, on_log};

const SNAPSHOT_RETRY_DELAY_MIN: Duration = Duration::from_secs(1);
const SNAPSHOT_RETRY_DELAY_MAX: Duration = Duration::from_secs(30);

pub struct Chores {
    kept_for: Duration,
    snapshot: Option<(SnapshotMaker, Draft)>,
    /// Why the last snapshot failed, when to try again, and the delay to that.
    setback: Option<(EngineError, Instant, Duration)>,
}

impl Chores {
    pub fn new(kept_for: Duration) -> Self {
        Self { kept_for, snapshot: None, setback: None }
    }

    /// For a log that is being closed. Opening it again removes the draft.
    pub fn abandon(&mut self) {
        self.snapshot = None;
    }

    pub fn failure(&self) -> Option<&EngineError> {
        self.setback.as_ref().map(|(error, ..)| error)
    }

    /// Says whether there is more to do.
    pub async fn step(
        &mut self,
        sequencer: &Sequencer,
        log: &Arc<LogFolder>,
    ) -> Result<bool, EngineError> {
        let kept_for = self.kept_for;
        let is_due = self.snapshot.is_some() || log.is_snapshot_due(kept_for);
        if !is_due || log.outline().head.is_none() {
            self.setback = None;
        } else if self.setback.as_ref().is_none_or(|&(_, retry_at, _)| retry_at <= Instant::now()) {
            if let Err(error) = self.advance_snapshot(sequencer, log).await {
                self.note_setback(error);
            }
            return Ok(true);
        }
        log.note_applied(sequencer.rows.view.read().base().index);
        on_log(log, move |log| log.trim(kept_for)).await?;
        Ok(false)
    }

    fn note_setback(&mut self, error: EngineError) {
        let last = self.setback.as_ref().map_or(Duration::ZERO, |&(.., delay)| delay);
        let delay = (2 * last).clamp(SNAPSHOT_RETRY_DELAY_MIN, SNAPSHOT_RETRY_DELAY_MAX);
        let error = EngineError::Failed(format!("no snapshot can be taken, since {error}"));
        self.setback = Some((error, Instant::now() + delay, delay));
    }

    async fn advance_snapshot(
        &mut self,
        sequencer: &Sequencer,
        log: &Arc<LogFolder>,
    ) -> Result<(), EngineError> {
        let Some((mut maker, mut draft)) = self.snapshot.take() else {
            let draft = on_log(log, |log| log.draft_snapshot()).await?;
            sequencer.until_appended().await;
            self.snapshot =
                Some((SnapshotMaker::begin(sequencer, sequencer.cluster()).await?, draft));
            return Ok(());
        };
        let part = maker.next_part(sequencer).await;
        let write = move || {
            let has_more = part.and_then(|part| match part {
                Some(part) => Ok(draft.write(part).map(|()| true)?),
                None => Ok(draft.finish().map(|_| false)?),
            });
            if has_more.is_err() {
                draft.discard();
                return has_more.map(|_| None);
            }
            has_more.map(|has_more| has_more.then_some(draft))
        };
        self.snapshot = off_loop(write).await?.map(|draft| (maker, draft));
        if self.snapshot.is_none() {
            self.setback = None;
            tracing::debug!("a snapshot is in {:?}", log.path());
        }
        Ok(())
    }
}
