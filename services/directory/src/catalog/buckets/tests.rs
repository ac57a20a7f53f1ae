use std::sync::Arc;

use hayloft_common::model::format::Format;
use hayloft_common::model::ids::{Address, BucketId, Cookie, Epoch, NeedleId, Sequence, VolumeId};
use hayloft_common::model::needle::Version;
use hayloft_common::model::s3::{Bucket, ObjectKey, ObjectRow, Usage, VersionId};
use hayloft_common::model::units::Timestamp;
use hayloft_common::protocol::buckets::{Decision, PutObject, Refusal, RemoveObject, Terms};
use hayloft_common::protocol::directory::Row;
use hayloft_common::protocol::lost::Reason;

use super::current::Current;
use super::edit::Edit;
use super::{Progress, decision};
use crate::catalog::{Catalog, Deletion, Owner};
use crate::metadata::{Batch, Engine, Redb, schema};

const VOLUME: VolumeId = VolumeId(1);

pub fn photo(needle: u64) -> ObjectRow {
    let row = Row {
        cookie: Cookie(1),
        address: Address { volume: VOLUME, needle: NeedleId(needle), cookie: Cookie(2) },
        version: Version::default(),
        checksum: Default::default(),
        data_bytes: 10,
        content_type: "image/png".into(),
        sizes: vec!["thumb".into()],
        created: Timestamp(needle),
        expires: None,
        digests: None,
    };
    row.into_object()
}

pub fn key(name: impl ToString) -> ObjectKey {
    ObjectKey::new(name.to_string()).unwrap()
}

/// A catalog whose format has yet to rise.
struct Bench {
    engine: Arc<dyn Engine>,
    catalog: Catalog,
    _folder: tempfile::TempDir,
}

impl Bench {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let engine: Arc<dyn Engine> = Arc::new(Redb::open(folder.path()).await.unwrap());
        Self { catalog: Catalog::new(engine.clone()), engine, _folder: folder }
    }

    async fn raise(&self) {
        let mut batch = Batch::default();
        batch.put(schema::format(), schema::encode(&Format::ONE_CATALOG));
        self.engine.commit(batch).await.unwrap();
    }

    async fn put(&self, name: impl ToString, row: ObjectRow) -> Decision<Option<ObjectRow>> {
        let fence = (&Bucket::photos()).into();
        let request = PutObject::new(fence, key(name), row, Terms::Unconditional);
        decision(self.catalog.buckets.versions.put(request, Timestamp::now()).await).unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_and_a_late_write_never_both_succeed() {
    let bench = Bench::new().await;
    bench.raise().await;
    let catalog = &bench.catalog;
    let first = Version::default();
    let claim = async |needle| catalog.claim(VOLUME, NeedleId(needle), first).await.unwrap();
    let bind =
        async |needle, bound_at| bench.put(needle, ObjectRow { bound_at, ..photo(needle) }).await;

    assert!(claim(1).await);
    assert_eq!(bind(1, first).await, Err(Refusal::Claimed));
    assert_eq!(bind(1, first.next(Epoch(1))).await, Ok(None), "a restore outranks the claim");
    assert!(!claim(1).await);
    assert!(claim(100).await);
    for needle in [1, 100] {
        catalog.drop_claim(VOLUME, NeedleId(needle), first).await.unwrap();
    }
    let owners = catalog.owners(VOLUME, NeedleId(0)).await.unwrap();
    assert!(matches!(owners[..], [(NeedleId(1), Owner::Object(..))]), "only a claim is dropped");
    for needle in 2..40 {
        let (is_claimed, bound) = tokio::join!(claim(needle), bind(needle, first));
        assert_eq!(bound, if is_claimed { Err(Refusal::Claimed) } else { Ok(None) });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_is_repeated_late_does_not_bind_what_has_left_its_key() {
    let bench = Bench::new().await;
    bench.raise().await;
    let catalog = &bench.catalog;
    let remove = async |name| {
        let request = RemoveObject {
            fence: (&Bucket::photos()).into(),
            key: key(name),
            version: VersionId::Null,
            expect: None,
            must_be_alone: None,
            bypasses_governance: false,
            is_purge: false,
        };
        assert!(catalog.buckets.versions.remove(request, Timestamp::now()).await.is_ok());
    };
    let writes = [("removed", 1), ("unbound", 2), ("replaced", 3)];
    for (name, needle) in writes {
        bench.put(name, photo(needle)).await.unwrap();
    }
    bench.put("replaced", photo(6)).await.unwrap();
    for name in ["removed", "replaced"] {
        remove(name).await;
    }
    let owner = catalog.owner(photo(2).address).await.unwrap().unwrap();
    catalog.unbind(&owner, (VOLUME, NeedleId(2)), Version::FINAL).await.unwrap();
    catalog.dequeue(&catalog.queued(VOLUME).await.unwrap()).await.unwrap();

    for (name, needle) in writes {
        assert_eq!(bench.put(name, photo(needle)).await, Err(Refusal::Claimed), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn until_the_format_rises_photos_has_only_the_rows_of_0_2_0() {
    let bench = Bench::new().await;
    let mut row = photo(1);
    row.info.sequence = Sequence::after(None);
    for _repeat in 0..2 {
        assert_eq!(bench.put("a", row.clone()).await, Ok(None));
    }
    let mut tagged = photo(2);
    tagged.info.tags.push(("kind".into(), "cat".into()));
    assert_eq!(bench.put("b", tagged.clone()).await, Err(Refusal::AwaitsUpgrade));

    let stored = bench.engine.scan(vec![0]..vec![u8::MAX], usize::MAX).await.unwrap();
    let values = Vec::from_iter(stored.into_iter().map(|(_, value)| value));
    let owner = Owner::Key(Default::default(), "a".parse().unwrap());
    assert_eq!(values, [schema::encode(&Row::of_object(row).unwrap()), schema::encode(&owner)]);
    bench.raise().await;
    assert_eq!(bench.put("b", tagged).await, Ok(None));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_row_becomes_a_noncurrent_version_and_can_still_be_unbound() {
    let bench = Bench::new().await;
    bench.put("a", photo(1)).await.unwrap();
    bench.raise().await;
    let mut newer = photo(2);
    newer.info.is_versioned = true;
    assert_eq!(bench.put("a", newer).await, Ok(None));
    let versions = &bench.catalog.buckets.versions;
    let null =
        async || versions.find(BucketId::PHOTOS, &key("a"), Some(VersionId::Null)).await.unwrap();
    assert_eq!(null().await.map(|it| (it.row, it.is_latest)), Some((photo(1), false)));

    let owner = bench.catalog.owner(photo(1).address).await.unwrap().unwrap();
    bench.catalog.unbind(&owner, (VOLUME, NeedleId(1)), Version::FINAL).await.unwrap();
    assert!(null().await.is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_old_row_is_counted_once_while_some_are_replaced() {
    const KEYS: u64 = 2500;
    let bench = Bench::new().await;
    futures_util::future::try_join_all((0..KEYS).map(|n| bench.put(n, photo(n + 1))))
        .await
        .unwrap();
    bench.raise().await;
    let buckets = &bench.catalog.buckets;
    let count = async { while buckets.census.advance().await.unwrap() != Progress::Done {} };
    let replace = async {
        for n in (0..KEYS).step_by(25) {
            let larger = ObjectRow { bytes: 11, ..photo(KEYS + n + 1) };
            assert_eq!(bench.put(n, larger).await, Ok(Some(photo(n + 1))));
        }
    };
    tokio::join!(count, replace);
    let expected = Usage { objects: 2500, bytes: 25_100 };
    assert_eq!(buckets.usage.of(BucketId::PHOTOS).await.unwrap(), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuild_prefers_the_last_try_of_a_native_upload_in_either_order() {
    let bench = Bench::new().await;
    bench.raise().await;
    let versions = &bench.catalog.buckets.versions;
    let orders = [([1, 2], false), ([4, 3], false), ([5, 6], true), ([8, 7], true)];
    for (needles, is_versioned) in orders {
        let key = key(needles[0]);
        for needle in needles {
            let mut row = photo(needle);
            row.info.sequence = Sequence(7);
            row.info.is_versioned = is_versioned;
            versions.adopt(BucketId::PHOTOS, &key, row, Reason::Outranked).await.unwrap();
        }
        let kept = versions.find(BucketId::PHOTOS, &key, None).await.unwrap().unwrap();
        assert_eq!((kept.row.address.needle.0, kept.noncurrent), (needles[0].max(needles[1]), 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_needle_that_a_rebuild_has_queued_cannot_be_bound_by_a_late_upload() {
    let bench = Bench::new().await;
    bench.raise().await;
    let versions = &bench.catalog.buckets.versions;
    for (needles, loser, winner) in [([2, 1], 1, 2), ([3, 4], 3, 4)] {
        for needle in needles {
            versions
                .adopt(BucketId::PHOTOS, &key(winner), photo(needle), Reason::Outranked)
                .await
                .unwrap();
        }
        let terms = Terms::IfCurrent(Some(photo(winner).address));
        let late = PutObject::new((&Bucket::photos()).into(), key(winner), photo(loser), terms);
        let outcome = decision(versions.put(late, Timestamp::now()).await).unwrap();
        assert_eq!(outcome, Err(Refusal::Claimed), "or the key would lose both");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_that_would_lose_a_version_fails() {
    let bench = Bench::new().await;
    bench.raise().await;
    bench.put("a", photo(1)).await.unwrap();
    let key = key("a");
    let rows = &bench.catalog.buckets.versions.0;
    let edit = async || Edit::begin(rows, BucketId::PHOTOS, &key).await.unwrap();

    let mut removing_another = edit().await;
    removing_another.remove(&photo(2)).await.unwrap();
    let mut adding_a_null = edit().await;
    adding_a_null.insert(photo(2)).unwrap();
    let mut deleting_the_current = edit().await;
    deleting_the_current.discard(&photo(1), Deletion::purge(Version::default()));
    for wrong in [removing_another, adding_a_null, deleting_the_current] {
        assert!(decision(wrong.commit().await).is_err());
    }

    let mut overtaken = edit().await;
    overtaken.insert(photo(2)).unwrap();
    assert_eq!(bench.put("a", photo(3)).await, Ok(Some(photo(1))));
    assert_eq!(decision(overtaken.commit().await).unwrap(), Ok(false));
}

#[test]
fn every_form_of_a_row_comes_back_whole_and_a_plain_one_is_short() {
    let plain = Current { changes: 3, ..Current::alone(photo(1)) };
    let mut through_s3 = plain.clone();
    through_s3.row.info.digests.etag = "900150983cd24fb0d6963f7d28e17f72".into();
    let mut chunked = plain.clone();
    chunked.row.is_chunked = true;
    let covering = Current { noncurrent: 1, ..plain.clone() };
    for current in [&plain, &through_s3, &chunked, &covering] {
        assert_eq!(&Current::decode(&current.encode()).unwrap(), current);
    }
    assert!(plain.encode().len() < plain.clone().encode_old().unwrap().len() + 16);
}
