//! The called side: who may call, and taking a message in.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use serde::de::DeserializeOwned;

use super::wire::decode;
use crate::model::fault::Fault;
use crate::model::units::MIB;
use crate::protocol::auth::{Access, Gate};

const MESSAGE_BYTES_MAX: usize = 256 * MIB as usize;
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn guard(
    State(gate): State<Gate>,
    request: Request,
    next: Next,
) -> Result<Response, Fault> {
    gate.check(request.headers(), Access::Cluster).await?;
    Ok(next.run(request).await)
}

pub async fn receive<T: DeserializeOwned>(body: Body) -> Result<T, Fault> {
    let bytes = axum::body::to_bytes(body, MESSAGE_BYTES_MAX);
    match tokio::time::timeout(RECEIVE_TIMEOUT, bytes).await {
        Ok(Ok(bytes)) => decode(&bytes),
        Ok(Err(error)) => Err(Fault::unavailable(format!("a message was cut short: {error}"))),
        Err(_) => Err(Fault::unavailable("a message between services stalled")),
    }
}
