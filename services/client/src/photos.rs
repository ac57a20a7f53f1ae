//! The public API.

use std::time::Duration;

use bytes::Bytes;
use hayloft_common::api::{Page, Photo, TrashedPhoto};
use hayloft_common::ids::{Address, Cookie};
use hayloft_common::key::Key;
use reqwest::header::{CONTENT_TYPE, ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH};
use reqwest::{Body, Method, RequestBuilder};

use crate::endpoint::{Endpoint, Error};

/// Cheap to clone, and clones share their connections.
#[derive(Clone)]
pub struct Client(Endpoint);

/// A photo, by either of its names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Key(Key, Cookie),
    Address(Address),
}

impl Target {
    fn path(&self) -> String {
        match self {
            Self::Key(key, cookie) => key.url(*cookie),
            Self::Address(address) => address.path(),
        }
    }
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// Left out, a new key gets a random cookie and an existing key keeps its own.
    pub cookie: Option<Cookie>,
    /// Left out, it is detected from the bytes.
    pub content_type: Option<String>,
    pub time_to_live: Option<Duration>,
    /// Replace only the photo with this ETag.
    pub if_match: Option<String>,
    /// Fail if the key exists.
    pub only_if_new: bool,
}

impl Client {
    /// Takes the URL of a Cache, or of whatever stands in front of one.
    pub fn new(url: &str) -> Result<Self, Error> {
        Endpoint::new(url).map(Self)
    }

    /// Everything but a read needs one.
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.0.token = Some(token.into());
        self
    }

    pub async fn put(
        &self,
        key: &Key,
        body: impl Into<Body>,
        options: &UploadOptions,
    ) -> Result<Photo, Error> {
        self.upload(self.0.request(Method::PUT, &key.path()).body(body), options).await
    }

    /// Stores a blob with no key.
    pub async fn post(
        &self,
        body: impl Into<Body>,
        options: &UploadOptions,
    ) -> Result<Photo, Error> {
        self.upload(self.0.request(Method::POST, "/blobs").body(body), options).await
    }

    async fn upload(
        &self,
        request: RequestBuilder,
        options: &UploadOptions,
    ) -> Result<Photo, Error> {
        let ttl = options.time_to_live.map(|time| format!("{}s", time.as_secs()));
        let mut request = request.query(&[("cookie", options.cookie)]).query(&[("ttl", ttl)]);
        let headers = [
            (CONTENT_TYPE, options.content_type.as_deref()),
            (IF_MATCH, options.if_match.as_deref()),
            (IF_NONE_MATCH, options.only_if_new.then_some("*")),
        ];
        for (name, value) in headers {
            request =
                value.into_iter().fold(request, |request, value| request.header(&name, value));
        }
        self.0.json(request).await
    }

    pub async fn get(&self, target: &Target) -> Result<Download, Error> {
        let response = self.0.send(self.0.request(Method::GET, &target.path())).await?;
        Ok(Download { response, endpoint: self.0.clone() })
    }

    /// Moves a photo to the trash.
    pub async fn delete(&self, target: &Target) -> Result<(), Error> {
        self.0.send(self.0.request(Method::DELETE, &target.path())).await.map(drop)
    }

    /// Deletes a photo for good.
    pub async fn purge(&self, target: &Target) -> Result<(), Error> {
        self.0
            .send(self.0.request(Method::DELETE, &target.path()).query(&[("purge", true)]))
            .await
            .map(drop)
    }

    /// One page of keys. `after` is the `next` of the page before.
    pub async fn list(&self, prefix: &str, after: Option<&str>) -> Result<Page<Photo>, Error> {
        self.0
            .json(
                self.0
                    .request(Method::GET, "/photos")
                    .query(&[("prefix", Some(prefix)), ("after", after)]),
            )
            .await
    }

    /// What the catalog has for a key, its cookie included.
    pub async fn find(&self, key: &Key) -> Result<Option<Photo>, Error> {
        let request = self
            .0
            .request(Method::GET, "/photos")
            .query(&[("prefix", key.as_str()), ("limit", "1")]);
        let page: Page<Photo> = self.0.json(request).await?;
        Ok(page.photos.into_iter().find(|photo| photo.key.as_ref() == Some(key)))
    }

    pub async fn list_trash(&self, after: Option<&str>) -> Result<Page<TrashedPhoto>, Error> {
        self.0.json(self.0.request(Method::GET, "/trash").query(&[("after", after)])).await
    }

    pub async fn restore(&self, address: Address) -> Result<Photo, Error> {
        self.0.json(self.0.request(Method::POST, &format!("/trash/{}", address.segments()))).await
    }
}

/// A photo whose bytes are on their way.
pub struct Download {
    response: reqwest::Response,
    endpoint: Endpoint,
}

impl Download {
    fn header(&self, name: HeaderName) -> Option<&str> {
        self.response.headers().get(name)?.to_str().ok()
    }

    pub fn content_type(&self) -> Option<&str> {
        self.header(CONTENT_TYPE)
    }

    pub fn etag(&self) -> Option<&str> {
        self.header(ETAG)
    }

    /// `None` at the end. A body that is cut short gives an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.response.chunk().await.map_err(|error| self.endpoint.no_answer(error))
    }

    pub async fn bytes(self) -> Result<Bytes, Error> {
        self.response.bytes().await.map_err(|error| self.endpoint.no_answer(error))
    }
}
