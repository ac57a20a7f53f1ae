//! Lets the reads that reach a Cache together share one request to a Store.
//!
//! There is no timer: the first reader lets the others that are ready run, and then sends for all.
//! The Store answers only from its page cache, so one cold read holds up no other. Whatever is
//! left unanswered, each reader asks for by itself.

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::fault::Fault;
use crate::needle::Needle;
use crate::store::{At, StoreApi, Wanted};

const READS_MAX: usize = 64;

type Outcome = Result<Option<Needle>, Fault>;
type Follower = (At<Wanted>, oneshot::Sender<Outcome>);

/// Holds the followers while a leader is gathering them.
#[derive(Default)]
pub struct ReadBatcher(Mutex<Option<Vec<Follower>>>);

/// Lets the followers go if their leader is dropped.
struct Gathering<'a>(Option<&'a ReadBatcher>);

impl Gathering<'_> {
    fn end(&mut self) -> Vec<Follower> {
        self.0.take().and_then(|batcher| batcher.0.lock().take()).unwrap_or_default()
    }
}

impl Drop for Gathering<'_> {
    fn drop(&mut self) {
        self.end();
    }
}

impl ReadBatcher {
    /// `None` if the caller must ask by itself.
    pub async fn share(&self, store: &dyn StoreApi, read: &At<Wanted>) -> Option<Outcome> {
        let following = match &mut *self.0.lock() {
            _ if read.what.range.is_some() => return None,
            Some(followers) if followers.len() >= READS_MAX => return None,
            Some(followers) => {
                let (sender, receiver) = oneshot::channel();
                followers.push((read.clone(), sender));
                Some(receiver)
            }
            vacant => {
                *vacant = Some(Vec::new());
                None
            }
        };
        match following {
            Some(receiver) => receiver.await.ok(),
            None => self.lead(store, read).await,
        }
    }

    async fn lead(&self, store: &dyn StoreApi, read: &At<Wanted>) -> Option<Outcome> {
        let mut gathering = Gathering(Some(self));
        tokio::task::yield_now().await;
        let (mut reads, senders): (Vec<At<Wanted>>, Vec<_>) = gathering.end().into_iter().unzip();
        if reads.is_empty() {
            return None;
        }
        reads.push(read.clone());
        let mut outcomes: Vec<Option<Outcome>> = match store.read_cached(reads).await {
            Ok(found) if found.len() == senders.len() + 1 => {
                found.into_iter().map(|it| it.map(Ok)).collect()
            }
            Ok(_) => return None,
            Err(fault) => vec![Some(Err(fault)); senders.len() + 1],
        };
        let own = outcomes.pop().flatten();
        for (sender, outcome) in senders.into_iter().zip(outcomes) {
            // A follower may have left, which changes nothing.
            let _ = outcome.map(|outcome| sender.send(outcome));
        }
        own
    }
}
