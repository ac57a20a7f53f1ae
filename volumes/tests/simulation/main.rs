//! The engine on a disk that drops, tears and reorders writes, forgets renames, flips bits, fills
//! up and fails syncs. `HAYLOFT_SEEDS=FIRST..END` picks other seeds than the usual.

#[path = "../support/mod.rs"]
mod support;

mod disk;
mod model;
mod rot;
mod run;
mod salvage;
mod stripes;

use std::panic::{AssertUnwindSafe, catch_unwind};

use run::{Tally, run};

const QUICK_SEEDS: std::ops::Range<u64> = 0..12;
const SEEDS_TO_CATCH_MAX: u64 = 300;

fn seeds() -> std::ops::Range<u64> {
    std::env::var("HAYLOFT_SEEDS").map_or(QUICK_SEEDS, |text| {
        let (first, end) = text.split_once("..").expect("HAYLOFT_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

#[test]
fn no_crash_in_a_stripes_life_costs_it_a_loss() {
    let mut crashes = 0;
    for seed in seeds() {
        let outcome = catch_unwind(|| stripes::run(seed));
        crashes +=
            outcome.unwrap_or_else(|_| panic!("replay it with HAYLOFT_SEEDS={seed}..{}", seed + 1));
    }
    println!("{crashes} crashes");
}

#[test]
fn a_bad_block_beside_a_lost_member_costs_only_the_photos_at_its_offset() {
    for seed in seeds() {
        let outcome = catch_unwind(|| salvage::run(seed));
        assert!(outcome.is_ok(), "replay it with HAYLOFT_SEEDS={seed}..{}", seed + 1);
    }
}

#[test]
fn no_crash_loses_revives_or_splits_a_write() {
    let mut tally = Tally::default();
    for seed in seeds() {
        let outcome = catch_unwind(AssertUnwindSafe(|| run(seed, None, &mut tally)));
        assert!(outcome.is_ok(), "replay it with HAYLOFT_SEEDS={seed}..{}", seed + 1);
    }
    println!("{} crashes and {} spoiled blocks", tally.crashes, tally.flips);
}

#[test]
fn leaving_out_any_one_sync_is_caught() {
    let mut tally = Tally::default();
    for seed in QUICK_SEEDS {
        run(seed, None, &mut tally);
    }
    for &site in &tally.syncs {
        let fails =
            |&seed: &u64| catch_unwind(|| run(seed, Some(site), &mut Tally::default())).is_err();
        let seed = (0..SEEDS_TO_CATCH_MAX).find(fails);
        let seed =
            seed.unwrap_or_else(|| panic!("nothing shows that the sync at {site} is needed"));
        println!("without the sync at {site}: caught by seed {seed}");
    }
    assert_eq!(tally.syncs.len(), 12, "the seeds must reach every sync that a volume makes");
}
