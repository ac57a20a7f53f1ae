//! The seeds and the scenarios that every change must pass.

use std::process::Command;

/// Gives what it has printed.
fn simulate(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hayloft-simulation"));
    let output = command.args(arguments).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    printed
}

#[test]
fn fixed_seeds_pass() {
    assert!(simulate(&["1..14"]).contains("0 of 14 seeds fail"));
}

#[test]
fn a_seed_gives_the_same_trace_each_time() {
    assert!(simulate(&["15..16", "--twice"]).contains("0 of 2 seeds fail"));
}

macro_rules! scenarios {
    ($($module:ident::$name:ident,)*) => {$(
        #[test]
        fn $name() {
            let printed = simulate(&["1..2", "--jobs=1", "--scenario", stringify!($name)]);
            assert!(printed.contains("0 of 2 seeds fail"));
        }
    )*};
}

include!("../src/scenarios/list.rs");
