//! S3's errors, and how the faults and refusals of the operations become them.

use axum::response::Response;
use hayloft_common::model::fault::{Code as FaultCode, Fault};
use hayloft_common::protocol::buckets::{Refusal, Stop};
use hayloft_common::runtime::request_id::{CURRENT, RequestId};
use http::{HeaderMap, StatusCode};

use super::xml::{Malformed, Xml};

macro_rules! codes {
    ($($status:literal: $($name:ident)*;)*) => {
        /// Named as AWS names them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($($name,)*)* }

        impl Code {
            fn status(self) -> u16 { match self { $($(Self::$name => $status,)*)* } }
        }
    };
}

codes! {
    400: AccessControlListNotSupported AuthorizationHeaderMalformed AuthorizationQueryParametersError
        BadDigest BadRequest EntityTooLarge EntityTooSmall IncompleteBody InvalidArgument
         InvalidBucketAclWithObjectOwnership
        InvalidBucketName InvalidDigest InvalidPart InvalidPartOrder InvalidPolicyDocument
        InvalidRequest InvalidRetentionPeriod InvalidStorageClass InvalidTag InvalidURI
        KeyTooLongError MalformedACLError MalformedPOSTRequest MalformedPolicy
        MalformedTrailerError MalformedXML MaxMessageLengthExceeded MetadataTooLarge
        RequestTimeout TooManyBuckets UnresolvableGrantByEmailAddress XAmzContentSHA256Mismatch;
    403: AccessDenied AccessForbidden InvalidAccessKeyId QuotaExceeded RequestTimeTooSkewed
        SignatureDoesNotMatch;
    404: NoSuchBucket NoSuchBucketPolicy NoSuchCORSConfiguration NoSuchKey
        NoSuchLifecycleConfiguration NoSuchObjectLockConfiguration
        NoSuchPublicAccessBlockConfiguration NoSuchTagSet NoSuchUpload NoSuchVersion
        ObjectLockConfigurationNotFoundError OwnershipControlsNotFoundError;
    405: MethodNotAllowed;
    409: BucketAlreadyExists BucketAlreadyOwnedByYou BucketNotEmpty InvalidBucketState
        OperationAborted;
    410: ObjectLost;
    412: PreconditionFailed;
    416: InvalidRange;
    422: CannotRender;
    500: InternalError;
    501: NotImplemented;
    503: ServiceUnavailable SlowDown;
    507: InsufficientStorage;
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    headers: Option<Box<HeaderMap>>,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Code {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into(), headers: None }
    }

    pub fn fail<T>(self, message: impl Into<String>) -> Result<T> {
        Err(self.because(message))
    }

    pub fn unless(self, holds: bool, message: &str) -> Result<()> {
        if holds { Ok(()) } else { self.fail(message) }
    }
}

impl Error {
    /// Something that the request acted on has changed, and it is to start again.
    pub fn race() -> Self {
        Code::OperationAborted
            .because("the bucket or the object has just been changed by another request; try again")
    }

    pub fn is_race(&self) -> bool {
        self.code == Code::OperationAborted
    }

    /// Whether the fault is the server's, and not the request's.
    pub fn is_servers(&self) -> bool {
        self.code.status() >= 500
    }

    pub fn may_rest_on_settings(&self) -> bool {
        matches!(
            self.code,
            Code::AccessDenied | Code::AccessControlListNotSupported | Code::InvalidRequest
        )
    }

    pub fn with_headers(self, headers: HeaderMap) -> Self {
        Self { headers: Some(headers.into()), ..self }
    }

    pub fn into_response(self) -> Response {
        let mut xml = Xml::bare("Error");
        xml.text("Code", format_args!("{:?}", self.code)).text("Message", &self.message);
        let id = CURRENT.try_with(RequestId::to_header).ok();
        xml.maybe("RequestId", id.as_ref().and_then(|id| id.to_str().ok()));
        let mut response = xml.into_response();
        *response.status_mut() =
            StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        response.headers_mut().extend(self.headers.map(|it| *it).unwrap_or_default());
        // For the log.
        response.extensions_mut().insert(Fault::new(FaultCode::Internal, self.message));
        response
    }
}

impl From<Fault> for Error {
    fn from(Fault { code, detail }: Fault) -> Self {
        let code = match code {
            FaultCode::BadRequest | FaultCode::BadKey => Code::InvalidArgument,
            FaultCode::IncompleteBody => Code::IncompleteBody,
            FaultCode::DigestMismatch => Code::BadDigest,
            FaultCode::BodyTimeout => Code::RequestTimeout,
            FaultCode::TooLarge => Code::EntityTooLarge,
            // The needle has been deleted since its row was read.
            FaultCode::NotFound => return Self::race(),
            FaultCode::CannotRender => Code::CannotRender,
            FaultCode::Lost => Code::ObjectLost,
            FaultCode::NoSpace => Code::InsufficientStorage,
            FaultCode::Overloaded | FaultCode::RateLimited => Code::SlowDown,
            FaultCode::Damaged | FaultCode::Internal | FaultCode::Unknown => Code::InternalError,
            _ => Code::ServiceUnavailable,
        };
        code.because(detail)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BucketChanged
            | Refusal::BucketExists
            | Refusal::Changed
            | Refusal::Claimed
            | Refusal::KeyTaken => Self::race(),
            Refusal::BucketNotEmpty => Code::BucketNotEmpty
                .because("the bucket still has objects, old versions or delete markers"),
            Refusal::TooManyBuckets => {
                Code::TooManyBuckets.because("there are 10,000 buckets already")
            }
            Refusal::OverQuota => {
                Code::QuotaExceeded.because("this would take the bucket past its quota")
            }
            Refusal::Locked => {
                Code::AccessDenied.because("this version is protected by object lock")
            }
            Refusal::AwaitsUpgrade => Fault::from(refusal).into(),
            Refusal::NoSuchUpload => Code::NoSuchUpload
                .because("there is no such upload; it may have been aborted or completed"),
        }
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Refused(refusal) => refusal.into(),
            Stop::Failed(fault) => fault.into(),
        }
    }
}

impl From<Malformed> for Error {
    fn from(Malformed(cause): Malformed) -> Self {
        Code::MalformedXML.because(format!("the XML cannot be used: {cause}"))
    }
}
