//! The one error that crosses service boundaries and reaches users.

use serde::{Deserialize, Serialize};

/// What went wrong, for programs. The names are stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    BadRequest,
    BadKey,
    BadCookie,
    BadAddress,
    IncompleteBody,
    DigestMismatch,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    BodyTimeout,
    CookieMismatch,
    KeyTaken,
    IdTaken,
    WrongCluster,
    PreconditionFailed,
    TooLarge,
    RangeNotSatisfiable,
    CannotRender,
    RateLimited,
    Damaged,
    Internal,
    Unavailable,
    Overloaded,
    ReadOnly,
    StaleEpoch,
    UnknownEpoch,
    VolumeFull,
    NoSpace,
    /// The photo was on a volume that has been written off.
    Lost = 30,
    /// The cluster is not in a state to do that.
    Conflict,
    UnsupportedMediaType,
    /// As tus has it.
    ChecksumMismatch,
    /// A code from a later release.
    #[serde(other)]
    Unknown = 29,
}

impl Code {
    pub fn http_status(self) -> u16 {
        match self {
            Self::BadRequest
            | Self::BadKey
            | Self::BadCookie
            | Self::BadAddress
            | Self::IncompleteBody
            | Self::DigestMismatch => 400,
            Self::Unauthorized => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::MethodNotAllowed => 405,
            Self::BodyTimeout => 408,
            Self::CookieMismatch | Self::KeyTaken | Self::WrongCluster | Self::Conflict => 409,
            Self::Lost => 410,
            Self::PreconditionFailed => 412,
            Self::TooLarge => 413,
            Self::UnsupportedMediaType => 415,
            Self::ChecksumMismatch => 460,
            Self::RangeNotSatisfiable => 416,
            Self::CannotRender => 422,
            Self::RateLimited => 429,
            Self::Damaged | Self::Internal | Self::Unknown => 500,
            Self::Unavailable
            | Self::Overloaded
            | Self::ReadOnly
            | Self::StaleEpoch
            | Self::UnknownEpoch
            | Self::IdTaken
            | Self::VolumeFull => 503,
            Self::NoSpace => 507,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Fault {
    pub code: Code,
    /// The cause and the cure, for people. Never holds a cookie or a token.
    pub detail: String,
}

impl Fault {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }

    /// One answer for a missing photo and a wrong cookie, so that neither reveals the other.
    pub fn no_such_photo() -> Self {
        Self::new(Code::NotFound, "no such photo; check the key or address, and the cookie")
    }

    pub fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, detail)
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(Code::BadRequest, detail)
    }
}

/// An error and each of its causes on one line.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
