//! Takes in the catalog of a data folder that has gone on alone, once `cluster/union.rs` has its map.
//!
//! No answer rests on the catalog meanwhile. Each step can be repeated, so a merge that is broken off
//! starts again.

mod differences;
mod replicas;
mod versions;

use std::sync::Arc;
use std::time::{Duration, Instant};

use hayloft_common::model::fault::Fault;
use hayloft_common::model::position::{Index, Position};
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::jobs::{Job, Step};

use self::differences::Page;
use self::versions::Sides;
use crate::catalog::Catalog;
use crate::catalog::buckets::{BUCKETS, Conflicts};
use crate::cluster::ControlPlane;
use crate::cluster::map::{Afterwards, Cluster, MergeReport, Recovery};
use crate::metadata::schema::{self, OWNERS, QUEUE};
use crate::metadata::{Batch, Fork, stamps};

const INTERVAL: Duration = Duration::from_millis(250);
/// A Store may be away, and a replica may have much to fetch. Neither is needed for the catalog.
const REPLICAS_PATIENCE: Duration = Duration::from_secs(10);
const NAMES_REPORTED_MAX: usize = 20;

/// In order. Those with a key go on from that.
#[derive(Clone)]
enum Stage {
    /// Since then.
    Replicas(Instant),
    Uploads(Option<Vec<u8>>),
    /// The versions that the other side has changed in place.
    Amendments(Vec<u8>),
    /// These come before the additions, so that a deleted version is no one's rival.
    Removals(Vec<u8>),
    Buckets,
    Additions(Vec<u8>),
    Deletions(Vec<u8>),
    Stamps(Vec<u8>),
    End,
}

struct Work {
    fork: Fork,
    common: Option<Index>,
    sides: Sides,
    stage: Stage,
    conflicts: Conflicts,
}

pub struct Merge {
    control: Arc<ControlPlane>,
    catalog: Arc<Catalog>,
    work: Option<Work>,
}

fn report_of(fork: &Fork, conflicts: Conflicts) -> MergeReport {
    let some_of = |names: Vec<String>| names.into_iter().take(NAMES_REPORTED_MAX).collect();
    MergeReport {
        is_broken_off: false,
        closed: some_of(conflicts.closed),
        without_lifecycle: some_of(conflicts.without_lifecycle),
        renamed: some_of(conflicts.renamed),
        ..MergeReport::begun(&fork.folder)
    }
}

impl Work {
    /// The other side may have completed or aborted one that it knows.
    async fn end_shared_uploads(&self, start: Option<Vec<u8>>) -> Result<Option<Vec<u8>>, Fault> {
        let uploads = &self.sides.ours.buckets.uploads;
        let (page, next) = uploads.page(start).await?;
        for (bucket, key, upload) in page {
            if self.sides.theirs.owner(upload.address).await?.is_some() {
                uploads.remove(bucket, &key, &upload, false).await?;
            }
        }
        Ok(next)
    }

    /// Each names a version of its needle, and so spares one that has been restored since.
    async fn take_deletions(&self, start: Vec<u8>) -> Result<Option<Vec<u8>>, Fault> {
        let range = start..schema::under(vec![QUEUE]).end;
        let page = self.fork.engine.scan(range, PAGE_ROWS_MAX).await?;
        let next = page.get(PAGE_ROWS_MAX - 1).map(|(last, _)| schema::after(last.clone()));
        let mut batch = Batch::default();
        for (key, deletion) in page {
            if self.sides.is_unwanted(schema::needle_of(&key)?).await? {
                batch.put(key, deletion);
            }
        }
        self.sides.ours.engine().commit(batch).await?;
        Ok(next)
    }

    /// Takes one step of any stage but the last.
    async fn advance(&mut self) -> Result<Stage, Fault> {
        let sides = &self.sides;
        let first = || vec![OWNERS];
        Ok(match self.stage.clone() {
            Stage::Replicas(began) => {
                if replicas::bring_together(&sides.control).await
                    || began.elapsed() > REPLICAS_PATIENCE
                {
                    return Ok(Stage::Uploads(None));
                }
                tokio::time::sleep(INTERVAL).await;
                Stage::Replicas(began)
            }
            Stage::Uploads(start) => match self.end_shared_uploads(start).await? {
                None => Stage::Amendments(first()),
                next => Stage::Uploads(next),
            },
            Stage::Amendments(start) => {
                let Page { needles, next } = differences::amended(sides, start).await?;
                sides.take_amendments(&needles).await?;
                next.map_or_else(|| Stage::Removals(first()), Stage::Amendments)
            }
            Stage::Removals(start) => {
                let Page { needles, next } = differences::of_owners(sides, start).await?;
                sides.take_removals(&needles).await?;
                next.map_or(Stage::Buckets, Stage::Removals)
            }
            Stage::Buckets => {
                let theirs = &sides.theirs.buckets.registry;
                sides
                    .ours
                    .buckets
                    .registry
                    .unite_with(theirs, self.common, &mut self.conflicts)
                    .await?;
                Stage::Additions(first())
            }
            Stage::Additions(start) => {
                let Page { needles, next } = differences::of_owners(sides, start).await?;
                sides.take_additions(&needles).await?;
                next.map_or_else(|| Stage::Deletions(vec![QUEUE]), Stage::Additions)
            }
            Stage::Deletions(start) => self
                .take_deletions(start)
                .await?
                .map_or_else(|| Stage::Stamps(first()), Stage::Deletions),
            Stage::Stamps(start) => {
                let (changed, next) =
                    stamps::changed_page(&*self.fork.engine, &start, sides.since, PAGE_ROWS_MAX)
                        .await?;
                stamps::carry_over(sides.ours.engine(), &changed).await?;
                next.map_or(Stage::End, Stage::Stamps)
            }
            Stage::End => Stage::End,
        })
    }
}

impl Merge {
    pub fn new(control: Arc<ControlPlane>, catalog: Arc<Catalog>) -> Self {
        Self { control, catalog, work: None }
    }

    async fn begin(&self, fork: Fork) -> Result<Work, Fault> {
        let common = fork.last_common_index(self.catalog.engine()).await?;
        let sides = Sides {
            control: self.control.clone(),
            ours: self.catalog.clone(),
            theirs: Catalog::new(fork.engine.clone()),
            since: common.unwrap_or_default(),
        };
        Ok(Work {
            fork,
            common,
            sides,
            stage: Stage::Replicas(Instant::now()),
            conflicts: Conflicts::default(),
        })
    }

    async fn finish(&self, Work { fork, sides, conflicts, .. }: &Work) -> Result<(), Fault> {
        let mut conflicts = conflicts.clone();
        self.catalog
            .buckets
            .registry
            .revive_from(&sides.theirs.buckets.registry, &mut conflicts)
            .await?;
        let changed = stamps::changed_in(&*fork.engine, BUCKETS, sides.since).await?;
        stamps::carry_over(self.catalog.engine(), &changed).await?;
        let report = report_of(fork, conflicts);
        tracing::warn!("{}", report.words());
        let note = |cluster: &mut Cluster| {
            cluster.root.last_merge = Some(report.clone());
            Ok(())
        };
        self.control.topology.edit(note).await?;
        let engine = self.catalog.engine();
        engine.commit(fork.record_of_merge(engine).await?).await?;
        self.close(fork.head).await
    }

    /// For a fork that has been merged, or whose folder has gone. That is merged again when it is back.
    async fn close(&self, head: Position) -> Result<(), Fault> {
        let close = |Cluster { root, .. }: &mut Cluster| {
            root.merging.iter_mut().for_each(|merging| _ = merging.heads.remove(&head));
            let Some(merged) = root.merging.take_if(|it| it.heads.is_empty()) else {
                return Ok(());
            };
            match merged.afterwards {
                _ if root.is_recovering() => {}
                Afterwards::Trust => root.stale = None,
                Afterwards::Search => {
                    root.recovery = Some(Recovery::Searching { loaded: None, is_vouched: true });
                }
                Afterwards::Salvage => {}
            }
            Ok(())
        };
        self.control.topology.edit(close).await
    }
}

impl Job for Merge {
    async fn step(&mut self) -> Result<Step, Fault> {
        self.control.begin_merges().await?;
        let cluster = self.control.topology.current();
        let Some(&head) = cluster.root.merging.as_ref().and_then(|it| it.heads.last()) else {
            return Ok(Step::Idle(INTERVAL));
        };
        let engine = self.catalog.engine();
        let is_judging = engine.is_judging();
        let fork = engine.forks().into_iter().find(|fork| fork.head == head);
        let is_same = |work: &Work| fork.as_ref().is_some_and(|it| it.is(&work.fork));
        self.work.take_if(|work| !is_same(work));
        match (self.work.take(), fork) {
            (None, None) if is_judging => return Ok(Step::Idle(INTERVAL)),
            (None, None) => self.close(head).await?,
            (None, Some(fork)) => self.work = Some(self.begin(fork).await?),
            (Some(work), _) if matches!(work.stage, Stage::End) => {
                let outcome = self.finish(&work).await;
                self.work = Some(work);
                outcome?;
            }
            (Some(work), _) => {
                let work = self.work.insert(work);
                work.stage = work.advance().await?;
            }
        }
        Ok(Step::Worked { bytes: 0, doing: "merging the catalogs of two data folders".to_owned() })
    }
}
