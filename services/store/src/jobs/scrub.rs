//! Reads every byte of a disk on a schedule, so that rot is found while other copies are good.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::ScrubCursor;
use serde::{Deserialize, Serialize};

use crate::hosting::disk::HostDisk;
use crate::hosting::host::Host;

/// Only a Store that has run its jobs has this file.
pub const BOOKMARK_NAME: &str = "scrub.json";
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// The wall clock can jump, so a long wait is taken in parts.
const IDLE_MAX: Duration = Duration::from_secs(600);

type Place = (VolumeId, ScrubCursor);

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Bookmark {
    pass_began: Timestamp,
    /// Missing between passes.
    place: Option<Place>,
}

pub struct Scrubber {
    interval: Duration,
    host: Arc<Host>,
    disk: Arc<HostDisk>,
    bookmark: Option<Bookmark>,
    saved: Instant,
    requested: Option<Place>,
}

impl Scrubber {
    pub fn new(host: Arc<Host>, disk: Arc<HostDisk>, interval: Duration) -> Self {
        Self { interval, host, disk, bookmark: None, saved: Instant::now(), requested: None }
    }

    async fn scrub(&self, (id, cursor): Place) -> Result<(Option<Place>, Step), Fault> {
        let hosted = self.host.volumes.get(id)?;
        let (next, progress) = hosted.run(move |hosted| hosted.volume.scrub(cursor)).await?;
        let doing = format!("scrubbing volume {id}, {}% done", progress.percent);
        Ok((next.map(|next| (id, next)), Step::Worked { bytes: progress.step_bytes, doing }))
    }

    fn first_after(&self, after: Option<VolumeId>) -> Option<Place> {
        let mut ids = self.host.volumes.on(&self.disk).into_iter().map(|it| it.volume.id());
        ids.find(|&id| Some(id) > after).map(|id| (id, ScrubCursor::default()))
    }

    async fn keep(&mut self, bookmark: Bookmark) -> Result<Bookmark, Fault> {
        self.bookmark = Some(bookmark);
        if bookmark.place.is_none() || self.saved.elapsed() >= SAVE_INTERVAL {
            self.saved = Instant::now();
            let disk = self.disk.clone();
            // A bookmark that is lost costs only time.
            let _ = blocking(move || disk.folder.save(BOOKMARK_NAME, &bookmark)).await?;
        }
        Ok(bookmark)
    }

    async fn bookmark(&mut self) -> Result<Bookmark, Fault> {
        if let Some(bookmark) = self.bookmark {
            return Ok(bookmark);
        }
        let (disk, now) = (self.disk.clone(), Timestamp::now());
        let saved: Option<Bookmark> = blocking(move || disk.folder.load(BOOKMARK_NAME)).await?;
        let saved = saved.filter(|saved| saved.pass_began <= now);
        self.keep(saved.unwrap_or(Bookmark { pass_began: now, place: None })).await
    }
}

impl Job for Scrubber {
    async fn step(&mut self) -> Result<Step, Fault> {
        let asked = || Some((self.disk.to_scrub.take()?, ScrubCursor::default()));
        if let Some(place) = self.requested.take().or_else(asked) {
            let step;
            (self.requested, step) = self.scrub(place).await?;
            return Ok(step);
        }

        let Bookmark { pass_began, place } = self.bookmark().await?;
        let Some(place) = place else {
            let now = Timestamp::now();
            let wait = pass_began.plus(self.interval).since(now);
            if wait.is_zero() {
                self.keep(Bookmark { pass_began: now, place: self.first_after(None) }).await?;
            }
            return Ok(Step::Idle(wait.min(IDLE_MAX)));
        };
        let outcome = self.scrub(place).await;
        let next = outcome.as_ref().ok().and_then(|(next, _)| *next);
        let place = next.or_else(|| self.first_after(Some(place.0)));
        self.keep(Bookmark { pass_began, place }).await?;
        Ok(outcome?.1)
    }
}
