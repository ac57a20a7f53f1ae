//! Writing a needle's fate, and sending it on if it reaches only some replicas.
//!
//! Those would pass it on when they are next compared, and until then a read could go either way.

use std::sync::Arc;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::Address;
use hayloft_common::model::needle::{Fate, Standing};
use tokio::sync::Semaphore;

use super::volumes::{Volumes, WriteFailure};

/// A fate that is past either bound is left to the comparison.
const UNFINISHED_MAX: usize = 256;
const RETRIES_MAX: usize = 300;
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub struct Fates {
    volumes: Arc<Volumes>,
    unfinished: Arc<Semaphore>,
}

/// Tries once, and returns the needle's standing on each replica.
pub async fn write(
    volumes: &Volumes,
    address: Address,
    fate: Fate,
) -> Result<Vec<Standing>, WriteFailure> {
    let fates = vec![(address.needle, fate)];
    let writing = volumes.write(address.volume, fates, |store, at| store.change(at), |_| false);
    Ok(writing.await?.concat())
}

impl Fates {
    pub fn new(volumes: Arc<Volumes>) -> Self {
        Self { volumes, unfinished: Arc::new(Semaphore::new(UNFINISHED_MAX)) }
    }

    /// Returns the needle's standing on each replica.
    pub async fn record(&self, address: Address, fate: Fate) -> Result<Vec<Standing>, Fault> {
        write(&self.volumes, address, fate).await.map_err(|failure| {
            if failure.is_partial {
                self.finish_later(address, fate);
            }
            failure.fault
        })
    }

    /// Fates have one order however they arrive, so this undoes nothing that comes meanwhile.
    fn finish_later(&self, address: Address, fate: Fate) {
        let Ok(turn) = self.unfinished.clone().try_acquire_owned() else { return };
        let volumes = self.volumes.clone();
        tokio::spawn(async move {
            for _ in 0..RETRIES_MAX {
                tokio::time::sleep(RETRY_DELAY).await;
                if write(&volumes, address, fate).await.is_ok() {
                    break;
                }
            }
            drop(turn);
        });
    }
}
