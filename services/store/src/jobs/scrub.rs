//! Reads every byte of a disk on a schedule, so that rot is found while other copies are good.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::extent::Extent;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::VolumeId;
use hayloft_common::model::units::Timestamp;
use hayloft_common::runtime::jobs::{Job, Step, blocking};
use hayloft_volumes::ScrubCursor;
use hayloft_volumes::segments;
use serde::{Deserialize, Serialize};

use crate::hosting::disk::HostDisk;
use crate::hosting::faults::fault;
use crate::hosting::host::Host;
use crate::hosting::parity::HeldParity;

/// Only a Store that has run its jobs has this file.
pub const BOOKMARK_NAME: &str = "scrub.json";
const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// The wall clock can jump, so a long wait is taken in parts.
const IDLE_MAX: Duration = Duration::from_secs(600);

const PARITY_SEGMENTS_PER_STEP: usize = 4;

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
    /// The parity files that are to be checked before it goes on, each with its next offset.
    parity: Vec<(Arc<HeldParity>, u64)>,
}

impl Scrubber {
    pub fn new(host: Arc<Host>, disk: Arc<HostDisk>, interval: Duration) -> Self {
        Self {
            interval,
            host,
            disk,
            bookmark: None,
            saved: Instant::now(),
            requested: None,
            parity: Vec::new(),
        }
    }

    async fn scrub(&mut self, (id, cursor): Place) -> Result<(Option<Place>, Step), Fault> {
        let hosted = self.host.volumes.get(id)?;
        let (next, progress) = hosted.run(move |hosted| hosted.volume.scrub(cursor)).await?;
        if next.is_none() {
            // The witness of a stripe's first member stands for the parity file, unless it is on another disk.
            let is_its = |held: &Arc<HeldParity>| held.file.layout.stripe.volumes[0] == id;
            self.parity
                .extend(self.disk.parity.all().into_iter().filter(is_its).map(|held| (held, 0)));
        }
        let doing = format!("scrubbing volume {id}, {}% done", progress.percent);
        Ok((next.map(|next| (id, next)), Step::Worked { bytes: progress.step_bytes, doing }))
    }

    /// Those whose turn comes with no witness on this disk.
    fn queue_lone_parity(&mut self) {
        let is_lone = |held: &Arc<HeldParity>| {
            !self
                .host
                .volumes
                .get(held.file.layout.stripe.volumes[0])
                .is_ok_and(|it| it.disk.id == self.disk.id)
        };
        self.parity
            .extend(self.disk.parity.all().into_iter().filter(is_lone).map(|held| (held, 0)));
    }

    async fn scrub_parity(&mut self, held: Arc<HeldParity>, offset: u64) -> Result<Step, Fault> {
        let checked = held.clone();
        let layout = held.file.layout.clone();
        let step: Vec<Extent> =
            segments(offset, layout.bytes()).take(PARITY_SEGMENTS_PER_STEP).collect();
        let bytes = step.iter().map(|segment| segment.bytes).sum();
        let check = move || {
            if offset == 0 {
                checked.file.mend_headers()?;
            }
            for segment in step {
                if !checked.file.is_intact(segment)? {
                    checked.rotten.lock().insert(segment.offset);
                }
            }
            Ok(())
        };
        blocking(check).await?.map_err(|error| fault(layout.stripe.volumes[0], &error))?;
        self.parity.extend((offset + bytes < layout.bytes()).then_some((held, offset + bytes)));
        Ok(Step::Worked {
            bytes,
            doing: format!("scrubbing the parity of stripe {}", layout.stripe.id),
        })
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
        let disk = self.disk.clone();
        let now = Timestamp::now();
        let saved: Option<Bookmark> = blocking(move || disk.folder.load(BOOKMARK_NAME)).await?;
        let saved = saved.filter(|saved| saved.pass_began <= now);
        self.keep(saved.unwrap_or(Bookmark { pass_began: now, place: None })).await
    }
}

impl Job for Scrubber {
    async fn step(&mut self) -> Result<Step, Fault> {
        if let Some((held, offset)) = self.parity.pop() {
            return self.scrub_parity(held, offset).await;
        }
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
                self.queue_lone_parity();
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
