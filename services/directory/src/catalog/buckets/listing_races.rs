//! A listing of versions, with other commits before and after its read of the older ones.

use std::ops::Range;
use std::sync::Arc;

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{BucketId, Sequence};
use hayloft_common::model::s3::{Bucket, VersionId};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{PageRequest, PutObject, RemoveObject, Terms};
use parking_lot::Mutex;

use super::keys::Table;
use super::tests::{key, photo};
use crate::catalog::Catalog;
use crate::metadata::{Batch, Engine, EngineError, Outcome, Pair, Redb, schema};

#[derive(Clone, Copy, Debug)]
enum Change {
    Put(u64),
    Remove(u64),
}

async fn apply(catalog: &Catalog, changes: &[Change]) {
    let versions = &catalog.buckets.versions;
    let fence = (&Bucket::photos()).into();
    for change in changes {
        match *change {
            Change::Put(number) => {
                let mut row = photo(number);
                row.info.sequence = Sequence(number);
                row.info.is_versioned = true;
                let request = PutObject::new(fence, key("a"), row, Terms::Unconditional);
                assert!(versions.put(request, Timestamp::now()).await.is_ok());
            }
            Change::Remove(number) => {
                let request = RemoveObject {
                    fence,
                    key: key("a"),
                    version: VersionId::Of(Sequence(number)),
                    expect: None,
                    must_be_alone: None,
                    bypasses_governance: false,
                    is_purge: false,
                };
                assert!(matches!(versions.remove(request, Timestamp::now()).await, Ok(Some(_))));
            }
        }
    }
}

/// Makes its changes around the first scan of noncurrent versions.
struct Interrupted {
    engine: Arc<dyn Engine>,
    around: Mutex<Option<[Vec<Change>; 2]>>,
}

#[async_trait::async_trait]
impl Engine for Interrupted {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>, EngineError> {
        self.engine.get(key).await
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Pair>, EngineError> {
        let is_noncurrent = range.end == Table::noncurrent(BucketId::PHOTOS).after("a");
        let [before, after] = self.around.lock().take_if(|_| is_noncurrent).unwrap_or_default();
        let other = Catalog::new(self.engine.clone());
        apply(&other, &before).await;
        let pairs = self.engine.scan(range, limit).await;
        apply(&other, &after).await;
        pairs
    }

    async fn commit(&self, batch: Batch) -> Result<Outcome, EngineError> {
        self.engine.commit(batch).await
    }

    async fn close(&self) {}
}

/// Of a key that starts with the versions 1 to 4.
async fn listed_amid(around: [Vec<Change>; 2]) -> Vec<u64> {
    let folder = tempfile::tempdir().unwrap();
    let engine: Arc<dyn Engine> = Arc::new(Redb::open(folder.path()).await.unwrap());
    let mut batch = Batch::default();
    batch.put(schema::format(), schema::encode(&Format::ONE_CATALOG));
    engine.commit(batch).await.unwrap();
    apply(&Catalog::new(engine.clone()), &[1, 2, 3, 4].map(Change::Put)).await;

    let interrupted = Arc::new(Interrupted { engine, around: Mutex::new(Some(around)) });
    let request = PageRequest {
        fence: (&Bucket::photos()).into(),
        prefix: String::new(),
        delimiter: String::new(),
        after: None,
        limit: 100,
    };
    let catalog = Catalog::new(interrupted.clone());
    let Ok(page) = catalog.buckets.lister.versions(&request).await else { panic!("refused") };
    assert!(interrupted.around.lock().is_none(), "the changes have been made");
    page.entries.iter().map(|(_, it)| it.row.info.sequence.0).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_version_that_is_current_for_a_moment_is_still_listed() {
    use Change::{Put, Remove};
    let cases = [
        ([vec![Remove(4)], vec![]], &[3, 2, 1][..]),
        ([vec![Remove(4)], vec![Put(5)]], &[3, 2, 1]),
        ([vec![Remove(4), Remove(3)], vec![Put(5), Put(6)]], &[2, 1]),
        ([vec![Put(5)], vec![Put(6)]], &[4, 3, 2, 1]),
    ];
    for (around, lasting) in cases {
        let listed = listed_amid(around.clone()).await;
        assert!(listed.ends_with(lasting), "{listed:?} amid {around:?}");
        assert!(listed.is_sorted_by(|newer, older| newer > older), "{listed:?} amid {around:?}");
    }
}
