//! Waiting out a busy server.

use std::time::Duration;

use anyhow::Result;
use hayloft_client::Error;

use super::s3_server;

const TRIES_MAX: u32 = 5;

/// Of a refusal by the native API, or by S3.
pub fn status_of(error: &anyhow::Error) -> Option<u16> {
    match error.downcast_ref() {
        Some(Error::Refused { status, .. }) => Some(*status),
        _ => s3_server::status_of(error),
    }
}

/// Tries again while the server is busy.
pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    for _ in 1..TRIES_MAX {
        match attempt().await {
            Err(error) if matches!(status_of(&error), Some(429 | 503)) => {
                tokio::time::sleep(Duration::from_secs(1)).await
            }
            outcome => return outcome,
        }
    }
    attempt().await
}
