//! Waiting for the same work on several disks, any of which may never answer.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

/// Each one's outcome, in order. Once one has succeeded, `patience` says from how long it took how much
/// longer the others may. Those that take more have none.
pub async fn outcomes<T, E>(
    works: impl IntoIterator<Item = impl Future<Output = Result<T, E>>>,
    patience: fn(Duration) -> Duration,
) -> Vec<Option<Result<T, E>>> {
    let numbered = works.into_iter().enumerate();
    let mut working: FuturesUnordered<_> =
        numbered.map(|(place, work)| async move { (place, work.await) }).collect();
    let mut outcomes = Vec::from_iter(std::iter::repeat_with(|| None).take(working.len()));
    let began = Instant::now();
    let mut deadline = None;
    while !working.is_empty() {
        let next = match deadline {
            Some(deadline) => timeout_at(deadline, working.next()).await.ok().flatten(),
            None => working.next().await,
        };
        let Some((place, outcome)) = next else { break };
        if outcome.is_ok() {
            deadline.get_or_insert_with(|| Instant::now() + patience(began.elapsed()));
        }
        outcomes[place] = Some(outcome);
    }
    outcomes
}
