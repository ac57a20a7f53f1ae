//! What every handler is given.

use std::sync::Arc;

use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use hayloft_common::model::needle::Version;
use hayloft_common::protocol::auth::{Gate, Grant};
use hayloft_common::protocol::labels;
use http::HeaderValue;

use super::describe::public_caching;
use crate::cluster::map::VolumeMap;
use crate::config::Config;
use crate::objects::{Objects, Stored};

pub const BY_KEY: &str = "/photos/";
pub const BY_ADDRESS: &str = "/blobs/";
pub const SHARED: &str = "/shared/";
pub const UPLOADS: &str = "/uploads/";

pub struct Api {
    pub objects: Arc<Objects>,
    pub gate: Gate,
    pub map: Arc<VolumeMap>,
    pub config: Config,
    /// `Cache-Control` for an address with no expiry.
    pub lasting: HeaderValue,
}

impl Api {
    pub fn new(config: Config, objects: Arc<Objects>, gate: Gate, map: Arc<VolumeMap>) -> Self {
        Self { objects, gate, map, lasting: public_caching(config.max_age, true), config }
    }

    /// A token that is limited to a prefix reaches by address only the photos of its own keys, and only an
    /// admin's reaches the objects of buckets.
    pub async fn permit(&self, grant: &Grant, address: Address) -> Result<(), Fault> {
        if grant.is_admin && grant.prefix.is_none() {
            return Ok(());
        }
        let (_, head) = self.objects.needles.inspect(address).await?;
        if labels::is_labelled(&head.metadata) {
            return Err(Fault::new(
                Code::Forbidden,
                "this is an object of an S3 bucket, so it needs an admin's token",
            ));
        }
        grant.permit(Stored::of(address, &head, Version::default()).key.as_ref())
    }
}
