//! The JSON of the public and admin APIs. Fields are added, and never renamed or removed.

mod access;
mod cluster;
mod lost;
mod photos;

use schemars::JsonSchema;

pub use self::access::*;
pub use self::cluster::*;
pub use self::lost::*;
pub use self::photos::*;
use crate::model::ids::{Cookie, NodeId, StripeId, TokenId, VolumeId};
use crate::model::key::Key;
pub use crate::runtime::metrics::Traffic;
pub use crate::runtime::web::Problem;

/// Carries the name by which a browser has reached the dashboard, so that links can use it too.
pub const PAGE_HOST: &str = "x-hayloft-page-host";

/// Types that JSON has as plain text or a number.
macro_rules! described_as {
    ($plain:ty: $($name:ty),*) => {$(
        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                <$plain>::json_schema(generator)
            }
        }
    )*};
}

described_as!(String: Cookie, Key, NodeId, StripeId, TokenId);
described_as!(u32: VolumeId);
