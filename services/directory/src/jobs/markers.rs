//! Stores the empty needles that the Directory itself writes: delete markers, and those of buckets.

use std::sync::Arc;

use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Cookie, NeedleId};
use hayloft_common::model::needle::{Upload, Version};
use hayloft_common::model::s3::{Bucket, Label, ObjectInfo, ObjectKey, ObjectRow};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::directory::Lease;
use hayloft_common::protocol::labels;

use super::growth::Growth;
use crate::cluster::ControlPlane;

pub struct MarkerWriter {
    control: Arc<ControlPlane>,
    growth: Arc<Growth>,
    lease: Option<Lease>,
}

impl MarkerWriter {
    pub fn new(control: Arc<ControlPlane>, growth: Arc<Growth>) -> Self {
        Self { control, growth, lease: None }
    }

    /// Stores the needle, and does not bind it.
    pub async fn store(
        &mut self,
        bucket: &Bucket,
        key: &ObjectKey,
        info: ObjectInfo,
    ) -> Result<ObjectRow, Fault> {
        let (address, created) = self
            .store_label(&Label::Object {
                bucket: bucket.id(),
                key: key.clone(),
                info: info.clone(),
            })
            .await?;
        Ok(ObjectRow {
            address,
            bound_at: Version::default(),
            bytes: 0,
            created,
            is_chunked: false,
            cookie: None,
            expires: None,
            summary: None,
            info,
        })
    }

    pub async fn store_label(&mut self, label: &Label) -> Result<(Address, Timestamp), Fault> {
        let mut lease = match self.lease.take().filter(|lease| !lease.ids.is_empty()) {
            Some(lease) => lease,
            None => {
                let target = self.growth.fresh_targets(&[]).await?.first().copied();
                self.control
                    .leases
                    .issue(target.ok_or_else(|| Fault::unavailable("no volume takes uploads"))?)
                    .await?
            }
        };
        let address = Address {
            volume: lease.volume,
            needle: NeedleId(lease.ids.start),
            cookie: Cookie::random(),
        };
        lease.ids.start += 1;

        let upload =
            Upload { id: address.needle, cookie: address.cookie, ..labels::empty_needle(label) };
        let created = upload.created;
        let route = self.control.stores.route(address.volume)?;
        self.control.memberships.write(&route, vec![upload], |store, at| store.append(at)).await?;
        self.lease = Some(lease);
        Ok((address, created))
    }
}
