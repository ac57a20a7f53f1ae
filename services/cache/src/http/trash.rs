//! Measuring the trash and emptying it, a stretch at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::ids::Address;
use hayloft_common::model::s3::PHOTOS;
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::api::{ObjectName, TrashTotal};
use hayloft_common::protocol::auth::Grant;
use hayloft_common::protocol::directory::PAGE_ROWS_MAX;
use hayloft_common::runtime::jobs::to_completion;
use hayloft_common::runtime::web::Query;
use http::request::Parts;

use super::Api;
use super::reply::NO_STORE;
use super::request::grant;
use crate::objects::{Stored, TrashCursor};

/// A request begins no further page after this long.
const STRETCH_TIME_MAX: Duration = Duration::from_secs(10);
/// Enough for their tombstones to share a sync.
const AT_ONCE: usize = 64;

/// The part of the trash that a request is about.
struct Selection {
    after: TrashCursor,
    grant: Grant,
    /// Only the objects of this bucket.
    bucket: Option<String>,
    /// Without a bucket, only native keys that start with it.
    prefix: Option<String>,
    up_to: Timestamp,
}

impl Selection {
    fn of(head: &Parts) -> Result<Self, Fault> {
        let query = Query::of(&head.uri);
        let cursor =
            |text: &str| if text.is_empty() { Ok(TrashCursor::default()) } else { text.parse() };
        let mark = |text: &str| {
            text.parse().map(Timestamp).map_err(|_| Fault::bad_request("pass a `mark`"))
        };
        Ok(Self {
            after: query.parse("after", cursor)?.unwrap_or_default(),
            grant: grant(head),
            bucket: query.text("bucket")?.map(Into::into),
            prefix: query.text("prefix")?.map(Into::into),
            up_to: query.parse("up_to", mark)?.unwrap_or(Timestamp::MAX),
        })
    }

    fn has(&self, stored: &Stored, until: Timestamp, object: Option<&ObjectName>) -> bool {
        let prefix = self.prefix.as_deref();
        let is_named = match (self.bucket.as_deref(), prefix) {
            (None, None) => true,
            (None | Some(PHOTOS), _) => stored
                .key
                .as_ref()
                .is_some_and(|key| key.as_str().starts_with(prefix.unwrap_or_default())),
            (Some(bucket), _) => object.is_some_and(|it| {
                it.bucket.as_deref() == Some(bucket)
                    && it.key.starts_with(prefix.unwrap_or_default())
            }),
        };
        let is_allowed = self.grant.permit(stored.key.as_ref()).is_ok()
            && (self.grant.is_admin || object.is_none());
        is_named && is_allowed && until <= self.up_to
    }
}

#[derive(Clone, Copy)]
enum Errand {
    Measure,
    Empty,
}

enum Outcome {
    Counted,
    Locked,
    /// It has been restored, or has ended, since it was listed.
    Left,
}

impl Errand {
    async fn visit(self, api: &Api, address: Address) -> Result<Outcome, Fault> {
        if let Self::Measure = self {
            return Ok(Outcome::Counted);
        }
        match api.objects.trash.discard(address).await {
            Ok(()) => Ok(Outcome::Counted),
            Err(fault) if fault.code == Code::Forbidden => Ok(Outcome::Locked),
            Err(fault) if fault.code == Code::NotFound => Ok(Outcome::Left),
            Err(fault) => Err(fault),
        }
    }

    async fn run(self, api: Arc<Api>, selection: Selection) -> Result<Response, Fault> {
        let began = Instant::now();
        let mut total = TrashTotal::default();
        let mut next = Some(selection.after);
        while let Some(after) = next.filter(|_| began.elapsed() < STRETCH_TIME_MAX) {
            let mut page = api.objects.trash.list(after, PAGE_ROWS_MAX).await?;
            page.photos.retain(|(it, until, object)| selection.has(it, *until, object.as_ref()));
            let visits =
                Vec::from_iter(page.photos.iter().map(|it| self.visit(&api, it.0.row.address)));
            let outcomes: Vec<_> =
                futures_util::stream::iter(visits).buffered(AT_ONCE).collect().await;
            for ((stored, until, _), outcome) in page.photos.iter().zip(outcomes) {
                match outcome? {
                    Outcome::Counted => {
                        total.photos += 1;
                        total.bytes += stored.row.data_bytes;
                        total.mark = total.mark.max(until.0);
                    }
                    Outcome::Locked => total.locked += 1,
                    Outcome::Left => {}
                }
            }
            total.unreachable_volumes.extend(page.unreachable);
            next = page.next;
        }
        total.next = next.map(|cursor| cursor.to_string());
        Ok((NO_STORE, Json(total)).into_response())
    }
}

pub async fn measure(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    Errand::Measure.run(api, Selection::of(&head)?).await
}

pub async fn empty(State(api): State<Arc<Api>>, head: Parts) -> Result<Response, Fault> {
    to_completion(Errand::Empty.run(api, Selection::of(&head)?)).await
}
