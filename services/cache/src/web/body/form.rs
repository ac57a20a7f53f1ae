//! A `multipart/form-data` body, read a part at a time.
//!
//! Invariant: the parser is given more only when it has nothing left to hand out. Left to itself, it
//! would read ahead without bound, and hold it all.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::StreamExt;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::units::{KIB, MIB};
use http::HeaderMap;
use parking_lot::Mutex;

use super::incoming::Incoming;
use crate::objects::Arriving;
use crate::web::disposition::Disposition;

/// Of a part's headers, and of what stands before the first part. The parser holds these whole.
const HEAD_BYTES_MAX: u64 = 32 * KIB;
/// Of all that nobody asks for, which is read and dropped.
const SKIPPED_BYTES_MAX: u64 = 8 * MIB;
const MEAL_BYTES_MAX: usize = 32 * KIB as usize;

pub struct Form(Shared);

pub struct Field {
    pub disposition: Disposition,
    /// It is a file input in which no file was chosen.
    pub is_unused: bool,
    headers: HeaderMap,
    /// What was read to find that out.
    first: Option<Bytes>,
    parser: Shared,
}

type Shared = Arc<tokio::sync::Mutex<Parser>>;

struct Parser {
    parts: multer::Multipart<'static>,
    current: Option<multer::Field<'static>>,
    feeder: Feeder,
    skipped_bytes: u64,
}

/// Stands between the body and the parser.
struct Feeder {
    body: Incoming,
    arrived: Bytes,
    /// What the parser's stream gives when it is next polled.
    plate: Arc<Mutex<Poll<Option<Bytes>>>>,
    has_ended: bool,
}

fn malformed(error: multer::Error) -> Fault {
    Fault::bad_request(format!("the form is malformed: {error}"))
}

impl Feeder {
    async fn feed(&mut self) -> Result<u64, Fault> {
        if self.has_ended {
            return Err(malformed(multer::Error::IncompleteStream));
        }
        while self.arrived.is_empty() && !self.has_ended {
            match self.body.next().await? {
                Some(chunk) => self.arrived = chunk,
                None => self.has_ended = true,
            }
        }
        let meal = self.arrived.split_to(self.arrived.len().min(MEAL_BYTES_MAX));
        let bytes = meal.len() as u64;
        *self.plate.lock() = Poll::Ready((!self.has_ended).then_some(meal));
        Ok(bytes)
    }
}

impl Parser {
    /// The next bytes of the current part.
    async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        while let Some(field) = &mut self.current {
            let polled = field.poll_next_unpin(&mut Context::from_waker(Waker::noop()));
            match polled {
                Poll::Ready(Some(chunk)) => return chunk.map(Some).map_err(malformed),
                Poll::Ready(None) => self.current = None,
                Poll::Pending => {
                    self.feeder.feed().await?;
                }
            }
        }
        Ok(None)
    }

    fn skip(&mut self, chunk: &[u8]) -> Result<(), Fault> {
        self.skipped_bytes += chunk.len() as u64;
        if self.skipped_bytes > SKIPPED_BYTES_MAX {
            return Err(Fault::bad_request("the form has megabytes that are in no file"));
        }
        Ok(())
    }

    /// Moves on to the next part, and gives its headers.
    async fn next_part(&mut self) -> Result<Option<HeaderMap>, Fault> {
        // One piece of a body can hold thousands of parts.
        tokio::task::coop::consume_budget().await;
        while let Some(chunk) = self.chunk().await? {
            self.skip(&chunk)?;
        }
        let mut head_bytes = 0;
        loop {
            let polled = self.parts.poll_next_field(&mut Context::from_waker(Waker::noop()));
            if let Poll::Ready(field) = polled {
                self.current = field.map_err(malformed)?;
                return Ok(self.current.as_ref().map(|field| field.headers().clone()));
            }
            if head_bytes >= HEAD_BYTES_MAX {
                let detail = "a part of the form has over 32 KiB of headers";
                return Err(Fault::new(Code::TooLarge, detail));
            }
            head_bytes += self.feeder.feed().await?;
        }
    }

    /// The parser stops at the last boundary, and the digests cover what comes after it too.
    async fn finish(&mut self) -> Result<(), Fault> {
        self.feeder.arrived = Bytes::new();
        while !self.feeder.has_ended {
            match self.feeder.body.next().await? {
                Some(chunk) => self.skip(&chunk)?,
                None => self.feeder.has_ended = true,
            }
        }
        Ok(())
    }
}

impl Form {
    pub fn new(body: Incoming, content_type: &str) -> Result<Self, Fault> {
        let boundary = multer::parse_boundary(content_type).map_err(malformed)?;
        let plate = Arc::new(Mutex::new(Poll::Pending));
        let feeder = Feeder { body, arrived: Bytes::new(), plate: plate.clone(), has_ended: false };
        let meals = futures_util::stream::poll_fn(move |_| {
            std::mem::replace(&mut *plate.lock(), Poll::Pending)
        });
        let parts = multer::Multipart::new(meals.map(Ok::<Bytes, Fault>), boundary);
        let parser = Parser { parts, current: None, feeder, skipped_bytes: 0 };
        Ok(Self(Arc::new(parser.into())))
    }

    /// Whatever is left of the field before is passed over.
    pub async fn next(&mut self) -> Result<Option<Field>, Fault> {
        let mut parser = self.0.lock().await;
        let Some(headers) = parser.next_part().await? else {
            parser.finish().await?;
            return Ok(None);
        };
        let disposition = Disposition::of(&headers);
        let mut first = None;
        while disposition.is_blank
            && first.is_none()
            && let Some(chunk) = parser.chunk().await?
        {
            first = Some(chunk).filter(|chunk| !chunk.is_empty());
        }
        let is_unused = disposition.is_blank && first.is_none();
        Ok(Some(Field { disposition, is_unused, headers, first, parser: self.0.clone() }))
    }
}

impl Field {
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    pub fn into_stream(self) -> Arriving {
        let rest = futures_util::stream::try_unfold(self.parser, |parser| async move {
            let chunk = parser.lock().await.chunk().await?;
            Ok(chunk.map(|chunk| (chunk, parser)))
        });
        futures_util::stream::iter(self.first.map(Ok)).chain(rest).boxed()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::time::Duration;

    use axum::body::Body;
    use futures_util::TryStreamExt;

    use super::*;

    /// Also counts the bytes that have been taken from the body.
    fn form_of(text: &str, piece_bytes: usize) -> (Form, Arc<AtomicUsize>) {
        let taken = Arc::new(AtomicUsize::new(0));
        let counter = taken.clone();
        let pieces =
            Vec::from_iter(text.as_bytes().chunks(piece_bytes).map(Bytes::copy_from_slice));
        let body = Body::from_stream(futures_util::stream::iter(pieces).map(move |piece| {
            counter.fetch_add(piece.len(), Ordering::Relaxed);
            Ok::<_, Fault>(piece)
        }));
        let body = Incoming::new(&HeaderMap::new(), body, 64 * MIB, 0, Duration::from_secs(60));
        (Form::new(body.unwrap(), "multipart/form-data; boundary=B").unwrap(), taken)
    }

    fn part(name: &str, content: &str) -> String {
        format!("--B\r\nContent-Disposition: form-data; name={name}\r\n\r\n{content}\r\n")
    }

    #[tokio::test]
    async fn the_parts_are_the_same_however_the_body_is_cut() {
        let content = "a\r\n--\r\n-B\r";
        let text = format!("first\r\n{}{}--B--\r\nlast", part("a", "skipped"), part("b", content));
        for piece_bytes in 1..=text.len() {
            let (mut form, taken) = form_of(&text, piece_bytes);
            assert_eq!(form.next().await.unwrap().unwrap().disposition.name, "a");
            let field = form.next().await.unwrap().unwrap();
            let pieces: Vec<Bytes> = field.into_stream().try_collect().await.unwrap();
            assert_eq!(pieces.concat(), content.as_bytes());
            assert!(form.next().await.unwrap().is_none());
            assert_eq!(taken.load(Ordering::Relaxed), text.len());
        }
    }

    #[tokio::test]
    async fn many_small_fields_do_not_make_it_read_ahead() {
        let text = part("a", "b").repeat(100) + &part("file", &"x".repeat(1 << 20));
        let (mut form, taken) = form_of(&text, 16 << 10);
        for _ in 0..100 {
            form.next().await.unwrap().unwrap();
        }
        assert_eq!(taken.load(Ordering::Relaxed), 16 << 10);
    }

    #[tokio::test]
    async fn a_head_without_end_is_soon_refused() {
        for start in ["", "--B", "--B\r\nX-Header: "] {
            let (mut form, taken) = form_of(&(start.to_owned() + &" ".repeat(1 << 20)), 16 << 10);
            assert!(form.next().await.is_err_and(|fault| fault.detail.contains("32 KiB")));
            assert_eq!(taken.load(Ordering::Relaxed), 32 << 10);
        }
    }
}
