//! As AWS does for a long copy or completion: a 200 and spaces, and then the result or the error.

use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use parking_lot::Mutex;

use super::xml;

/// Clients give up on a minute's silence, and some on less.
pub const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
enum State {
    #[default]
    Nothing,
    Offered(HeaderMap),
    Sent,
}

/// The headers with which an answer may begin. Until an operation offers them, it does not.
#[derive(Default)]
pub struct Interim(Mutex<State>);

impl Interim {
    pub fn offer(&self, headers: HeaderMap) {
        let mut state = self.0.lock();
        if !matches!(*state, State::Sent) {
            *state = State::Offered(headers);
        }
    }

    /// False if they have been sent already.
    pub fn withdraw(&self) -> bool {
        let mut state = self.0.lock();
        if matches!(*state, State::Sent) {
            return false;
        }
        *state = State::Nothing;
        true
    }

    fn send(&self) -> Option<HeaderMap> {
        let mut state = self.0.lock();
        let State::Offered(headers) = &mut *state else { return None };
        let headers = std::mem::take(headers);
        *state = State::Sent;
        Some(headers)
    }
}

pub async fn answer(
    mut work: BoxFuture<'static, Response>,
    interim: &Interim,
    interval: Duration,
) -> Response {
    let headers = loop {
        if let Ok(response) = tokio::time::timeout(interval, &mut work).await {
            return response;
        }
        if let Some(headers) = interim.send() {
            break headers;
        }
    };
    let rest = futures_util::stream::unfold(Some(work), move |work| async move {
        let mut work = work?;
        let Ok(response) = tokio::time::timeout(interval, &mut work).await else {
            return Some((Ok(Bytes::from(" ")), Some(work)));
        };
        let document = axum::body::to_bytes(response.into_body(), usize::MAX).await;
        Some((document.map(|it| it.slice(xml::DECLARATION.len().min(it.len())..)), None))
    });
    let start = futures_util::stream::iter([Ok(xml::DECLARATION.into())]);
    let mut response = xml::respond(Body::from_stream(start.chain(rest)));
    response.headers_mut().extend(headers);
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::s3::error::Code;

    const BRIEF: Duration = Duration::from_millis(1);

    #[tokio::test]
    async fn a_long_operation_sends_its_headers_and_spaces_and_then_one_document() {
        let (finish, finished) = tokio::sync::oneshot::channel::<()>();
        let work = async {
            finished.await.map(|()| Code::SlowDown.because("late").into_response()).unwrap()
        };
        let interim = Interim::default();
        interim.offer(HeaderMap::from_iter([(http::header::VARY, "Origin".parse().unwrap())]));
        let response = answer(Box::pin(work), &interim, BRIEF).await;
        assert_eq!(response.headers()["vary"], "Origin");
        assert!(!interim.withdraw());
        let mut pieces = response.into_body().into_data_stream();
        let mut document =
            [pieces.next().await.unwrap().unwrap(), pieces.next().await.unwrap().unwrap()].concat();
        assert!(document.ends_with(b"?>\n "));
        finish.send(()).unwrap();
        while let Some(piece) = pieces.next().await {
            document.extend(piece.unwrap());
        }
        let error = xml::Element::parse(&document, &["Error"]).unwrap();
        assert_eq!(error.text("Code"), Some("SlowDown"));
    }

    #[tokio::test]
    async fn no_answer_begins_before_it_is_offered() {
        let work = async {
            tokio::time::sleep(20 * BRIEF).await;
            Code::AccessDenied.because("late").into_response()
        };
        assert_eq!(answer(Box::pin(work), &Interim::default(), BRIEF).await.status(), 403);
    }
}
