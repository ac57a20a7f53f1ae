//! The public API.

use std::time::Duration;

use bytes::Bytes;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Address, Cookie};
use hayloft_common::model::key::{Key, RESERVED};
use hayloft_common::protocol::api::{
    BucketNames, ObjectPage, Page, Photo, SignedUrl, TrashTotal, TrashedPhoto,
};
use hayloft_common::runtime::tls::Trust;
use percent_encoding::{percent_decode_str, utf8_percent_encode};
use reqwest::header::{
    CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE, ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH,
};
use reqwest::{Body, Method, RequestBuilder};

use crate::endpoint::{Endpoint, Error, segment};
use crate::form::Form;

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
    /// The sizes to render and store with it, or `all`.
    pub sizes: Vec<String>,
    pub file_name: Option<String>,
    /// Headers to keep with it, such as `x-meta-camera`.
    pub headers: Vec<(String, Vec<u8>)>,
}

impl UploadOptions {
    /// Adds those that a batch takes as a single upload does.
    fn add_shared(&self, request: RequestBuilder) -> RequestBuilder {
        let ttl = self.time_to_live.map(|time| format!("{}s", time.as_secs()));
        let sizes = (!self.sizes.is_empty()).then(|| self.sizes.join(","));
        let request = request.query(&[("ttl", ttl), ("sizes", sizes)]);
        self.headers.iter().fold(request, |request, (name, value)| request.header(name, &value[..]))
    }
}

/// A size that is stored as it is given. The server need not be configured with its name.
#[derive(Clone, Debug)]
pub struct OwnSize {
    pub name: String,
    pub content_type: String,
    pub data: Bytes,
}

impl Client {
    /// Takes the URL of a Cache, or of whatever stands in front of one.
    pub fn new(url: &str) -> Result<Self, Error> {
        Endpoint::new(url, &Trust::default()).map(Self)
    }

    /// Everything but a read needs one.
    pub fn with_token(mut self, token: impl Into<String>) -> Self {
        self.0.token = Some(token.into());
        self
    }

    /// For a server whose certificate is from an authority of your own.
    pub fn trusting(self, trust: &Trust) -> Result<Self, Error> {
        self.0.trusting(trust).map(Self)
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

    /// Stores a photo together with sizes of your own, each of up to 8 MiB. It takes no condition.
    pub async fn store_with_sizes(
        &self,
        key: Option<&Key>,
        data: &[u8],
        sizes: &[OwnSize],
        options: &UploadOptions,
    ) -> Result<Photo, Error> {
        if options.if_match.is_some() || options.only_if_new {
            return Err(Error::Setup(Fault::bad_request(
                "an upload with own sizes takes no condition",
            )));
        }
        let mut form = Form::new();
        if let Some(key) = key {
            form.text("key", key.as_str());
        }
        if let Some(cookie) = options.cookie {
            form.text("cookie", &cookie.to_string());
        }
        let [file_name, content_type] =
            [&options.file_name, &options.content_type].map(|it| it.as_deref().unwrap_or_default());
        form.file("file", file_name, content_type, data);
        for OwnSize { name, content_type, data } in sizes {
            form.text("extra_size", name);
            form.file(&format!("size.{name}"), "", content_type, data);
        }
        let request = options.add_shared(self.0.request(Method::POST, "/batch"));
        self.0.json(form.attach(request)).await.map(|[photo]: [Photo; 1]| photo)
    }

    /// Whether the server is configured to render a size. `key` is any that the token may write.
    pub async fn renders(&self, size: &str, key: &Key) -> Result<bool, Error> {
        // Signing checks an upload's options, and stores nothing.
        let path = key.path().replacen("/photos/", "/sign/uploads/", 1);
        let request =
            self.0.request(Method::POST, &path).query(&[("sizes", size), ("expires", "1s")]);
        match self.0.json::<SignedUrl>(request).await {
            Err(error) if error.code() == Some(Code::BadRequest) => Ok(false),
            signed => signed.map(|_| true),
        }
    }

    async fn upload(
        &self,
        request: RequestBuilder,
        options: &UploadOptions,
    ) -> Result<Photo, Error> {
        let request = request.query(&[("cookie", options.cookie)]);
        let mut request = options.add_shared(request).query(&[("filename", &options.file_name)]);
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
        self.download(&target.path()).await
    }

    pub async fn get_size(&self, target: &Target, size: &str) -> Result<Download, Error> {
        let joint = if matches!(target, Target::Key(..)) { "&size=" } else { "/" };
        self.download(&format!("{}{joint}{}", target.path(), utf8_percent_encode(size, RESERVED)))
            .await
    }

    /// A URL that reads the photo for a while, and does not reveal its cookie.
    pub async fn share(&self, target: &Target, lifetime: Duration) -> Result<SignedUrl, Error> {
        self.sign(&target.path(), lifetime).await
    }

    /// A URL that creates one key, of up to that many bytes, with no token.
    pub async fn sign_upload(
        &self,
        key: &Key,
        bytes_max: u64,
        lifetime: Duration,
    ) -> Result<SignedUrl, Error> {
        self.sign(
            &format!("{}?max_size={bytes_max}", key.path().replacen("/photos/", "/uploads/", 1)),
            lifetime,
        )
        .await
    }

    async fn sign(&self, path: &str, lifetime: Duration) -> Result<SignedUrl, Error> {
        let request = self.0.request(Method::POST, &format!("/sign{path}"));
        self.0.json(request.query(&[("expires", format!("{}s", lifetime.as_secs()))])).await
    }

    async fn download(&self, path: &str) -> Result<Download, Error> {
        let response = self.0.send(self.0.request(Method::GET, path)).await?;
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

    /// Deletes or purges a key, if it still has the photo with that ETag.
    pub async fn remove_if_match(
        &self,
        target: &Target,
        etag: &str,
        is_purge: bool,
    ) -> Result<(), Error> {
        let request = self.0.request(Method::DELETE, &target.path()).header(IF_MATCH, etag);
        self.0.send(request.query(&[("purge", is_purge)])).await.map(drop)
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

    /// Like [`Self::list`], with the keys that have a further `/` gathered into `folders`.
    pub async fn list_folder(
        &self,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Page<Photo>, Error> {
        let query = [("prefix", Some(prefix)), ("delimiter", Some("/")), ("after", after)];
        self.0.json(self.0.request(Method::GET, "/photos").query(&query)).await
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

    /// Counts one stretch of the trash. `after` is the `next` of the answer before.
    ///
    /// A `bucket` narrows it to that bucket's objects, and a `prefix` with no bucket to native keys.
    pub async fn measure_trash(
        &self,
        bucket: Option<&str>,
        prefix: Option<&str>,
        after: Option<&str>,
    ) -> Result<TrashTotal, Error> {
        let query = [("bucket", bucket), ("prefix", prefix), ("after", after)];
        self.0.json(self.0.request(Method::GET, "/trash/total").query(&query)).await
    }

    /// Deletes such a stretch for good. `up_to` is the highest `mark` that a count has given.
    pub async fn empty_trash(
        &self,
        bucket: Option<&str>,
        prefix: Option<&str>,
        up_to: Option<u64>,
        after: Option<&str>,
    ) -> Result<TrashTotal, Error> {
        let query = [("bucket", bucket), ("prefix", prefix), ("after", after)];
        let request = self.0.request(Method::DELETE, "/trash").query(&query);
        self.0.json(request.query(&[("up_to", up_to)])).await
    }

    /// The S3 buckets. This and [`Self::list_bucket`] need an admin's token.
    pub async fn bucket_names(&self) -> Result<BucketNames, Error> {
        self.0.json(self.0.request(Method::GET, "/buckets")).await
    }

    /// One page of the versions in a bucket. `after` is the `next` of the page before.
    pub async fn list_bucket(
        &self,
        bucket: &str,
        after: Option<&str>,
    ) -> Result<ObjectPage, Error> {
        self.list_versions(bucket, "", after).await
    }

    /// The same, for the keys that start with `prefix`. Each key's versions come newest first.
    pub async fn list_versions(
        &self,
        bucket: &str,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<ObjectPage, Error> {
        let request = self.0.request(Method::GET, &format!("/buckets/{}", segment(bucket)));
        self.0.json(request.query(&[("prefix", Some(prefix)), ("after", after)])).await
    }

    /// One page of a bucket's current objects. An empty `delimiter` gives no folders.
    pub async fn list_objects(
        &self,
        bucket: &str,
        prefix: &str,
        delimiter: &str,
        after: Option<&str>,
    ) -> Result<ObjectPage, Error> {
        let request = self.0.request(Method::GET, &format!("/buckets/{}", segment(bucket)));
        let query = [
            ("current", Some("true")),
            ("prefix", Some(prefix)),
            ("delimiter", Some(delimiter)),
            ("after", after),
        ];
        self.0.json(request.query(&query)).await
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

    pub fn file_name(&self) -> Option<String> {
        let (_, encoded) = self.header(CONTENT_DISPOSITION)?.rsplit_once("; filename*=UTF-8''")?;
        Some(percent_decode_str(encoded).decode_utf8_lossy().into_owned())
    }

    /// The headers that were kept from its upload.
    pub fn kept_headers(&self) -> Vec<(String, Vec<u8>)> {
        let headers = self.response.headers().iter();
        let kept = headers.filter(|(name, value)| {
            name.as_str().starts_with("x-meta-")
                || *name == CONTENT_ENCODING
                || *name == CONTENT_DISPOSITION && value.as_bytes().starts_with(b"attachment")
        });
        kept.map(|(name, value)| (name.to_string(), value.as_bytes().to_vec())).collect()
    }

    /// `None` at the end. A body that is cut short gives an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        self.endpoint.chunk(&mut self.response).await
    }

    pub async fn bytes(self) -> Result<Bytes, Error> {
        self.endpoint.bytes(self.response).await
    }
}
