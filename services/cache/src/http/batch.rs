//! `POST /batch`: a form in which each file is a photo.
//!
//! The text fields `key` and `cookie` are for the photo that follows them. A file in a field named
//! `size.NAME` is that size of the photo before it. The text field `extra_size` allows a name that
//! is not configured.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::{Alternate, Cookie};
use hayloft_common::model::key::Key;
use hayloft_common::model::metadata::Metadata;
use hayloft_common::model::units::{ByteSize, KIB, MIB};
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;
use http::StatusCode;

use super::Api;
use super::reply::{Links, NO_STORE};
use super::request::grant;
use super::upload::{
    Options, declared_type, describe_file, kept_headers, mark_as_attachment, no_file, settle_type,
};
use crate::images::Size;
use crate::objects::{Buffer, Content, Entry, INLINE_BYTES_MAX, Payload, Room, StoredSize};
use crate::web::body::{Field, Form, Incoming};
use crate::web::disposition::Disposition;

const BATCH_BYTES_MAX: u64 = 64 * MIB;
const PHOTOS_MAX: usize = 1000;
const EXTRA_SIZES_MAX: usize = 32;
const FILE_OVERHEAD_BYTES: u64 = 256;
const TEXT_BYTES_MAX: u64 = 4 * KIB;

struct Reader<'a> {
    api: &'a Api,
    options: &'a Options,
    headers: Vec<(String, Vec<u8>)>,
    is_attachment: bool,
    extra_sizes: Vec<Size>,
    entries: Vec<Entry>,
    /// Whether the last photo's input was left empty, so that a size has no photo.
    lacks_photo: bool,
    /// The application's own sizes, which count against the memory for uploads.
    buffers: Vec<Buffer>,
    /// So does what describes each file, since a thousand empty ones can each have kilobytes of it.
    rooms: Vec<Room>,
    held_bytes: u64,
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
        self.api
            .objects
            .receiver
            .receive_inline(field.into_stream(), bytes_max)
            .await?
            .ok_or_else(too_large)
    }

    async fn take_all(&mut self, mut form: Form) -> Result<(), Fault> {
        while let Some(field) = form.next().await? {
            self.take(field).await?;
        }
        Ok(())
    }

    /// Counts a file that has arrived, with its description.
    async fn count(&mut self, buffer: &Buffer, metadata: &Metadata) -> Result<(), Fault> {
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len());
        let names = [metadata.file_name.as_deref(), self.key.as_ref().map(Key::as_str)];
        let text_bytes = metadata.content_type.len()
            + headers.sum::<usize>()
            + names.into_iter().flatten().map(str::len).sum::<usize>();
        let described_bytes = FILE_OVERHEAD_BYTES + text_bytes as u64;
        self.held_bytes += described_bytes + buffer.data.len() as u64;
        let receiver = &self.api.objects.receiver;
        receiver.check_fits(self.held_bytes)?;
        self.rooms.push(receiver.take_room(described_bytes).await?);
        Ok(())
    }

    async fn take(&mut self, field: Field) -> Result<(), Fault> {
        let name = field.disposition.name.clone();
        let size = name.strip_prefix("size.");
        if field.is_unused {
            // Its key must not pass to the next file.
            if size.is_none() && (self.key.is_some() || self.cookie.is_some()) {
                return Err(Fault::bad_request(format!(
                    "{name:?} has a key, and no file was chosen"
                )));
            }
            self.lacks_photo |= size.is_none();
            return Ok(());
        }
        let Some(metadata) = describe_file(&field)? else {
            return self.take_text(&name, field).await;
        };
        let buffer = self.read(field, INLINE_BYTES_MAX.min(self.options.bytes_max)).await?;
        self.count(&buffer, &metadata).await?;
        let content_type = settle_type(metadata.content_type.clone(), &buffer.data);
        match size {
            Some(size) => self.add_size(size, content_type, buffer),
            None => self.add_photo(
                Metadata { content_type, headers: self.headers.clone(), ..metadata },
                buffer,
            ),
        }
    }

    async fn take_text(&mut self, name: &str, field: Field) -> Result<(), Fault> {
        let declared = declared_type(field.headers()).unwrap_or_default().to_ascii_lowercase();
        let is_meant_as_file = name == "file"
            || name.starts_with("size.")
            || ["image/", "video/", "audio/", "application/octet-stream"]
                .iter()
                .any(|kind| declared.starts_with(kind));
        if is_meant_as_file && !matches!(name, "key" | "cookie") {
            return Err(Fault::bad_request(format!(
                "{name:?} needs a filename to count as a file"
            )));
        }
        let text = self.read(field, TEXT_BYTES_MAX).await?.data;
        let text = || {
            str::from_utf8(&text).map_err(|_| Fault::bad_request(format!("a {name} is not UTF-8")))
        };
        match name {
            "key" if self.key.is_some() => return Err(misplaced()),
            "key" => self.key = Some(text()?.parse()?),
            "cookie" if self.cookie.is_some() => return Err(misplaced()),
            "cookie" => self.cookie = Some(text()?.parse()?),
            "extra_size" if self.extra_sizes.len() == EXTRA_SIZES_MAX => {
                let detail = format!("a batch has up to {EXTRA_SIZES_MAX} extra sizes");
                return Err(Fault::new(Code::TooLarge, detail));
            }
            // It is never rendered, so its edge is of no account.
            "extra_size" => self.extra_sizes.push(format!("{}=1", text()?).parse()?),
            _ => {}
        }
        Ok(())
    }

    fn add_photo(&mut self, mut metadata: Metadata, buffer: Buffer) -> Result<(), Fault> {
        if self.entries.len() == PHOTOS_MAX {
            return Err(Fault::new(
                Code::TooLarge,
                format!("a batch has up to {PHOTOS_MAX} photos"),
            ));
        } else if self.key.is_none() && self.cookie.is_some() {
            return Err(misplaced());
        }
        if self.is_attachment {
            mark_as_attachment(&mut metadata);
        }
        self.lacks_photo = false;
        let payload = Payload::Inline(buffer);
        let time_to_live = self.options.time_to_live;
        let content = Content { payload, metadata, time_to_live, sizes: Vec::new() };
        self.entries.push(Entry { key: self.key.take(), cookie: self.cookie.take(), content });
        Ok(())
    }

    fn add_size(&mut self, name: &str, content_type: String, buffer: Buffer) -> Result<(), Fault> {
        let extra = self.extra_sizes.iter().find(|size| size.name == name);
        let name = extra.map_or_else(|| self.api.config.sizes.require(name), Ok)?.name.clone();
        let entry = self.entries.last_mut().filter(|_| !self.lacks_photo);
        let sizes = entry.map(|entry| &mut entry.content.sizes);
        let Some(sizes) = sizes.filter(|sizes| sizes.iter().all(|size| size.name != name)) else {
            return Err(Fault::bad_request("a size comes after its photo, and only once"));
        };
        let rendered = self.options.sizes.iter().map(|size| &size.name);
        let clashes =
            |other: &&String| **other != name && Alternate::named(other) == Alternate::named(&name);
        if let Some(other) = sizes.iter().map(|size| &size.name).chain(rendered).find(clashes) {
            let detail = format!("the sizes {other} and {name} would be stored as one");
            return Err(Fault::bad_request(detail));
        }
        sizes.push(StoredSize { name, content_type, data: buffer.data.clone() });
        self.buffers.push(buffer);
        Ok(())
    }
}

fn misplaced() -> Fault {
    Fault::bad_request("a key, and its cookie if it has one, come just before their file")
}

pub async fn post(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Fault> {
    let (head, body) = request.into_parts();
    let options = Options::of(&api, Query::of(&head.uri))?;
    let headers = kept_headers(&head.headers)?;
    let bytes_max = BATCH_BYTES_MAX.min(api.config.upload_memory_bytes);
    let body = Incoming::new(&head.headers, body, bytes_max, 0, api.config.stall_timeout)?;
    let form = Form::new(body, &declared_type(&head.headers)?)?;
    let is_attachment = Disposition::of(&head.headers).is_attachment;
    let mut reader = Reader {
        api: &api,
        options: &options,
        headers,
        is_attachment,
        extra_sizes: Vec::new(),
        entries: Vec::new(),
        lacks_photo: false,
        buffers: Vec::new(),
        rooms: Vec::new(),
        held_bytes: 0,
        key: None,
        cookie: None,
    };
    api.objects.receiver.unless_too_slow(reader.take_all(form)).await?;
    let Reader { mut entries, buffers, rooms, mut held_bytes, key: None, cookie: None, .. } =
        reader
    else {
        return Err(misplaced());
    };
    if entries.is_empty() {
        return Err(no_file());
    }
    entries.iter().try_for_each(|entry| grant(&head).permit(entry.key.as_ref()))?;
    let mut looks = Vec::new();
    for entry in &mut entries {
        let own_sizes = entry.content.sizes.len();
        looks.push(api.objects.resizer.add_sizes(&mut entry.content, options.sizes.clone()).await?);
        let rendered = &entry.content.sizes[own_sizes..];
        held_bytes += rendered.iter().map(|size| size.data.len() as u64).sum::<u64>();
        api.objects.receiver.check_fits(held_bytes)?;
    }

    let links = Links::of(&api, &head);
    let storing = async move {
        let _held = (buffers, rooms);
        api.objects.keys.put_all(&entries).await
    };
    let stored = to_completion(storing).await?;
    let photos: Vec<_> = stored
        .into_iter()
        .zip(looks)
        .map(|(stored, look)| links.describe_with(stored, look))
        .collect();
    Ok((StatusCode::CREATED, NO_STORE, Json(photos)).into_response())
}
