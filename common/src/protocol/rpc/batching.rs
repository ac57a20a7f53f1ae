//! Lets calls that are made together share one request.
//!
//! There is no timer: the first caller lets the others that are ready run, and then sends for all.
//! The server may leave a call unanswered, so that a slow one holds up no other. Its caller then
//! makes it alone.

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::model::fault::Fault;

const CALLS_MAX: usize = 64;

pub trait Batchable: Clone {
    fn is_batchable(&self) -> bool;
}

type Follower<Request, Reply> = (Request, oneshot::Sender<Result<Reply, Fault>>);
type Replies<'a, Reply> = BoxFuture<'a, Result<Vec<Option<Reply>>, Fault>>;

/// Holds the followers while a leader is gathering them.
pub struct Batcher<Request, Reply>(Mutex<Option<Vec<Follower<Request, Reply>>>>);

impl<Request, Reply> Default for Batcher<Request, Reply> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

/// Lets the followers go if their leader is dropped.
struct Gathering<'a, Request, Reply>(Option<&'a Batcher<Request, Reply>>);

impl<Request, Reply> Gathering<'_, Request, Reply> {
    fn end(&mut self) -> Vec<Follower<Request, Reply>> {
        self.0.take().and_then(|batcher| batcher.0.lock().take()).unwrap_or_default()
    }
}

impl<Request, Reply> Drop for Gathering<'_, Request, Reply> {
    fn drop(&mut self) {
        self.end();
    }
}

impl<Request: Batchable, Reply: Clone> Batcher<Request, Reply> {
    /// `None` if the caller must make the call alone.
    pub async fn share<'a>(
        &self,
        request: &Request,
        send: impl FnOnce(Vec<Request>) -> Replies<'a, Reply>,
    ) -> Option<Result<Reply, Fault>> {
        let following = match &mut *self.0.lock() {
            _ if !request.is_batchable() => return None,
            Some(followers) if followers.len() >= CALLS_MAX => return None,
            Some(followers) => {
                let (sender, receiver) = oneshot::channel();
                followers.push((request.clone(), sender));
                Some(receiver)
            }
            vacant => {
                *vacant = Some(Vec::new());
                None
            }
        };
        match following {
            Some(receiver) => receiver.await.ok(),
            None => self.lead(request, send).await,
        }
    }

    async fn lead<'a>(
        &self,
        request: &Request,
        send: impl FnOnce(Vec<Request>) -> Replies<'a, Reply>,
    ) -> Option<Result<Reply, Fault>> {
        let mut gathering = Gathering(Some(self));
        tokio::task::yield_now().await;
        let (mut requests, senders): (Vec<Request>, Vec<_>) = gathering.end().into_iter().unzip();
        if requests.is_empty() {
            return None;
        }
        requests.push(request.clone());
        let mut outcomes: Vec<Option<Result<Reply, Fault>>> = match send(requests).await {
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
