//! `POST /batch`: a form in which each file is a photo.
//!
//! The text fields `key` and `cookie` are for the photo that follows them. A file in a field named
//! `size.NAME` is that size of the photo before it.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use hayloft_common::fault::{Code, Fault};
use hayloft_common::ids::Cookie;
use hayloft_common::jobs::to_completion;
use hayloft_common::key::Key;
use hayloft_common::metadata::Metadata;
use hayloft_common::units::{ByteSize, KIB, MIB};
use hayloft_common::web::Query;
use http::StatusCode;

use super::Api;
use super::body::{Field, Form, Incoming};
use super::reply::{Links, NO_STORE};
use super::request::grant;
use super::upload::{Options, declared_type, describe_file, kept_headers, no_file, settle_type};
use crate::cache::Cache;
use crate::photos::{Buffer, Content, Entry, INLINE_BYTES_MAX, Payload, StoredSize};

const BATCH_BYTES_MAX: u64 = 64 * MIB;
const PHOTOS_MAX: usize = 1000;
const TEXT_BYTES_MAX: u64 = 4 * KIB;

struct Reader<'a> {
    cache: &'a Arc<Cache>,
    options: &'a Options,
    headers: Vec<(String, Vec<u8>)>,
    entries: Vec<Entry>,
    /// The application's own sizes, which count against the memory for uploads.
    buffers: Vec<Buffer>,
    key: Option<Key>,
    cookie: Option<Cookie>,
}

impl Reader<'_> {
    async fn read(&self, field: Field, bytes_max: u64) -> Result<Buffer, Fault> {
        let too_large = || {
            Fault::new(
                Code::TooLarge,
                format!("a part of a batch is up to {}", ByteSize(bytes_max)),
            )
        };
        self.cache.receive_inline(field.into_stream(), bytes_max).await?.ok_or_else(too_large)
    }

    async fn take(&mut self, field: Field) -> Result<(), Fault> {
        let name = field.inner.name().unwrap_or_default().to_owned();
        let Some(metadata) = describe_file(&field)? else {
            let text = self.read(field, TEXT_BYTES_MAX).await?.data;
            let text = || {
                str::from_utf8(&text)
                    .map_err(|_| Fault::bad_request(format!("a {name} is not UTF-8")))
            };
            match &*name {
                "key" if self.key.is_some() => return Err(misplaced()),
                "key" => self.key = Some(text()?.parse()?),
                "cookie" => self.cookie = Some(text()?.parse()?),
                _ => {}
            }
            return Ok(());
        };
        let buffer = self.read(field, INLINE_BYTES_MAX.min(self.options.bytes_max)).await?;
        let content_type = settle_type(metadata.content_type.clone(), &buffer.data);
        match name.strip_prefix("size.") {
            Some(size) => self.add_size(size, content_type, buffer),
            None => self.add_photo(
                Metadata { content_type, headers: self.headers.clone(), ..metadata },
                buffer,
            ),
        }
    }

    fn add_photo(&mut self, metadata: Metadata, buffer: Buffer) -> Result<(), Fault> {
        if self.entries.len() == PHOTOS_MAX {
            return Err(Fault::new(
                Code::TooLarge,
                format!("a batch has up to {PHOTOS_MAX} photos"),
            ));
        } else if self.key.is_none() && self.cookie.is_some() {
            return Err(misplaced());
        }
        let (payload, time_to_live) = (Payload::Inline(buffer), self.options.time_to_live);
        let content = Content { payload, metadata, time_to_live, sizes: Vec::new() };
        self.entries.push(Entry { key: self.key.take(), cookie: self.cookie.take(), content });
        Ok(())
    }

    fn add_size(&mut self, name: &str, content_type: String, buffer: Buffer) -> Result<(), Fault> {
        let name = self.cache.config.sizes.require(name)?.name.clone();
        let sizes = self.entries.last_mut().map(|entry| &mut entry.content.sizes);
        let Some(sizes) = sizes.filter(|sizes| sizes.iter().all(|size| size.name != name)) else {
            return Err(Fault::bad_request("a size comes after its photo, and only once"));
        };
        sizes.push(StoredSize { name, content_type, data: buffer.data.clone() });
        self.buffers.push(buffer);
        Ok(())
    }
}

fn misplaced() -> Fault {
    Fault::bad_request("a key, and its cookie if it has one, come just before their file")
}

pub async fn post(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Fault> {
    let ((head, body), cache) = (request.into_parts(), &api.cache);
    let (options, headers) =
        (Options::of(cache, Query::of(&head.uri))?, kept_headers(&head.headers)?);
    let body = Incoming::new(&head.headers, body, BATCH_BYTES_MAX, 0, cache.config.stall_timeout)?;
    let mut form = Form::new(body, &declared_type(&head.headers)?)?;
    let (entries, buffers, key, cookie) = Default::default();
    let mut reader = Reader { cache, options: &options, headers, entries, buffers, key, cookie };
    while let Some(field) = form.next().await? {
        reader.take(field).await?;
    }
    let Reader { mut entries, buffers: _buffers, key: None, cookie: None, .. } = reader else {
        return Err(misplaced());
    };
    if entries.is_empty() {
        return Err(no_file());
    }
    entries.iter().try_for_each(|entry| grant(&head).permit(entry.key.as_ref()))?;
    for entry in &mut entries {
        cache.add_sizes(&mut entry.content, options.sizes.clone()).await?;
    }

    let (links, cache) = (Links::of(cache, &head), cache.clone());
    let stored = to_completion(async move { cache.put_all(&entries).await }).await?;
    let photos: Vec<_> = stored.into_iter().map(|stored| links.describe(stored)).collect();
    Ok((StatusCode::CREATED, NO_STORE, Json(photos)).into_response())
}
