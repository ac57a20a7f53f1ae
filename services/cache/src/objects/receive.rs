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
use hayloft_common::model::units::{ByteSize, KIB, MIB, Timestamp};
use hayloft_common::runtime::jobs::to_completion;
use parking_lot::Mutex;

use super::budget::{Budget, Room};
use crate::cluster::placement::Placement;

const CHUNK_BYTES: u64 = 4 * MIB;
const CHUNKS_IN_FLIGHT_MAX: usize = 3;
const SNIFFED_BYTES: usize = 8 * KIB as usize;
/// A buffer gets its whole expected length once this share of it has arrived.
const CLAIM_FACTOR_MAX: usize = 64;
const MEMORY_PATIENCE: Duration = Duration::from_secs(1);

/// It ends without an error only if all of it has arrived.
pub type Arriving = BoxStream<'static, Result<Bytes, Fault>>;

pub enum Payload {
    Inline(Buffer),
    Chunked(Blob),
}

/// Counts against the memory for uploads for as long as it lives.
#[derive(Default)]
pub struct Buffer {
    /// An allocation of its own and of this length, which the memory cache can share.
    pub data: Bytes,
    _room: Option<Room>,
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
    receiver: Arc<Receiver>,
    stream: Arriving,
    left_over: Bytes,
    has_ended: bool,
}

impl Cutter {
    fn new(receiver: &Arc<Receiver>, stream: Arriving) -> Self {
        Self { receiver: receiver.clone(), stream, left_over: Bytes::new(), has_ended: false }
    }

    async fn has_more(&mut self) -> Result<bool, Fault> {
        while self.left_over.is_empty() && !self.has_ended {
            let next = self.stream.try_next().await?;
            self.has_ended = next.is_none();
            self.left_over = next.unwrap_or_default();
        }
        Ok(!self.has_ended)
    }

    /// Room is taken as the bytes arrive, so that a client that stalls holds only what it has sent.
    async fn cut(&mut self, bytes_max: u64, expected_bytes: u64) -> Result<Buffer, Fault> {
        let mut data = Vec::new();
        let mut room = None::<Room>;
        while data.len() < bytes_max as usize && self.has_more().await? {
            let piece =
                self.left_over.split_to(self.left_over.len().min(bytes_max as usize - data.len()));
            let more = self.receiver.take_room(piece.len() as u64).await?;
            match &mut room {
                Some(room) => room.merge(more),
                None => room = Some(more),
            }
            // A length that is only claimed earns no memory, since even an untouched buffer can be resident.
            let claimed_bytes = expected_bytes.min(bytes_max) as usize;
            if (data.len() + piece.len()) * CLAIM_FACTOR_MAX >= claimed_bytes {
                data.reserve_exact(claimed_bytes.saturating_sub(data.len()));
            }
            // Letting go of the piece at once lets the connection read into the same, warm memory again.
            data.extend_from_slice(&piece);
        }
        data.shrink_to_fit();
        Ok(Buffer { data: data.into(), _room: room })
    }

    async fn begin(&mut self, bytes_max: u64, expected_bytes: u64) -> Result<Beginning, Fault> {
        let buffer = self.cut(bytes_max, expected_bytes).await?;
        Ok(if self.has_more().await? { Beginning::Part(buffer) } else { Beginning::Whole(buffer) })
    }
}

/// A body's first buffer.
enum Beginning {
    Whole(Buffer),
    Part(Buffer),
}

pub struct Receiver {
    /// The memory for the bodies of all uploads under way.
    pub budget: Budget,
    /// The share of it for callers who have not yet shown who they are.
    strangers: Budget,
    /// How long an upload may take to fill a buffer while others lack room.
    holding_time: Duration,
    placement: Arc<Placement>,
    /// The manifests of the large uploads under way.
    receiving: Mutex<BTreeSet<Parent>>,
}

impl Receiver {
    pub fn new(memory_bytes: u64, holding_time: Duration, placement: Arc<Placement>) -> Self {
        let budget = Budget::new(memory_bytes, "uploads");
        let strangers = Budget::new(memory_bytes / 4, "forms");
        Self { budget, strangers, holding_time, placement, receiving: Mutex::default() }
    }

    pub async fn take_room(&self, bytes: u64) -> Result<Room, Fault> {
        self.check_fits(bytes)?;
        self.budget.take(bytes, MEMORY_PATIENCE).await
    }

    /// To be taken before the same amount of room.
    pub async fn take_strangers_share(&self, bytes: u64) -> Result<Room, Fault> {
        self.strangers.take(bytes, MEMORY_PATIENCE).await
    }

    /// For what one request must hold at once. Trying again would never help.
    pub fn check_fits(&self, bytes: u64) -> Result<(), Fault> {
        if bytes <= self.budget.total_bytes {
            return Ok(());
        }
        let total = ByteSize(self.budget.total_bytes);
        let detail =
            format!("with its sizes, the upload needs over the {total} of --upload-memory");
        Err(Fault::new(Code::TooLarge, detail))
    }

    /// Runs `filling`, which holds memory while it waits for a client. One that is slow makes way for others.
    pub async fn unless_too_slow<T>(
        &self,
        filling: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let outstayed = async {
            tokio::time::sleep(self.holding_time).await;
            self.budget.shortage().await;
        };
        tokio::select! {
            biased;
            outcome = filling => outcome,
            () = outstayed => {
                let detail = "the upload was slow, and others needed its memory; send it again";
                Err(Fault::new(Code::Overloaded, detail))
            }
        }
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
        let mut cutter = Cutter::new(self, stream);
        Ok(match self.unless_too_slow(cutter.begin(bytes_max, 0)).await? {
            Beginning::Whole(buffer) => Some(buffer),
            Beginning::Part(_) => None,
        })
    }

    /// Nothing of it can be read until it has been appended.
    pub async fn receive(
        self: &Arc<Self>,
        stream: Arriving,
        expected_bytes: u64,
    ) -> Result<Payload, Fault> {
        let mut cutter = Cutter::new(self, stream);
        match self.unless_too_slow(cutter.begin(INLINE_BYTES_MAX, expected_bytes)).await? {
            Beginning::Whole(buffer) => Ok(Payload::Inline(buffer)),
            Beginning::Part(first) => Box::pin(self.receive_chunks(first, cutter)).await,
        }
    }

    async fn receive_chunks(
        self: &Arc<Self>,
        first: Buffer,
        cutter: Cutter,
    ) -> Result<Payload, Fault> {
        let address = self.placement.reserve().await?;
        let start = Bytes::copy_from_slice(&first.data[..SNIFFED_BYTES]);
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
        let parent = Parent { volume: manifest.volume, needle: manifest.needle };
        let mut chunks = Vec::new();
        let outcome = self.store_chunks(None, Cutter::new(self, stream), parent, &mut chunks).await;
        outcome.inspect_err(|_| {
            for chunk in &chunks {
                self.placement.abandon(chunk.address);
            }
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
            let receiver = cutter.receiver.clone();
            let buffer = receiver.unless_too_slow(cutter.cut(CHUNK_BYTES, CHUNK_BYTES)).await?;
            Ok((!buffer.data.is_empty()).then_some((buffer, cutter)))
        });
        let buffers = futures_util::stream::iter(first.map(Ok)).chain(rest);
        // The stream's own error waits its turn, so that the chunks before it are known to the caller.
        let receiver = self.clone();
        let stores = buffers.map(move |buffer: Result<Buffer, Fault>| {
            let receiver = receiver.clone();
            async move { to_completion(receiver.store_chunk(buffer?, parent)).await }
        });
        let mut stores = std::pin::pin!(stores.buffered(CHUNKS_IN_FLIGHT_MAX));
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
