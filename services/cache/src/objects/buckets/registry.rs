//! Making, changing and deleting buckets. What a rebuild must bring back is stored in a needle first.

use std::sync::Arc;

use hayloft_common::model::fault::Code;
use hayloft_common::model::fault::Fault;
use hayloft_common::model::ids::{Address, Sequence};
use hayloft_common::model::key::Key;
use hayloft_common::model::s3::{Bucket, Label};
use hayloft_common::protocol::buckets::BucketRef;
use hayloft_common::protocol::buckets::PageRequest;
use hayloft_common::protocol::buckets::{BucketsApi, Decided, SaveBucket};
use hayloft_common::protocol::directory::Row;
use hayloft_common::protocol::labels;

use crate::objects::append::Appender;

pub fn bucket_changed() -> Fault {
    Fault::unavailable("the bucket has just been changed; try again")
}

pub struct Registry {
    pub(in crate::objects) catalog: Arc<dyn BucketsApi>,
    pub(in crate::objects) appender: Arc<Appender>,
}

impl Registry {
    pub fn catalog(&self) -> &dyn BucketsApi {
        &*self.catalog
    }

    pub async fn named(&self, name: &str) -> Result<Bucket, Fault> {
        let bucket = self.catalog().bucket(BucketRef::Name(name.into())).await?;
        bucket.ok_or_else(|| Fault::new(Code::NotFound, "there is no such bucket"))
    }

    /// A page of native keys, the folders among them, and where to go on.
    pub async fn list_keys(
        &self,
        request: PageRequest,
    ) -> Result<(Vec<(Key, Row)>, Vec<String>, Option<String>), Fault> {
        let page = self.catalog().list_keys(request).await??;
        let rows = page.entries.into_iter().map(|(key, row)| Ok((key.as_str().parse()?, row)));
        Ok((rows.collect::<Result<_, Fault>>()?, page.prefixes, page.next.map(|it| it.key)))
    }

    /// `before` is missing for a new bucket.
    pub async fn save(&self, before: Option<&Bucket>, mut bucket: Bucket) -> Decided<Bucket> {
        let is_new_identity = before.is_none_or(|before| before.identity != bucket.identity);
        if is_new_identity {
            bucket.identity.sequence = Sequence::after(Some(bucket.identity.sequence));
            let upload = labels::empty_needle(&Label::Bucket(bucket.identity.clone()));
            bucket.needle = Some(self.appender.store(upload, None).await?.0);
        }
        let needle = bucket.needle;
        let saved =
            self.catalog().save_bucket(SaveBucket { bucket, is_new: before.is_none() }).await?;
        if is_new_identity {
            // A needle that was refused must not outrank the true one in a rebuild.
            let ended = self
                .end(if saved.is_ok() { before.and_then(|it| it.needle) } else { needle })
                .await;
            if saved.is_err() {
                ended?;
            }
        }
        Ok(saved?)
    }

    pub async fn delete(&self, bucket: &Bucket) -> Decided<()> {
        self.catalog().delete_bucket(bucket.into()).await??;
        Ok(self.end(bucket.needle).await?)
    }

    async fn end(&self, needle: Option<Address>) -> Result<(), Fault> {
        let Some(needle) = needle else { return Ok(()) };
        self.appender.needles.purge(needle).await
    }
}
