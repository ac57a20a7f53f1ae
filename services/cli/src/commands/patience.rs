//! Waiting out a busy server.

use std::time::Duration;

use anyhow::Result;
use hayloft_client::Error;

const TRIES_MAX: u32 = 5;

/// Tries again while the server is busy.
pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    for _ in 1..TRIES_MAX {
        match attempt().await {
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(Error::Refused { status: 429 | 503, .. })
                ) =>
            {
                tokio::time::sleep(Duration::from_secs(1)).await
            }
            outcome => return outcome,
        }
    }
    attempt().await
}
