//! Large blobs: a manifest that lists chunks, and reading through it in bounded memory.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Alternate};
use hayloft_common::model::manifest::{Chunk, chunks};
use hayloft_common::model::needle::ByteRange;
use hayloft_common::model::units::MIB;
use hayloft_common::runtime::web::tied;
use tokio::sync::Semaphore;

use super::needles::Needles;
use super::outgoing::{Outgoing, SMALL_PIECE_BYTES, Source};

const PIECE_BYTES: u64 = MIB;

pub type Pieces = BoxStream<'static, Result<Bytes, Fault>>;

/// The reads that make up `range` of a blob.
fn pieces(manifest: Bytes, range: Range<u64>) -> impl Iterator<Item = (Chunk, Range<u64>)> {
    let placed = chunks(manifest)
        .scan(0, |end, chunk| Some((std::mem::replace(end, *end + chunk.bytes), chunk)));
    placed.flat_map(move |(offset, chunk)| {
        let [start, end] =
            [range.start, range.end].map(|at| at.saturating_sub(offset).min(chunk.bytes));
        let cuts = (start / PIECE_BYTES..end.div_ceil(PIECE_BYTES)).filter(move |_| start < end);
        cuts.map(move |cut| (chunk, start.max(cut * PIECE_BYTES)..end.min((cut + 1) * PIECE_BYTES)))
    })
}

#[derive(Clone)]
pub struct BlobReader {
    pub needles: Arc<Needles>,
    pub outgoing: Arc<Outgoing>,
}

/// One reader's way through the pieces of a photo.
struct Walk {
    reader: BlobReader,
    alternate: Alternate,
    later: Box<dyn Iterator<Item = (Chunk, Range<u64>)> + Send>,
    /// What is left of a piece for which there was no room.
    begun: Option<(Chunk, Range<u64>)>,
    /// Held by the one small piece that it may have out.
    small_piece: Arc<Semaphore>,
}

impl Walk {
    async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let Some((chunk, range)) = self.begun.take().or_else(|| self.later.next()) else {
            return Ok(None);
        };
        if let Some(room) = self.reader.outgoing.try_take(range.end - range.start, Source::Stored) {
            return Ok(Some(tied(
                self.reader.read_piece(chunk, self.alternate, range).await?,
                room,
            )));
        }
        let leave = self.small_piece.clone().acquire_owned().await.expect("it is never closed");
        let end = range.end.min((range.start + 1).next_multiple_of(SMALL_PIECE_BYTES));
        self.begun = (end < range.end).then_some((chunk, end..range.end));
        Ok(Some(tied(
            self.reader.read_piece(chunk, self.alternate, range.start..end).await?,
            leave,
        )))
    }
}

impl BlobReader {
    /// Chunks pass the memory cache by, so that one large blob cannot flush it.
    async fn read_piece(
        &self,
        chunk: Chunk,
        alternate: Alternate,
        range: Range<u64>,
    ) -> Result<Bytes, Fault> {
        let wanted = Some(ByteRange::Between(range.start, range.end));
        let needle = self.needles.fetch(chunk.address, alternate, wanted).await?;
        let piece = needle
            .filter(|needle| needle.head.checksum == chunk.checksum)
            .and_then(|it| it.slice(range));
        piece.ok_or_else(|| {
            let Address { volume, needle, .. } = chunk.address;
            Fault::new(
                Code::Damaged,
                format!("the blob's chunk {needle} on volume {volume} is not there"),
            )
        })
    }

    /// Reads the first piece at once, so that a blob that cannot be read at all gets an error.
    /// The caller must drop each piece before it asks for the next.
    pub async fn stream(&self, manifest: Bytes, range: Range<u64>) -> Result<Pieces, Fault> {
        // Once the answer has begun, it is too late to say that part of the blob is lost.
        for volume in
            chunks(manifest.clone()).map(|chunk| chunk.address.volume).collect::<BTreeSet<_>>()
        {
            if let Err(fault @ Fault { code: Code::Lost, .. }) =
                self.needles.volumes.map.route(volume).await
                && pieces(manifest.clone(), range.clone())
                    .any(|(chunk, _)| chunk.address.volume == volume)
            {
                return Err(fault);
            }
        }
        let mut rest = self.walk(manifest, Alternate::ORIGINAL, range);
        let first = rest.try_next().await?.map(Ok);
        Ok(futures_util::stream::iter(first).chain(rest).boxed())
    }

    /// Reads a needle as if it were a blob's only chunk.
    pub fn stream_needle(&self, needle: Chunk, alternate: Alternate, range: Range<u64>) -> Pieces {
        self.walk(needle.encode().into(), alternate, range)
    }

    fn walk(&self, manifest: Bytes, alternate: Alternate, range: Range<u64>) -> Pieces {
        let walk = Walk {
            reader: self.clone(),
            alternate,
            later: Box::new(pieces(manifest, range)),
            begun: None,
            small_piece: Arc::new(Semaphore::new(1)),
        };
        futures_util::stream::try_unfold(walk, |mut walk| async move {
            Ok(walk.next().await?.map(|piece| (piece, walk)))
        })
        .boxed()
    }

    pub async fn gather(&self, manifest: Bytes, range: Range<u64>) -> Result<Bytes, Fault> {
        let mut data = Vec::with_capacity((range.end - range.start) as usize);
        for (chunk, range) in pieces(manifest, range) {
            data.extend_from_slice(&self.read_piece(chunk, Alternate::ORIGINAL, range).await?);
        }
        Ok(data.into())
    }
}

#[cfg(test)]
mod tests {
    use hayloft_common::model::needle::Checksum;

    use super::*;

    #[test]
    fn a_range_is_cut_at_chunks_and_pieces() {
        let chunk = |id: u64, bytes| Chunk {
            address: format!("7/{id}/ff").parse().unwrap(),
            checksum: Checksum(9),
            bytes,
        };
        let manifest: Bytes = [chunk(1, 2 * MIB), chunk(2, 10), chunk(3, 10)]
            .iter()
            .flat_map(Chunk::encode)
            .collect();
        let cut = |range| {
            pieces(manifest.clone(), range)
                .map(|(chunk, range)| (chunk.address.needle.0, range))
                .collect::<Vec<_>>()
        };
        assert_eq!(cut(5..2 * MIB + 11), [(1, 5..MIB), (1, MIB..2 * MIB), (2, 0..10), (3, 0..1)]);
        assert_eq!(cut(2 * MIB + 10..9 * MIB), [(3, 0..10)]);
    }
}
