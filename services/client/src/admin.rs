//! The admin API.

use hayloft_common::model::ids::{NodeId, TokenId, VolumeId};
use hayloft_common::protocol::api::{
    Buckets, Limits, NewS3Key, NewToken, Nodes, Quota, S3KeyRequest, S3Keys, Status, TokenRequest,
    Tokens, VolumeKeys, Volumes,
};
use hayloft_common::protocol::api::{LostItem, LostItems, Stripes};
use hayloft_common::runtime::tls::Trust;
use reqwest::Method;

use crate::endpoint::{Endpoint, Error, segment};

#[derive(Clone)]
pub struct Admin(Endpoint);

impl Admin {
    /// Takes the URL of a Directory.
    pub fn new(url: &str, token: impl Into<String>) -> Result<Self, Error> {
        let mut endpoint = Endpoint::new(url, &Trust::default())?;
        endpoint.token = Some(token.into());
        Ok(Self(endpoint))
    }

    /// For a server whose certificate is from an authority of your own.
    pub fn trusting(self, trust: &Trust) -> Result<Self, Error> {
        self.0.trusting(trust).map(Self)
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/status")).await
    }

    pub async fn volumes(&self) -> Result<Volumes, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/volumes")).await
    }

    pub async fn stripes(&self) -> Result<Stripes, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/stripes")).await
    }

    pub async fn nodes(&self) -> Result<Nodes, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/nodes")).await
    }

    pub async fn set_volume_read_only(
        &self,
        volume: VolumeId,
        read_only: bool,
    ) -> Result<(), Error> {
        self.order(mark(read_only), format!("/admin/volumes/{volume}/read-only")).await
    }

    /// Starts compaction on every replica, and does not wait for it.
    pub async fn compact(&self, volume: VolumeId) -> Result<(), Error> {
        self.order(Method::POST, format!("/admin/volumes/{volume}/compact")).await
    }

    /// Starts a check of every byte on every replica, and does not wait for it.
    pub async fn scrub(&self, volume: VolumeId) -> Result<(), Error> {
        self.order(Method::POST, format!("/admin/volumes/{volume}/scrub")).await
    }

    /// One page of the keys on a volume. `after` is the `next` of the page before.
    pub async fn volume_keys(
        &self,
        volume: VolumeId,
        after: Option<&str>,
    ) -> Result<VolumeKeys, Error> {
        let request = self.0.request(Method::GET, &format!("/admin/volumes/{volume}/keys"));
        self.0.json(request.query(&[("after", after)])).await
    }

    /// Gives up for good a volume that cannot be read. Its photos then answer 410.
    pub async fn write_off(&self, volume: VolumeId) -> Result<(), Error> {
        self.order(Method::POST, format!("/admin/volumes/{volume}/write-off")).await
    }

    /// A page of the uploads that have no key. `after` is the `next` of the page before.
    pub async fn lost_and_found(&self, after: Option<&str>) -> Result<LostItems, Error> {
        let request = self.0.request(Method::GET, "/admin/lost-and-found");
        self.0.json(request.query(&[("after", after)])).await
    }

    /// Gives one of them its own key, or that other key of its bucket.
    pub async fn restore_lost(&self, id: &str, key: Option<&str>) -> Result<LostItem, Error> {
        let key = key.map(|key| format!("?key={}", segment(key))).unwrap_or_default();
        let path = format!("/admin/lost-and-found/{}{key}", segment(id));
        self.0.json(self.0.request(Method::POST, &path)).await
    }

    /// Deletes one of them for good.
    pub async fn purge_lost(&self, id: &str) -> Result<(), Error> {
        self.order(Method::DELETE, format!("/admin/lost-and-found/{}", segment(id))).await
    }

    /// Tells a Store that its clock, which has jumped ahead, is right.
    pub async fn trust_clock(&self, node: NodeId) -> Result<(), Error> {
        self.order(Method::POST, format!("/admin/nodes/{node}/trust-clock")).await
    }

    pub async fn set_node_read_only(&self, node: NodeId, read_only: bool) -> Result<(), Error> {
        self.order(mark(read_only), format!("/admin/nodes/{node}/read-only")).await
    }

    /// Starts to move all of a Store's volumes away, or calls that off.
    pub async fn set_draining(&self, node: NodeId, draining: bool) -> Result<(), Error> {
        let method = if draining { Method::POST } else { Method::DELETE };
        self.order(method, format!("/admin/nodes/{node}/drain")).await
    }

    /// A link that logs in to the dashboard once, within 15 minutes.
    pub async fn login_link(&self) -> Result<String, Error> {
        let fragment: String = self.0.json(self.0.request(Method::POST, "/admin/logins")).await?;
        Ok(format!("{}/{fragment}", self.0.url))
    }

    pub async fn tokens(&self) -> Result<Tokens, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/tokens")).await
    }

    pub async fn create_token(&self, request: &TokenRequest) -> Result<NewToken, Error> {
        self.0.json(self.0.request(Method::POST, "/admin/tokens").json(request)).await
    }

    pub async fn revoke_token(&self, id: TokenId) -> Result<(), Error> {
        self.order(Method::DELETE, format!("/admin/tokens/{id}")).await
    }

    pub async fn s3_keys(&self) -> Result<S3Keys, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/s3/keys")).await
    }

    pub async fn create_s3_key(&self, request: &S3KeyRequest) -> Result<NewS3Key, Error> {
        self.0.json(self.0.request(Method::POST, "/admin/s3/keys").json(request)).await
    }

    pub async fn revoke_s3_key(&self, access_key: &str) -> Result<(), Error> {
        self.order(Method::DELETE, format!("/admin/s3/keys/{}", segment(access_key))).await
    }

    /// Lets a key work again after a rebuild has suspended it.
    pub async fn confirm_s3_key(&self, access_key: &str) -> Result<(), Error> {
        self.order(Method::POST, format!("/admin/s3/keys/{}/confirm", segment(access_key))).await
    }

    pub async fn buckets(&self) -> Result<Buckets, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/s3/buckets")).await
    }

    /// `None` is no limit.
    pub async fn set_quota(&self, bucket: &str, bytes: Option<u64>) -> Result<(), Error> {
        let request =
            self.0.request(Method::PUT, &format!("/admin/s3/buckets/{}/quota", segment(bucket)));
        self.0.send(request.json(&Quota::new(bytes))).await.map(drop)
    }

    pub async fn limits(&self) -> Result<Limits, Error> {
        self.0.json(self.0.request(Method::GET, "/admin/limits")).await
    }

    pub async fn set_limits(&self, limits: Limits) -> Result<(), Error> {
        self.0.send(self.0.request(Method::PUT, "/admin/limits").json(&limits)).await.map(drop)
    }

    /// Starts to rebuild the volume map and the catalog from the volumes.
    pub async fn rebuild(&self) -> Result<(), Error> {
        self.order(Method::POST, "/admin/rebuild".to_owned()).await
    }

    async fn order(&self, method: Method, path: String) -> Result<(), Error> {
        self.0.send(self.0.request(method, &path)).await.map(drop)
    }
}

fn mark(is_set: bool) -> Method {
    if is_set { Method::PUT } else { Method::DELETE }
}
