//! An upload's parts: what they add up to, and cutting a stream into them.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::manifest::Chunk;
use hayloft_common::model::s3::PartRow;
use hayloft_common::model::units::{MIB, Timestamp};

use crate::objects::receive::Arriving;

/// This much at most is lost with a Cache.
const PART_BYTES: u64 = 16 * MIB;
pub const PARTS_MAX: usize = 20_000;

pub fn offset(parts: &[PartRow]) -> u64 {
    parts.iter().map(|part| part.bytes).sum()
}

pub fn manifest(parts: Vec<PartRow>) -> Bytes {
    parts.into_iter().filter(|part| part.bytes > 0).flat_map(|part| part.chunks).collect()
}

pub fn of_chunks(number: usize, chunks: &[Chunk]) -> PartRow {
    PartRow {
        number: number.try_into().expect("there are at most PARTS_MAX"),
        bytes: chunks.iter().map(|it| it.bytes).sum(),
        created: Timestamp::now(),
        etag: String::new(),
        checksum: None,
        chunks: chunks.iter().flat_map(Chunk::encode).collect(),
    }
}

/// A deferred length is kept as a part with no bytes. It stands in the place of the chunks, where it is
/// too short to be read as one, so the catalog refuses to replace it with another.
pub fn of_length(number: usize, bytes: u64) -> PartRow {
    PartRow { chunks: Bytes::copy_from_slice(&bytes.to_le_bytes()), ..of_chunks(number, &[]) }
}

pub fn stated_length(parts: &[PartRow]) -> Option<u64> {
    let part = parts.iter().find(|part| part.bytes == 0)?;
    Some(u64::from_le_bytes(part.chunks[..].try_into().ok()?))
}

/// A stream, or how it has ended.
pub type Source = Arc<tokio::sync::Mutex<Result<Arriving, Option<Fault>>>>;

/// The next part's worth of a stream. A broken connection ends it well, and is kept in `source`'s place.
pub fn next_part(source: Source) -> Arriving {
    let next = |(source, bytes): (Source, u64)| async move {
        let mut rest = source.clone().lock_owned().await;
        let Some(stream) = rest.as_mut().ok().filter(|_| bytes < PART_BYTES) else {
            return Ok(None);
        };
        let arrived = stream.try_next().await;
        match arrived {
            Ok(Some(piece)) => {
                let bytes = bytes + piece.len() as u64;
                return Ok(Some((piece, (source, bytes))));
            }
            Err(fault) if !matches!(fault.code, Code::IncompleteBody | Code::BodyTimeout) => {
                return Err(fault);
            }
            ended => *rest = Err(ended.err()),
        }
        Ok(None)
    };
    futures_util::stream::try_unfold((source, 0), next).boxed()
}
