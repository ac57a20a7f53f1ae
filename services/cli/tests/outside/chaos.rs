//! A whole cluster under load, with faults from a seed. `HAYLOFT_CHAOS=SEED:SECONDS` picks
//! another run than the usual.
//!
//! Faults come in pairs, of which at most one destroys data, and the cluster must be whole again
//! before the next pair that does: that is what three replicas, and stripes of 2+1, claim to survive. A
//! disaster goes beyond that, and so comes alone and is followed by the operator's command.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use crate::harness::{
    Api, Cluster, Disasters, FakeClock, Ledger, Postgres, Shape, copy_folder, eventually, flip,
    under_load, volume_of,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Wipe,
    Corrupt,
    KillStore,
    FreezeStore,
    CutOffStore,
    CutStoreOneWay,
    KillDirectory,
    FreezeDirectory,
    CutOffDirectory,
    KillCache,
    CutOffCache,
    RestartDatabase,
    RollBackStore,
    JumpClocks,
    RollBackDatabase,
    EmptyDatabase,
    LoseVolume,
}

use Fault::*;

const FAULTS: [Fault; 17] = [
    Wipe,
    KillStore,
    Corrupt,
    FreezeStore,
    RestartDatabase,
    CutOffStore,
    KillDirectory,
    CutStoreOneWay,
    FreezeDirectory,
    KillCache,
    CutOffDirectory,
    CutOffCache,
    RollBackStore,
    JumpClocks,
    RollBackDatabase,
    LoseVolume,
    EmptyDatabase,
];

/// Longer than it takes the Stores to hear that the database has changed.
const SNAPSHOT_AGE: Duration = Duration::from_secs(4);

/// A change shows in every Cache within this.
const CACHES_CATCH_UP: Duration = Duration::from_secs(5);
const NOT_YET: Duration = Duration::from_secs(3600);

struct Surroundings {
    database: Postgres,
    clock: FakeClock,
    disasters: Arc<Mutex<Disasters>>,
}

impl Fault {
    fn destroys(self) -> bool {
        matches!(self, Wipe | Corrupt | RollBackStore) || self.comes_alone()
    }

    fn comes_alone(self) -> bool {
        matches!(self, JumpClocks | RollBackDatabase | EmptyDatabase | LoseVolume)
    }

    fn strike(self, cluster: &mut Cluster, around: &Surroundings, random: &mut Rng) {
        let database = &around.database;
        let store = &mut cluster.stores[random.usize(..4)];
        let directory = &mut cluster.directories[random.usize(..2)];
        let cache = &mut cluster.caches[random.usize(..2)];
        match self {
            Wipe => {
                store.process.kill();
                let part =
                    if random.bool() { store.data.clone() } else { store.data.join("volumes") };
                fs::remove_dir_all(part).unwrap();
            }
            Corrupt => {
                store.process.kill();
                let files =
                    fs::read_dir(store.data.join("volumes")).unwrap().map(|it| it.unwrap().path());
                for file in random.choose_multiple(BTreeSet::from_iter(files), 6) {
                    let length = file.metadata().unwrap().len();
                    for _ in 0..length.min(4) {
                        flip(&file, random.u64(..length));
                    }
                }
                store.process.spawn();
            }
            KillStore => store.process.kill(),
            FreezeStore if store.process.is_running() => store.process.signal(Signal::STOP),
            FreezeDirectory if directory.process.is_running() => {
                directory.process.signal(Signal::STOP)
            }
            FreezeStore | FreezeDirectory => {}
            CutOffStore => store.set_cut_off(true),
            CutStoreOneWay if random.bool() => {
                for relay in store.inbound.iter() {
                    relay.set_cut(true);
                }
            }
            CutStoreOneWay => {
                for relay in store.outbound.iter() {
                    relay.set_cut(true);
                }
            }
            KillDirectory => directory.process.kill(),
            CutOffDirectory => directory.set_cut_off(true),
            KillCache => cache.process.kill(),
            CutOffCache => cache.set_cut_off(true),
            RestartDatabase => {
                database.kill();
                database.resume();
            }
            RollBackStore => {
                let snapshot = store.data.with_extension("snapshot");
                store.process.kill();
                copy_folder(&store.data, &snapshot);
                store.process.start();
                std::thread::sleep(SNAPSHOT_AGE);
                store.process.kill();
                copy_folder(&snapshot, &store.data);
                store.process.spawn();
            }
            JumpClocks => jump_clocks(cluster, &around.clock),
            RollBackDatabase | EmptyDatabase => {
                replace_database(cluster, around, self == RollBackDatabase)
            }
            LoseVolume => lose_volume(cluster, around),
        }
    }
}

fn jump_clocks(cluster: &Cluster, clock: &FakeClock) {
    let front = cluster.front();
    let address =
        front.send("POST", "/blobs?ttl=30d", &[], b"a month").expect(201).field("address");
    clock.shift("+400d");
    eventually("it says so", || cluster.problems().contains("has jumped"));
    std::thread::sleep(Duration::from_secs(3));
    clock.shift("+0");
    eventually("the photo has outlasted the jump", || front.get(&address).status == 200);
}

fn replace_database(cluster: &mut Cluster, around: &Surroundings, is_from_copy: bool) {
    let database = &around.database;
    database.sql(&format!(
        "CREATE TABLE earlier AS SELECT * FROM hayloft_metadata WHERE {is_from_copy}"
    ));
    std::thread::sleep(SNAPSHOT_AGE);
    for directory in cluster.directories.iter_mut() {
        directory.process.kill();
    }
    let mut disasters = around.disasters.lock().unwrap();
    disasters.forgotten_deletions.extend(queued_deletions(database));
    disasters.rebuilt_by = Some(Instant::now() + NOT_YET);
    drop(disasters);
    database.sql("DELETE FROM hayloft_metadata; INSERT INTO hayloft_metadata SELECT * FROM earlier; DROP TABLE earlier");
    let loads = |cluster: &Cluster| -> usize {
        let logs = cluster.directories.iter().map(|it| it.process.log());
        logs.map(|log| log.matches("has a later log").count()).sum()
    };
    let loads_before = loads(cluster);
    for directory in cluster.directories.iter_mut() {
        directory.process.start();
    }
    eventually("it loads the Stores' log", || loads(cluster) > loads_before);
    cluster.front().wait_for_a_trusted_catalog();
    around.disasters.lock().unwrap().rebuilt_by = Some(Instant::now() + CACHES_CATCH_UP);
}

/// Their keys are a `q`, a volume in 4 bytes and a needle in 8.
fn queued_deletions(database: &Postgres) -> Vec<(u64, u64)> {
    let keys = database
        .sql("SELECT encode(key, 'hex') FROM hayloft_metadata WHERE get_byte(key, 0) = ascii('q')");
    let number = |hex| u64::from_str_radix(hex, 16).unwrap();
    keys.lines().map(|key| (number(&key[2..10]), number(&key[10..]))).collect()
}

fn lose_volume(cluster: &mut Cluster, around: &Surroundings) {
    let volume = volume_of(&cluster.front().upload(b"soon lost"));
    let lose_by = |time| around.disasters.lock().unwrap().lost_volumes.insert(volume, time);
    lose_by(Instant::now() + NOT_YET);
    for store in cluster.stores.iter_mut() {
        store.process.kill();
    }
    for store in cluster.stores.iter() {
        _ = fs::remove_file(store.file(volume));
    }
    lose_by(Instant::now());
    cluster.resume();
    eventually("it is written off", || {
        cluster.admin().call("POST", &format!("/admin/volumes/{volume}/write-off")).status == 204
    });
}

fn relent(cluster: &mut Cluster) {
    for member in cluster.members().filter(|member| member.process.is_running()) {
        member.process.signal(Signal::CONT);
    }
    for member in cluster.members() {
        member.set_cut_off(false);
    }
    cluster.resume();
}

/// Rot that no one has found yet would add up with the next.
fn make_whole(cluster: &Cluster) {
    let admin = cluster.admin();
    cluster.wait_for_health("ok");
    for volume in cluster.volumes() {
        admin.call("POST", &format!("/admin/volumes/{}/scrub", volume["id"]));
    }
    let mut quiet_looks = 0;
    eventually("the scrubs have ended", || {
        let is_busy = admin.json("/admin/status")["jobs"].to_string().contains("scrubbing");
        quiet_looks = if is_busy { 0 } else { quiet_looks + 1 };
        quiet_looks == 3
    });
    cluster.wait_for_health("ok");
    cluster.wait_until_files_are_in_place(3);
}

#[test]
fn nothing_is_lost_revived_or_issued_twice() {
    let run = std::env::var("HAYLOFT_CHAOS").unwrap_or("1:60".into());
    let (seed, seconds) = run.split_once(':').expect("HAYLOFT_CHAOS is SEED:SECONDS");
    let mut random = Rng::with_seed(seed.parse().unwrap());
    let length = Duration::from_secs(seconds.parse().unwrap());
    println!("HAYLOFT_CHAOS={run}");

    let around = Surroundings {
        database: Postgres::start(),
        clock: FakeClock::new(),
        disasters: Arc::default(),
    };
    let mut cluster = Cluster::start(Shape {
        stores: 4,
        caches: 2,
        database: &[around.database.address],
        launcher: &around.clock.launcher(),
        directory_flags: &[
            "--volume-size=2MiB",
            "--erasure=2+1",
            "--warm-after=0s",
            "--erase-within=20s",
            "--trash=0",
            "--repair-after=6s",
            "--sweep-interval=10s",
        ],
        store_flags: &["--compare-interval=20s", "--compact-at=20"],
        cache_flags: &["--cache-size=2MiB"],
    });
    let fronts: Vec<Api> = cluster.caches.iter().map(|cache| cache.api()).collect();
    let mut ledgers = [
        Ledger::new(0),
        Ledger::new(1),
        Ledger::for_s3(2, &fronts[0]),
        Ledger::for_s3(3, &fronts[1]),
    ];
    let mut struck = BTreeMap::<Fault, u32>::new();
    for ledger in ledgers.iter_mut() {
        ledger.disasters = around.disasters.clone();
    }
    under_load(&mut ledgers, &fronts, || {
        let began = Instant::now();
        std::thread::sleep(Duration::from_secs(2));
        // Every fault strikes once, however short the run.
        for &first in
            FAULTS.iter().chain(FAULTS.iter().cycle().take_while(|_| began.elapsed() < length))
        {
            let second = random
                .choice(FAULTS.into_iter().filter(|it| !it.destroys()).collect::<Vec<_>>())
                .unwrap();
            println!("{:4}s {first:?}, {second:?}", began.elapsed().as_secs());
            if first.destroys() {
                make_whole(&cluster);
            }
            for fault in [first].into_iter().chain((!first.comes_alone()).then_some(second)) {
                fault.strike(&mut cluster, &around, &mut random);
                *struck.entry(fault).or_default() += 1;
                std::thread::sleep(Duration::from_millis(random.u64(200..4000)));
            }
            relent(&mut cluster);
        }
    });

    make_whole(&cluster);
    cluster.wait_until_replicas_are_equal();
    std::thread::sleep(CACHES_CATCH_UP);
    for ledger in &ledgers {
        for front in fronts.iter() {
            ledger.check_all(front);
        }
    }
    let issued: Vec<&String> = ledgers.iter().flat_map(|ledger| &ledger.issued).collect();
    assert_eq!(BTreeSet::from_iter(&issued).len(), issued.len(), "an id was issued twice");
    let [acknowledged, failed] = [|it: &Ledger| it.acknowledged, |it: &Ledger| it.failed]
        .map(|count| ledgers.iter().map(count).sum::<u64>());
    let logged = |text: &str| {
        cluster.stores.iter().map(|it| it.process.log().matches(text).count()).sum::<usize>()
    };
    let [compactions, encodings] = ["compacted", "finished encoding"].map(logged);
    println!(
        "{struck:?}\n{acknowledged} writes acknowledged, {failed} requests failed, {compactions} compactions, {encodings} encodings"
    );
    assert!(acknowledged > 100 && encodings > 0);
}
