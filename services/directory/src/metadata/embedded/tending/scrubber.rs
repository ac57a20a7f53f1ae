//! Reads one home's log and database back from the disk, so that neither rots unseen.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::extent::Extent;
use hayloft_common::model::units::MIB;
use hayloft_log::{FIRST_SCRUB_DELAY_MAX, LogFolder, Scrub};

use crate::metadata::embedded::database::Database;
use crate::metadata::{EngineError, off_loop};

const BYTES_PER_SECOND: f64 = 32.0 * MIB as f64;

enum Stage {
    Resting(Instant),
    Log(Box<Scrub>),
    /// From that offset on.
    Database(u64),
}

pub struct Scrubber {
    interval: Duration,
    stage: Stage,
}

impl Scrubber {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            stage: Stage::Resting(Instant::now() + interval.min(FIRST_SCRUB_DELAY_MAX)),
        }
    }

    /// For a log that is being closed.
    pub fn abandon(&mut self) {
        if let Stage::Log(_) = self.stage {
            self.stage = Stage::Resting(Instant::now());
        }
    }

    /// Returns how long to rest, if there is more to do. The log and the database note their own damage.
    pub async fn step(
        &mut self,
        log: &Arc<LogFolder>,
        database: Option<Arc<Database>>,
    ) -> Result<Option<Duration>, EngineError> {
        let rest = Stage::Resting(Instant::now() + self.interval);
        let (next, bytes) = match (std::mem::replace(&mut self.stage, rest), database) {
            (Stage::Resting(until), _) if until > Instant::now() => {
                self.stage = Stage::Resting(until);
                return Ok(None);
            }
            (Stage::Resting(_), _) => (Stage::Log(Scrub::of(log).into()), 0),
            (Stage::Log(mut scrub), _) => {
                let step = move || Ok(scrub.step().map(|bytes| (Stage::Log(scrub), bytes)));
                off_loop(step).await?.unwrap_or((Stage::Database(0), 0))
            }
            (Stage::Database(_), None) => return Ok(None),
            (Stage::Database(offset), Some(database)) => {
                match off_loop(move || database.scrub(Extent { offset, bytes: MIB })).await? {
                    0 => return Ok(None),
                    bytes => (Stage::Database(offset + bytes), bytes),
                }
            }
        };
        self.stage = next;
        Ok(Some(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)))
    }
}
