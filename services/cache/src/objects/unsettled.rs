//! The needles whose fates are being written. Their replicas differ until that ends, so one could
//! show a delete and the next show the photo again.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Address;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// As long as a write waits for a replica that hangs.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Default)]
struct Writes {
    count: usize,
    ended: CancellationToken,
}

#[derive(Default)]
pub struct Unsettled {
    needles: Mutex<HashMap<Address, Writes>>,
    /// Of all the writes, so that most reads take no lock.
    count: AtomicUsize,
}

/// Held while a fate is being written.
pub struct Write<'a> {
    unsettled: &'a Unsettled,
    address: Address,
}

impl Unsettled {
    pub fn begin(&self, address: Address) -> Write<'_> {
        self.needles.lock().entry(address).or_default().count += 1;
        self.count.fetch_add(1, Ordering::SeqCst);
        Write { unsettled: self, address }
    }

    /// It is cancelled once the needle's replicas are no longer being written.
    pub fn end_of(&self, address: Address) -> Option<CancellationToken> {
        if self.count.load(Ordering::SeqCst) == 0 {
            return None;
        }
        self.needles.lock().get(&address).map(|writes| writes.ended.clone())
    }
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        let mut needles = self.unsettled.needles.lock();
        let writes = needles.get_mut(&self.address).expect("it stays until its last write ends");
        writes.count -= 1;
        if writes.count == 0 {
            writes.ended.cancel();
            needles.remove(&self.address);
        }
        self.unsettled.count.fetch_sub(1, Ordering::SeqCst);
    }
}

pub async fn wait_for(ended: CancellationToken) -> Result<(), Fault> {
    tokio::time::timeout(PATIENCE, ended.cancelled()).await.map_err(|_| still_changing())
}

pub fn still_changing() -> Fault {
    Fault::unavailable("this photo is being deleted or restored; try again shortly")
}
