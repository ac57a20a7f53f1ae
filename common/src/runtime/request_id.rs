//! The id that follows a request through the logs of every service.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderName, HeaderValue, Request};

use crate::model::ids::random_u64;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const ID_BYTES_MAX: usize = 64;

tokio::task_local! {
    /// Of the request that this task is working for.
    pub static CURRENT: RequestId;
}

#[derive(Clone)]
pub enum RequestId {
    Given(HeaderValue),
    /// Written out only if it is needed.
    Own(u64),
}

impl RequestId {
    pub fn of<B>(request: &Request<B>) -> Self {
        static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| random_u64().into());
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
        match request.headers().get(REQUEST_ID) {
            Some(id) if id.len() <= ID_BYTES_MAX && id.as_bytes().iter().all(is_plain) => {
                Self::Given(id.clone())
            }
            _ => Self::Own(NEXT.fetch_add(1, Ordering::Relaxed)),
        }
    }

    pub fn to_header(&self) -> HeaderValue {
        match self {
            Self::Given(id) => id.clone(),
            Self::Own(number) => {
                format!("{number:016x}").try_into().unwrap_or(HeaderValue::from(*number))
            }
        }
    }
}
