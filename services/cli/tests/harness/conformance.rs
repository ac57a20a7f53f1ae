//! What every metadata engine must do.

use std::sync::Arc;

use hayloft_directory::metadata::{Batch, Engine, Outcome, open};

fn put(key: &[u8], value: &[u8]) -> Batch {
    Batch::default().put(key.to_vec(), value.to_vec()).clone()
}

async fn scans_in_byte_order(engine: &dyn Engine) {
    let keys: [&[u8]; 6] = [b"s", b"s\0", b"sZ", b"sa", b"s\xff", b"t"];
    for key in keys.iter().rev() {
        assert_eq!(engine.commit(put(key, b"")).await.unwrap(), Outcome::Committed);
    }
    let scan = async |start: &[u8], end: &[u8], limit| {
        let pairs = engine.scan(start.to_vec()..end.to_vec(), limit).await.unwrap();
        pairs.into_iter().map(|(key, _)| key).collect::<Vec<_>>()
    };
    assert_eq!(scan(b"s", b"t", 100).await, keys[..5]);
    assert_eq!(scan(b"s\0", b"t", 2).await, keys[1..3]);
    assert!(scan(b"t", b"s", 100).await.is_empty());
    assert_eq!(engine.get(b"s".to_vec()).await.unwrap(), Some(Vec::new()));
}

async fn a_failed_condition_applies_nothing(engine: &dyn Engine) {
    engine.commit(put(b"held", b"1")).await.unwrap();
    for (key, expected) in [("held", None), ("held", Some("2")), ("absent", Some(""))] {
        let mut batch = put(b"new", b"x");
        batch.delete(b"held".to_vec()).expect(key.into(), expected.map(Into::into));
        assert_eq!(engine.commit(batch).await.unwrap(), Outcome::Conflict);
    }
    assert_eq!(engine.get(b"new".to_vec()).await.unwrap(), None);
    assert_eq!(engine.get(b"held".to_vec()).await.unwrap(), Some(b"1".to_vec()));
}

async fn racing_commits_have_one_winner(engines: [Arc<dyn Engine>; 2]) {
    let mut held = None;
    for round in 0..10u8 {
        let racers = (0..16u8).map(|racer| {
            let mut batch = put(b"raced", &[round, racer]);
            batch.expect(b"raced".to_vec(), held.clone());
            let engine = engines[usize::from(racer % 2)].clone();
            tokio::spawn(async move { (racer, engine.commit(batch).await.unwrap()) })
        });
        let outcomes = futures_util::future::try_join_all(racers).await.unwrap();
        let winners: Vec<_> = outcomes.iter().filter(|(_, it)| *it == Outcome::Committed).collect();
        assert_eq!(winners.len(), 1);
        held = engines[0].get(b"raced".to_vec()).await.unwrap();
        assert_eq!(held, Some(vec![round, winners[0].0]));
    }
}

#[tokio::main]
pub async fn check(url: &str) {
    let engine = open(url).await.unwrap();
    scans_in_byte_order(&*engine).await;
    a_failed_condition_applies_nothing(&*engine).await;
    let rival = if engine.is_shared() { open(url).await.unwrap() } else { engine.clone() };
    racing_commits_have_one_winner([engine.clone(), rival]).await;

    let mut batch = put(b"large", &super::noise(1, 3 << 20));
    batch.put(b"twice".to_vec(), vec![1]).delete(b"twice".to_vec()).delete(b"held".to_vec());
    engine.commit(batch).await.unwrap();
    let everything = || Vec::new()..vec![0xff];
    let before = engine.scan(everything(), usize::MAX).await.unwrap();
    assert_eq!(before.len(), 8);
    engine.close().await;
    assert!(engine.get(b"large".to_vec()).await.is_err());
    assert!(open(url).await.unwrap().scan(everything(), 100).await.unwrap() == before);
}
