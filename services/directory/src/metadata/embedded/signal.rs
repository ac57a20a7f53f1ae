//! Tells all who wait that a log or a database has come into step, or has left it.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

#[derive(Default)]
pub struct Signal(watch::Sender<()>);

impl Signal {
    pub fn give(&self) {
        self.0.send_replace(());
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.0.subscribe()
    }

    /// What `look` finds, now or after any signal within `patience`.
    pub async fn wait_for<T>(&self, patience: Duration, look: impl Fn() -> Option<T>) -> Option<T> {
        if let Some(found) = look() {
            return Some(found);
        }
        let mut signals = self.subscribe();
        let waiting = async {
            loop {
                if let Some(found) = look() {
                    return Some(found);
                }
                signals.changed().await.ok()?;
            }
        };
        Box::pin(timeout(patience, waiting)).await.ok().flatten()
    }
}
