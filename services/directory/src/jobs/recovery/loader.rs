//! Gives the database the rows of a Store's copy of the log, by ordinary commits, so that it is the same
//! on every engine. Nothing rests on the catalog meanwhile.

use std::collections::VecDeque;
use std::path::Path;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::model::position::Position;
use hayloft_common::protocol::log::{LogMark, LogReport};
use hayloft_log::{Change, Entry, LogError, Piece, SnapshotReader};

use super::map_rows::{self, MapRows};
use crate::catalog::Catalog;
use crate::cluster::ControlPlane;
use crate::metadata::history::last_term_ends;
use crate::metadata::{Batch, Logged, Outcome, schema};

const PAGE_ROWS: usize = 4000;
/// How many starts and recoveries back it looks for where the two logs part.
const TERMS_MAX: usize = 8;

enum Stage {
    /// Of the rows that the database has, from this key on.
    Clearing(Vec<u8>),
    Snapshot {
        reader: Option<SnapshotReader<VecDeque<u8>>>,
        fetched_bytes: u64,
    },
    /// After this position.
    Entries(Position),
}

pub struct Loader {
    node: NodeId,
    copy: LogReport,
    stage: Stage,
    map_rows: MapRows,
    has_met_damage: bool,
}

/// Whether it is loaded as it comes. The others are held back, or mean nothing in this database.
fn is_catalog_row(key: &[u8]) -> bool {
    !map_rows::holds(key) && !schema::is_local(key)
}

async fn commit(control: &ControlPlane, catalog: &Catalog, mut batch: Batch) -> Result<(), Fault> {
    batch.conditions.extend(control.leadership.lease());
    match catalog.engine().commit(batch).await? {
        Outcome::Committed => Ok(()),
        Outcome::Conflict => {
            Err(Fault::unavailable("another Directory has taken the recovery over"))
        }
    }
}

/// Removes a page of the catalog's rows from `start` on. Returns where to go on, if it has found any.
pub async fn clear_page(
    control: &ControlPlane,
    catalog: &Catalog,
    mut start: Vec<u8>,
) -> Result<Option<Vec<u8>>, Fault> {
    loop {
        let page = catalog.engine().scan(start..schema::everything().end, PAGE_ROWS).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        start = schema::after(last.clone());
        let keys = page.into_iter().map(|(key, _)| key).filter(|key| is_catalog_row(key));
        let writes = Vec::from_iter(keys.map(|key| (key, None)));
        if !writes.is_empty() {
            commit(control, catalog, Batch { writes, ..Batch::default() }).await?;
            return Ok(Some(start));
        }
    }
}

async fn fetch_entries(
    control: &ControlPlane,
    node: NodeId,
    after: Position,
) -> Result<Vec<bytes::Bytes>, Fault> {
    control.shipper.call(node, after, |store, at| store.log_entries(at.what)).await
}

/// Whether this database's entries after there are kept, and have left the catalog as it was.
async fn is_untouched_since(log: &dyn Logged, mut position: Position) -> Result<bool, Fault> {
    let head = log.head().await?;
    while position.index < head.index {
        let entries = log.entries_after(position).await?;
        let Some(last) = entries.last() else { return Ok(false) };
        if entries.iter().flat_map(Entry::changes).any(|(key, _)| is_catalog_row(key)) {
            return Ok(false);
        }
        position = last.position;
    }
    Ok(true)
}

/// A position from which the Store's entries can simply be applied, as after a fail-over.
async fn parting(control: &ControlPlane, node: NodeId) -> Result<Option<Position>, Fault> {
    let Some(log) = control.shipper.log() else { return Ok(None) };
    for end in last_term_ends(log, TERMS_MAX).await? {
        if !fetch_entries(control, node, end).await?.is_empty() {
            return Ok(is_untouched_since(log, end).await?.then_some(end));
        }
    }
    Ok(None)
}

impl Loader {
    /// Changes nothing.
    pub async fn begin(
        control: &ControlPlane,
        node: NodeId,
        copy: LogReport,
    ) -> Result<Self, Fault> {
        let parting = parting(control, node).await?;
        Ok(Self {
            node,
            copy,
            stage: parting.map_or(Stage::Clearing(Vec::new()), Stage::Entries),
            map_rows: MapRows::new(parting.is_none()),
            has_met_damage: false,
        })
    }

    pub fn source(&self) -> (NodeId, LogMark) {
        (self.node, self.copy.mark)
    }

    pub fn has_met_damage(&self) -> bool {
        self.has_met_damage
    }

    fn damaged(&mut self, what: impl ToString) -> Fault {
        self.has_met_damage = true;
        Fault::unavailable(format!(
            "the log on Store {} cannot be used: {}",
            self.node,
            what.to_string()
        ))
    }

    fn sort<'a>(&mut self, changes: impl Iterator<Item = Change<'a>>) -> Batch {
        let mut batch = Batch::default();
        for (key, value) in changes {
            if is_catalog_row(key) {
                batch.writes.push((key.to_vec(), value.map(<[u8]>::to_vec)));
            } else if map_rows::holds(key) {
                self.map_rows.note((key, value));
            }
        }
        batch
    }

    /// Says whether there is more to do.
    pub async fn step(&mut self, control: &ControlPlane, catalog: &Catalog) -> Result<bool, Fault> {
        let batch = match &mut self.stage {
            Stage::Clearing(start) => {
                self.stage = match clear_page(control, catalog, std::mem::take(start)).await? {
                    Some(next) => Stage::Clearing(next),
                    None if self.copy.snapshot.is_none() => Stage::Entries(Position::START),
                    None => Stage::Snapshot { reader: None, fetched_bytes: 0 },
                };
                return Ok(true);
            }
            Stage::Snapshot { .. } => match self.next_piece(control).await? {
                Piece::Changes(block) => self.sort(block.changes()),
                Piece::End(position) => {
                    self.stage = Stage::Entries(position);
                    return Ok(true);
                }
            },
            &mut Stage::Entries(head) if head.index >= self.copy.mark.head.index => {
                let loaded = LogMark { head, ..self.copy.mark };
                return self.map_rows.apply(control, loaded).await.map(|()| false);
            }
            &mut Stage::Entries(after) => {
                let entries = self.next_entries(control, after).await?;
                self.sort(entries.iter().flat_map(Entry::changes))
            }
        };
        commit(control, catalog, batch).await.map(|()| true)
    }

    async fn next_entries(
        &mut self,
        control: &ControlPlane,
        mut after: Position,
    ) -> Result<Vec<Entry>, Fault> {
        let mut entries = Vec::new();
        for bytes in fetch_entries(control, self.node, after).await? {
            let entry = Entry::parse(bytes).ok().filter(|entry| entry.previous == after);
            after = entries
                .push_mut(entry.ok_or_else(|| self.damaged("an entry is out of place"))?)
                .position;
        }
        if entries.is_empty() {
            return Err(self.damaged(format_args!("it lacks the entry after {after}")));
        }
        self.stage = Stage::Entries(after);
        Ok(entries)
    }

    async fn next_piece(&mut self, control: &ControlPlane) -> Result<Piece, Fault> {
        let Stage::Snapshot { reader, fetched_bytes } = &mut self.stage else {
            unreachable!("only that stage has pieces");
        };
        let position = self.copy.snapshot.expect("that stage is for a copy which has one");
        let mut piece: Result<(), LogError> = Ok(());
        while piece.is_ok() && reader.as_ref().is_none_or(SnapshotReader::needs_more) {
            let request = (position, *fetched_bytes);
            let bytes = control
                .shipper
                .call(self.node, request, |store, at| store.snapshot_bytes(at.what))
                .await?;
            *fetched_bytes += bytes.len() as u64;
            match reader {
                Some(_) if bytes.is_empty() => break,
                Some(reader) => reader.feed(&bytes),
                None => {
                    let opened =
                        SnapshotReader::new(Vec::from(bytes).into(), Path::new("its snapshot"));
                    piece = opened.map(|opened| *reader = Some(opened));
                }
            }
        }
        let piece = piece.and_then(|()| reader.as_mut().expect("it has been opened").next_piece());
        piece.map_err(|error| self.damaged(error))
    }
}
