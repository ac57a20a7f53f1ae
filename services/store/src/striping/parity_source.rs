//! Where the cells of a new parity file come from: a file of the same row, or else an encoding.

use futures_util::future::join_all;
use hayloft_common::model::extent::{BLOCK_BYTES, Extent};
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::NodeId;
use hayloft_common::protocol::stripes::Cells;
use hayloft_volumes::are_cells_intact;

use super::gather::Gatherer;

pub struct ParitySource {
    pub gatherer: Gatherer,
    rows: Vec<u8>,
    /// A Store that has each of those rows, if they all exist somewhere, as in a move.
    originals: Option<Vec<NodeId>>,
}

impl ParitySource {
    pub async fn new(gatherer: Gatherer, rows: Vec<u8>) -> Self {
        let first = Extent { offset: 0, bytes: BLOCK_BYTES };
        let held =
            join_all(gatherer.parity.iter().map(|&node| gatherer.read_parity(node, first))).await;
        let holder_of = |row: &u8| {
            let has_it =
                |held: &Result<Vec<Cells>, Fault>| held.iter().flatten().any(|it| it.row == *row);
            held.iter().position(has_it).map(|at| gatherer.parity[at])
        };
        Self { originals: rows.iter().map(holder_of).collect(), gatherer, rows }
    }

    async fn copy(&self, segment: Extent) -> Option<Vec<Vec<u8>>> {
        let mut copied = Vec::new();
        for (&row, &node) in self.rows.iter().zip(self.originals.as_ref()?) {
            let held = self.gatherer.read_parity(node, segment).await.ok()?;
            let cells = held.into_iter().find(|it| it.row == row)?.bytes;
            copied.push(
                are_cells_intact(&self.gatherer.layout, row, segment, &cells)
                    .then(|| cells.into())?,
            );
        }
        Some(copied)
    }

    /// For each of its rows, in order.
    pub async fn cells(&mut self, segment: Extent) -> Result<Vec<Vec<u8>>, Fault> {
        if let Some(copied) = self.copy(segment).await {
            return Ok(copied);
        }
        self.originals = None;
        let mut encoded = self.gatherer.encode(segment).await?;
        let take = |&row: &u8| encoded.get_mut(usize::from(row)).map(std::mem::take);
        self.rows
            .iter()
            .map(take)
            .collect::<Option<_>>()
            .ok_or_else(|| Fault::bad_request("the stripe has no such row"))
    }
}
