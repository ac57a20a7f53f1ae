//! Grouped commits: one writer takes all the batches that are waiting, and syncs them together.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::{Batch, EngineError, Outcome};

const WAITING_MAX: usize = 4096;
const PATIENCE: Duration = Duration::from_secs(5);

type Waiting = (Batch, oneshot::Sender<Result<Outcome, EngineError>>);

pub struct Groups(mpsc::Sender<Waiting>);

impl Groups {
    pub fn start<Commit>(
        group_max: usize,
        commit: impl Fn(Vec<Batch>) -> Commit + Send + 'static,
    ) -> Self
    where
        Commit: Future<Output = Result<Vec<Outcome>, EngineError>> + Send,
    {
        let (sender, mut waiting) = mpsc::channel::<Waiting>(WAITING_MAX);
        tokio::spawn(async move {
            let mut group = Vec::new();
            while waiting.recv_many(&mut group, group_max).await > 0 {
                // A commit that its caller has given up on is better never than late.
                group.retain(|(_, reply)| !reply.is_closed());
                let (batches, replies): (Vec<Batch>, Vec<_>) = group.drain(..).unzip();
                let outcomes = commit(batches).await;
                for (at, reply) in replies.into_iter().enumerate() {
                    let _ = reply.send(outcomes.as_ref().map(|all| all[at]).map_err(Clone::clone));
                }
            }
        });
        Self(sender)
    }

    pub async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        let (reply, outcome) = oneshot::channel();
        self.0.send_timeout((batch, reply), PATIENCE).await.map_err(|_| EngineError::Overloaded)?;
        outcome.await.map_err(|_| EngineError::Failed("its writer has stopped".into()))?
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
