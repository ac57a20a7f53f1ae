//! Grouped work: a worker takes all that is waiting, so that it shares one sync or one thread.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hayloft_log::Changes;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{Batch, EngineError, Outcome, Summand};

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

/// Each batch's outcome as if they ran in turn, and what they write in all. `stored` has those of
/// the conditions' keys that exist.
pub fn resolve(
    batches: Vec<Batch>,
    stored: &BTreeMap<Vec<u8>, Vec<u8>>,
) -> (Vec<Outcome>, Changes) {
    let mut outcomes = Vec::with_capacity(batches.len());
    let mut writes = Changes::new();
    let mut summands = Vec::new();
    for batch in batches {
        let value = |key: &[u8]| writes.get(key).map_or_else(|| stored.get(key), Option::as_ref);
        if batch.conditions.iter().any(|(key, expected)| value(key) != expected.as_ref()) {
            outcomes.push(Outcome::Conflict);
            continue;
        }
        writes.extend(batch.writes);
        summands.extend(batch.summand);
        outcomes.push(Outcome::Committed);
    }
    add_up(summands, &mut writes);
    (outcomes, writes)
}

fn add_up(mut summands: Vec<Summand>, writes: &mut Changes) {
    summands.sort_by_key(|summand| summand.sum);
    for of_one_sum in summands.chunk_by(|one, next| one.sum == next.sum) {
        let amounts = std::array::from_fn(|at| of_one_sum.iter().map(|it| it.amounts[at]).sum());
        let Summand { sum, to_row, .. } = of_one_sum[0];
        let (key, value) = to_row(sum, amounts);
        writes.insert(key, Some(value));
    }
}

/// Each once, since all the writes to a bucket depend on its fence.
pub fn watched_keys(batches: &[Batch]) -> BTreeSet<&[u8]> {
    batches.iter().flat_map(|batch| &batch.conditions).map(|(key, _)| &key[..]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn adding(sum: u64, amounts: [i64; 2]) -> Batch {
        let to_row = |sum, amounts| (vec![sum as u8], format!("{amounts:?}").into_bytes());
        Batch { summand: Some(Summand { sum, amounts, to_row }), ..Batch::default() }
    }

    #[test]
    fn a_group_writes_one_row_for_each_sum_and_leaves_out_what_conflicts() {
        let mut loser = adding(1, [100, 100]);
        loser.expect(b"missing".into(), Some(Vec::new()));
        let batches = [adding(1, [1, 10]), adding(2, [1, 7]), loser, adding(1, [2, -3])];
        let (outcomes, writes) = resolve(batches.into(), &BTreeMap::new());
        assert_eq!(outcomes[2], Outcome::Conflict);
        let expected = [(vec![1], Some(b"[3, 7]".into())), (vec![2], Some(b"[1, 7]".into()))];
        assert_eq!(writes, Changes::from(expected));
    }
}
