//! Power cuts under uploads, replacements, deletes and compaction.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{Layout, Ledger, Site, eventually};
use crate::mount::Mount;

const CUTS: usize = 50;
const WRITES_PER_CUT_MAX: usize = 5000;

fn is_stopped(process: u32) -> bool {
    let mut threads = std::fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    threads.all(|thread| {
        std::fs::read_to_string(thread.path().join("stat"))
            .map_or(true, |stat| stat.contains(") T "))
    })
}

fn survives_power_cuts(kind: &str) {
    let mount = Mount::new(kind, 4 << 30);
    let flags = [
        "--volume-size=8MiB",
        "--trash=0",
        "--cache-size=0",
        "--compact-at=10",
        "--sweep-interval=1s",
    ];
    let mut site = Site::new(Layout::Serve, &flags, Some(&mount.path.join("data")));

    let mut mid_compaction = 0;
    let canary = mount.path.join("never-synced");
    site.resume();
    let mut ledgers = [
        Ledger::new(0),
        Ledger::new(1),
        Ledger::for_s3(2, &site.front),
        Ledger::for_s3(3, &site.front),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for cut in 0..CUTS {
        let front = site.front.clone();
        let volumes = site.data.join("volumes");
        let writes = AtomicU64::new(0);
        let has_draft = || {
            let mut files = std::fs::read_dir(&volumes).unwrap().flatten();
            files.any(|file| file.file_name().to_string_lossy().ends_with(".hay.tmp"))
        };
        std::thread::scope(|scope| {
            for ledger in &mut ledgers {
                scope.spawn(|| {
                    for _ in (0..WRITES_PER_CUT_MAX).take_while(|_| ledger.write(&front)) {
                        writes.fetch_add(1, Ordering::SeqCst);
                    }
                });
            }
            let goal = random.u64(20..200);
            eventually("writes are under way", || writes.load(Ordering::SeqCst) >= goal);
            if cut % 2 == 1 {
                let fullest =
                    site.volumes().into_iter().max_by_key(|it| it["bytes"].as_u64()).unwrap();
                site.admin
                    .call("POST", &format!("/admin/volumes/{}/compact", fullest["id"]))
                    .expect(202);
                std::thread::sleep(Duration::from_millis(random.u64(..200)));
            }
            // A running process could still answer a write that races the cut, as no real cut allows.
            site.store().signal(Signal::STOP);
            eventually("it has stopped", || is_stopped(site.store().id()));
            mid_compaction += usize::from(has_draft());
            std::fs::write(&canary, cut.to_string()).unwrap();
            mount.cut_power();
            site.kill();
        });
        mount.remount();
        assert_ne!(
            std::fs::read_to_string(&canary).ok(),
            Some(cut.to_string()),
            "the cut lost nothing"
        );
        site.resume();
        for ledger in ledgers.iter() {
            ledger.check_all(&site.front);
        }
        site.wait_for_health("ok");
    }
    site.stop();
    site.run(&["fsck", site.data.to_str().unwrap()]);
    let acknowledged: u64 = ledgers.iter().map(|ledger| ledger.acknowledged).sum();
    let log = site.store().log();
    let [compactions, torn] =
        ["compacted", "never finished"].map(|words| log.matches(words).count());
    println!(
        "{kind}: {CUTS} cuts, {mid_compaction} of them in a compaction; {acknowledged} writes \
         acknowledged; {compactions} compactions finished; {torn} torn tails"
    );
    assert!(mid_compaction > 0 && compactions > 0);
}

#[test]
fn ext4() {
    survives_power_cuts("ext4");
}

#[test]
fn xfs() {
    survives_power_cuts("xfs");
}
