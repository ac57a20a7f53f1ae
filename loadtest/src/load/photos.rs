//! The photos of a run: their bytes, which follow from their ids, and what is known of each.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::workload::{PhotoId, SIZES};

const NOISE_BYTES: usize = 1 << 20;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    std::iter::repeat_with(|| random.u8(..)).take(2 * NOISE_BYTES).collect()
});

/// A tag of its own and then shared noise, so that checking it costs one comparison.
pub struct Content {
    tag: [u8; 8],
    bytes: usize,
}

impl Content {
    pub fn of(photo: PhotoId, size: usize, original_bytes: usize) -> Self {
        let tag = (photo.0 * SIZES.len() as u64 + size as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { tag: tag.to_be_bytes(), bytes: original_bytes / SIZES[size].1 }
    }

    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let tag = &self.tag[..self.bytes.min(8)];
        let start = u64::from_le_bytes(self.tag) as usize % NOISE_BYTES;
        let rest = self.bytes - tag.len();
        let noise = (0..rest)
            .step_by(NOISE_BYTES)
            .map(move |at| &NOISE[start..][..NOISE_BYTES.min(rest - at)]);
        std::iter::once(tag).chain(noise)
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.pieces().collect::<Vec<_>>().concat()
    }

    pub fn is(&self, mut data: &[u8]) -> bool {
        data.len() == self.bytes
            && self.pieces().all(|piece| data.split_off(..piece.len()) == Some(piece))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Life {
    Stored,
    /// A delete was sent, and has had no clear answer.
    MaybeDeleted,
    Deleted,
}

/// An upload that was acknowledged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acknowledged {
    pub id: PhotoId,
    pub url: String,
    pub bytes: usize,
    pub sizes: usize,
    pub life: Life,
}

/// Empty until the photo's upload has been answered, and then `None` if that failed.
type Slot = Arc<watch::Sender<Option<Option<Acknowledged>>>>;

#[derive(Default)]
pub struct Photos(Mutex<HashMap<PhotoId, Slot>>);

impl Photos {
    fn slot(&self, id: PhotoId) -> Slot {
        self.0.lock().entry(id).or_default().clone()
    }

    pub fn settle(&self, id: PhotoId, outcome: Option<Acknowledged>) {
        self.slot(id).send_replace(Some(outcome));
    }

    /// Waits for its upload to be answered.
    pub async fn get(&self, id: PhotoId) -> Option<Acknowledged> {
        self.slot(id).subscribe().wait_for(Option::is_some).await.ok()?.clone().flatten()
    }

    pub fn acknowledged(&self) -> Vec<Acknowledged> {
        let mut all: Vec<_> =
            self.0.lock().values().filter_map(|slot| slot.borrow().clone().flatten()).collect();
        all.sort_by_key(|photo| photo.id);
        all
    }
}
