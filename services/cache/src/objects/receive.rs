//! Taking in an upload's bytes: into memory if they are few, and otherwise into chunks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Alternate, Cookie, NeedleId};
use hayloft_common::model::manifest::{Chunk, INLINE_BYTES_MAX};
use hayloft_common::model::metadata::{Metadata, Parent};
use hayloft_common::model::needle::{Part, Upload};
use hayloft_common::model::units::{KIB, MIB, Timestamp};
use hayloft_common::runtime::jobs::to_completion;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::cluster::placement::Placement;

const CHUNK_BYTES: u64 = 4 * MIB;
const CHUNKS_IN_FLIGHT_MAX: usize = 3;
const SNIFFED_BYTES: usize = 8 * KIB as usize;
const MEMORY_PATIENCE: Duration = Duration::from_secs(1);

/// It ends without an error only if all of it has arrived.
pub type Arriving = BoxStream<'static, Result<Bytes, Fault>>;

/// The memory for the bodies of all uploads under way.
pub struct Budget {
    pub total_bytes: u64,
    free: Arc<Semaphore>,
}

impl Budget {
    pub fn new(total_bytes: u64) -> Self {
        Self { total_bytes, free: Arc::new(Semaphore::new(total_bytes as usize)) }
    }

    pub fn used_bytes(&self) -> u64 {
        self.total_bytes - self.free.available_permits() as u64
    }

    pub async fn take(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Fault> {
        if let Ok(room) = self.free.clone().try_acquire_many_owned(bytes as u32) {
            return Ok(room);
        }
        let room = self.free.clone().acquire_many_owned(bytes as u32);
        let busy =
            || Fault::new(Code::Overloaded, "too many uploads are under way; try again shortly");
        tokio::time::timeout(MEMORY_PATIENCE, room).await.ok().and_then(Result::ok).ok_or_else(busy)
    }
}

pub enum Payload {
    Inline(Buffer),
    Chunked(Blob),
}

/// Counts against the memory for uploads for as long as it lives.
#[derive(Default)]
pub struct Buffer {
    /// An allocation of its own and of this length, which the memory cache can share.
    pub data: Bytes,
    _room: Option<OwnedSemaphorePermit>,
}

/// Chunks that are stored, and whose manifest is not. Dropped so, it gives the manifest up.
pub struct Blob {
    receiver: Arc<Receiver>,
    address: Address,
    is_taken: AtomicBool,
    chunks: Vec<Chunk>,
    start: Bytes,
}

impl Payload {
    /// The needle's data and, if that is a manifest, the length of the blob.
    pub(super) fn needle_data(&self) -> (Bytes, Option<u64>) {
        match self {
            Self::Inline(buffer) => (buffer.data.clone(), None),
            Self::Chunked(Blob { chunks, .. }) => (
                chunks.iter().flat_map(Chunk::encode).collect(),
                Some(chunks.iter().map(|it| it.bytes).sum()),
            ),
        }
    }

    /// Enough to tell its type by.
    pub fn start(&self) -> &[u8] {
        match self {
            Self::Inline(Buffer { data, .. }) => &data[..data.len().min(SNIFFED_BYTES)],
            Self::Chunked(blob) => &blob.start,
        }
    }
}

impl Blob {
    fn parent(&self) -> Parent {
        Parent { volume: self.address.volume, needle: self.address.needle }
    }

    /// The chunks name this one address, so the manifest gets one try.
    pub(super) fn take_address(&self) -> Result<Address, Fault> {
        let overtaken =
            || Fault::unavailable("the key changed while the blob was arriving; send it again");
        (!self.is_taken.swap(true, Ordering::SeqCst)).then_some(self.address).ok_or_else(overtaken)
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        self.receiver.receiving.lock().remove(&self.parent());
        if !*self.is_taken.get_mut() {
            self.receiver.placement.abandon(self.address);
        }
    }
}

/// Cuts a stream into buffers of chosen lengths.
struct Cutter {
    budget: Arc<Budget>,
    stream: Arriving,
    left_over: Bytes,
    has_ended: bool,
}

impl Cutter {
    fn new(budget: &Arc<Budget>, stream: Arriving) -> Self {
        Self { budget: budget.clone(), stream, left_over: Bytes::new(), has_ended: false }
    }

    async fn has_more(&mut self) -> Result<bool, Fault> {
        while self.left_over.is_empty() && !self.has_ended {
            let next = self.stream.try_next().await?;
            (self.has_ended, self.left_over) = (next.is_none(), next.unwrap_or_default());
        }
        Ok(!self.has_ended)
    }

    /// Room is taken as the bytes arrive, so that a client that stalls holds only what it has sent.
    async fn cut(&mut self, bytes_max: u64, expected_bytes: u64) -> Result<Buffer, Fault> {
        let (mut data, mut bytes, mut room) = (Vec::new(), 0, None::<OwnedSemaphorePermit>);
        while bytes < bytes_max as usize && self.has_more().await? {
            let piece =
                self.left_over.split_to(self.left_over.len().min(bytes_max as usize - bytes));
            let more = self.budget.take(piece.len()).await?;
            match &mut room {
                Some(room) => room.merge(more),
                None => room = Some(more),
            }
            bytes += piece.len();
            data.reserve((expected_bytes.min(bytes_max) as usize).saturating_sub(data.len()));
            // Letting go of the piece at once lets the connection read into the same, warm memory again.
            data.extend_from_slice(&piece);
        }
        data.shrink_to_fit();
        Ok(Buffer { data: data.into(), _room: room })
    }
}

pub struct Receiver {
    budget: Arc<Budget>,
    placement: Arc<Placement>,
    /// The manifests of the large uploads under way.
    receiving: Mutex<BTreeSet<Parent>>,
}

impl Receiver {
    pub fn new(budget: Arc<Budget>, placement: Arc<Placement>) -> Self {
        Self { budget, placement, receiving: Mutex::default() }
    }

    pub fn receiving(&self) -> Vec<Parent> {
        self.receiving.lock().iter().copied().collect()
    }

    /// `None` if there are more than `bytes_max`.
    pub async fn receive_inline(
        self: &Arc<Self>,
        stream: Arriving,
        bytes_max: u64,
    ) -> Result<Option<Buffer>, Fault> {
        let mut cutter = Cutter::new(&self.budget, stream);
        let buffer = cutter.cut(bytes_max, 0).await?;
        Ok((!cutter.has_more().await?).then_some(buffer))
    }

    /// Nothing of it can be read until it has been appended.
    pub async fn receive(
        self: &Arc<Self>,
        stream: Arriving,
        expected_bytes: u64,
    ) -> Result<Payload, Fault> {
        let mut cutter = Cutter::new(&self.budget, stream);
        let first = cutter.cut(INLINE_BYTES_MAX, expected_bytes).await?;
        if cutter.has_more().await? {
            Box::pin(self.receive_chunks(first, cutter)).await
        } else {
            Ok(Payload::Inline(first))
        }
    }

    async fn receive_chunks(
        self: &Arc<Self>,
        first: Buffer,
        cutter: Cutter,
    ) -> Result<Payload, Fault> {
        let (address, start) =
            (self.placement.reserve().await?, Bytes::copy_from_slice(&first.data[..SNIFFED_BYTES]));
        let mut blob = Blob {
            receiver: self.clone(),
            address,
            is_taken: false.into(),
            chunks: Vec::new(),
            start,
        };
        let parent = blob.parent();
        self.receiving.lock().insert(parent);

        self.store_chunks(Some(first), cutter, parent, &mut blob.chunks).await?;
        Ok(Payload::Chunked(blob))
    }

    /// One part of a multipart upload. If it breaks off, only its own chunks are given up.
    pub async fn receive_part(
        self: &Arc<Self>,
        stream: Arriving,
        manifest: Address,
    ) -> Result<Vec<Chunk>, Fault> {
        let (parent, mut chunks) =
            (Parent { volume: manifest.volume, needle: manifest.needle }, Vec::new());
        let outcome =
            self.store_chunks(None, Cutter::new(&self.budget, stream), parent, &mut chunks).await;
        outcome.inspect_err(|_| {
            chunks.iter().for_each(|chunk| self.placement.abandon(chunk.address))
        })?;
        Ok(chunks)
    }

    async fn store_chunks(
        self: &Arc<Self>,
        first: Option<Buffer>,
        cutter: Cutter,
        parent: Parent,
        stored: &mut Vec<Chunk>,
    ) -> Result<(), Fault> {
        let rest = futures_util::stream::try_unfold(cutter, |mut cutter| async move {
            let buffer = cutter.cut(CHUNK_BYTES, CHUNK_BYTES).await?;
            Ok((!buffer.data.is_empty()).then_some((buffer, cutter)))
        });
        let buffers = futures_util::stream::iter(first.map(Ok)).chain(rest);
        let stores =
            buffers.map_ok(|buffer| to_completion(self.clone().store_chunk(buffer, parent)));
        let mut stores = std::pin::pin!(stores.try_buffered(CHUNKS_IN_FLIGHT_MAX));
        while let Some(chunk) = stores.try_next().await? {
            stored.push(chunk);
        }
        Ok(())
    }

    async fn store_chunk(self: Arc<Self>, buffer: Buffer, parent: Parent) -> Result<Chunk, Fault> {
        let metadata = Metadata { parent: Some(parent), ..Metadata::default() }.encode();
        let parts =
            vec![Part { alternate: Alternate::ORIGINAL, metadata, data: buffer.data.clone() }];
        let upload = Upload {
            id: NeedleId(0),
            cookie: Cookie(0),
            created: Timestamp::now(),
            expires: None,
            keyed: false,
            parts,
        };
        let (address, checksum) = self.placement.place(&mut [upload]).await?.remove(0);
        Ok(Chunk { address, checksum, bytes: buffer.data.len() as u64 })
    }
}
