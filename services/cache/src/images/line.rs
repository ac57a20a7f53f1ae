//! Who renders next.
//!
//! All uploads together, all readers together, and the readers of any one photo each have only as many
//! places as there are workers. So a crowd of one kind costs the others one round.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const READERS_WAITING_MAX: usize = 256;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub enum Asker {
    Upload,
    ReaderOf(Address),
}

/// The right to use one worker. Take it before reading the photo, so that those who wait hold nothing.
pub struct Turn {
    _places: Vec<OwnedSemaphorePermit>,
}

pub struct Line {
    workers: usize,
    turns: Arc<Semaphore>,
    uploads: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    readers_waiting: Arc<Semaphore>,
    by_photo: Mutex<HashMap<Address, Weak<Semaphore>>>,
}

fn busy() -> Fault {
    Fault::new(Code::Overloaded, "too many sizes are being rendered; try again shortly")
}

async fn wait_for(places: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Fault> {
    places.clone().acquire_owned().await.map_err(|_| busy())
}

impl Line {
    pub fn new(workers: usize) -> Self {
        let places = |count| Arc::new(Semaphore::new(count));
        Self {
            workers,
            turns: places(workers),
            uploads: places(workers),
            readers: places(workers),
            readers_waiting: places(READERS_WAITING_MAX),
            by_photo: Mutex::default(),
        }
    }

    fn places_of(&self, photo: Address) -> Arc<Semaphore> {
        let mut by_photo = self.by_photo.lock();
        if let Some(places) = by_photo.get(&photo).and_then(Weak::upgrade) {
            return places;
        }
        by_photo.retain(|_, places| places.strong_count() > 0);
        let places = Arc::new(Semaphore::new(self.workers));
        by_photo.insert(photo, Arc::downgrade(&places));
        places
    }

    pub async fn turn(&self, asker: Asker) -> Result<Turn, Fault> {
        let waiting = async {
            let mut places = Vec::new();
            match asker {
                Asker::Upload => places.push(wait_for(&self.uploads).await?),
                Asker::ReaderOf(photo) => {
                    places.push(wait_for(&self.places_of(photo)).await?);
                    let place = self.readers_waiting.clone().try_acquire_owned();
                    places.push(place.map_err(|_| busy())?);
                    places.push(wait_for(&self.readers).await?);
                }
            }
            places.push(wait_for(&self.turns).await?);
            Ok(Turn { _places: places })
        };
        tokio::time::timeout(PATIENCE, waiting).await.unwrap_or_else(|_| Err(busy()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_crowd_costs_an_upload_or_another_photo_one_round() {
        let reader_of = |needle: u64| Asker::ReaderOf(format!("1/{needle:x}/1").parse().unwrap());
        let of_one_photo = vec![reader_of(1); 300];
        let of_many_photos = Vec::from_iter((2..200).map(reader_of));
        for (crowd, latecomer) in [(of_one_photo, reader_of(2)), (of_many_photos, Asker::Upload)] {
            let line = Line::new(1);
            let first = line.turn(crowd[0]).await.unwrap();
            let join = |asker| {
                let mut waiting = Box::pin(tokio::task::coop::unconstrained(line.turn(asker)));
                assert!((&mut waiting).now_or_never().is_none());
                waiting
            };
            let _crowd = Vec::from_iter(crowd.into_iter().map(join));
            let latecomer = join(latecomer);
            drop(first);
            assert!(matches!(latecomer.now_or_never(), Some(Ok(_))));
        }
    }
}
