//! Haystack's multi-write: many photos in one commit of one volume.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use hayloft_common::fault::Fault;
use hayloft_common::ids::Cookie;
use hayloft_common::key::Key;

use super::{Conditions, Content, Stored};
use crate::cache::Cache;

pub struct Entry {
    pub key: Option<Key>,
    pub cookie: Option<Cookie>,
    pub content: Content,
}

impl Cache {
    pub(crate) async fn put_all(self: &Arc<Self>, entries: &[Entry]) -> Result<Vec<Stored>, Fault> {
        let (mut seen, unconditional) = (HashSet::new(), &Conditions::default());
        if let Some(key) =
            entries.iter().filter_map(|entry| entry.key.as_ref()).find(|&key| !seen.insert(key))
        {
            return Err(Fault::bad_request(format!(
                "the key {:?} is in the batch twice",
                key.as_str()
            )));
        }
        let uploads = entries.iter().map(|Entry { key, cookie, content }| async move {
            let Some(key) = key else { return Ok::<_, Fault>(content.to_upload(None, None)) };
            let (held, cookie) = self.admit(key, *cookie, unconditional).await?;
            Ok(content.to_upload(
                Some((key.clone(), cookie.unwrap_or_else(Cookie::random))),
                held.as_ref(),
            ))
        });
        let stored = self.append_all(try_join_all(uploads).await?).await?;

        let binds =
            entries.iter().zip(stored).map(|(Entry { key, cookie, content }, stored)| async move {
                let Some(key) = key else { return Ok(stored) };
                Ok(self.put(key, *cookie, unconditional, content, Some(stored)).await?.0)
            });
        // A 4xx would say that nothing has changed, and other keys may have.
        let in_part = |fault: Fault| {
            Fault::unavailable(format!("the batch was stored only in part; send it again: {fault}"))
        };
        join_all(binds).await.into_iter().collect::<Result<_, Fault>>().map_err(in_part)
    }
}
