//! Grouped work: a worker takes all that is waiting, so that it shares one sync or one thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{Batch, EngineError, Outcome};

const WAITING_MAX: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(5);

type Waiting<Ask, Answer> = (Ask, oneshot::Sender<Result<Answer, EngineError>>);

pub struct Groups<Ask = Batch, Answer = Outcome>(mpsc::Sender<Waiting<Ask, Answer>>);

impl<Ask: Send + 'static, Answer: Send + 'static> Groups<Ask, Answer> {
    /// `work` gives an answer for each, in order.
    pub fn start<Work>(
        workers: usize,
        group_max: usize,
        work: impl Fn(Vec<Ask>) -> Work + Send + 'static,
    ) -> Self
    where
        Work: Future<Output = Result<Vec<Answer>, EngineError>> + Send + 'static,
    {
        let (sender, mut waiting) = mpsc::channel::<Waiting<Ask, Answer>>(WAITING_MAX);
        let turns = Arc::new(Semaphore::new(workers));
        let mut group = Vec::new();
        tokio::spawn(async move {
            while let Ok(turn) = turns.clone().acquire_owned().await
                && waiting.recv_many(&mut group, group_max).await > 0
            {
                // The requests that are ready then join this group.
                tokio::task::yield_now().await;
                while group.len() < group_max
                    && let Ok(next) = waiting.try_recv()
                {
                    group.push(next);
                }
                // A commit that its caller has given up on is better never than late.
                group.retain(|(_, reply)| !reply.is_closed());
                let (asks, replies): (Vec<Ask>, Vec<_>) = group.drain(..).unzip();
                let working = work(asks);
                tokio::spawn(async move {
                    match working.await {
                        Ok(all) => {
                            for (reply, it) in replies.into_iter().zip(all) {
                                let _ = reply.send(Ok(it));
                            }
                        }
                        Err(error) => {
                            for reply in replies {
                                let _ = reply.send(Err(error.clone()));
                            }
                        }
                    }
                    drop(turn);
                });
            }
        });
        Self(sender)
    }

    pub async fn submit(&self, ask: Ask) -> Result<Answer, EngineError> {
        let (reply, answer) = oneshot::channel();
        self.0.send_timeout((ask, reply), PATIENCE).await.map_err(|_| EngineError::Overloaded)?;
        answer.await.map_err(|_| EngineError::Failed("its worker has stopped".into()))?
    }
}

pub type Writes<'a> = BTreeMap<&'a [u8], Option<&'a [u8]>>;

/// Each batch's outcome as if they ran in turn, and what they write in all. `stored` has those of
/// the conditions' keys that exist.
pub fn resolve<'a>(
    batches: &'a [Batch],
    stored: &BTreeMap<Vec<u8>, Vec<u8>>,
) -> (Vec<Outcome>, Writes<'a>) {
    let mut writes = Writes::new();
    let outcomes = batches.iter().map(|batch| {
        let value = |key: &[u8]| {
            writes.get(key).copied().unwrap_or_else(|| stored.get(key).map(|it| &it[..]))
        };
        if batch.conditions.iter().any(|(key, expected)| value(key) != expected.as_deref()) {
            return Outcome::Conflict;
        }
        writes.extend(batch.writes.iter().map(|(key, value)| (&key[..], value.as_deref())));
        Outcome::Committed
    });
    (outcomes.collect(), writes)
}

pub fn watched_keys(batches: &[Batch]) -> impl Iterator<Item = &[u8]> {
    batches.iter().flat_map(|batch| &batch.conditions).map(|(key, _)| &key[..])
}
