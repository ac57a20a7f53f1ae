//! The benchmarks still run. What they measure is not judged here.

use std::path::Path;
use std::process::Command;

fn loadtest(arguments: &[&str]) -> String {
    let program = Path::new(env!("CARGO_BIN_EXE_hayloft")).with_file_name("hayloft-loadtest");
    let output =
        Command::new(program).args(arguments).output().expect("`cargo build` has been run");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_benchmarks_report_every_figure() {
    let compared = loadtest(&["compare", "--rounds=1", "--seconds=1", "--scale=1"]);
    assert_eq!(compared.matches("× the best nginx").count(), 8, "{compared}");
    assert_eq!(loadtest(&["index", "--needles=5000"]).matches("bytes a needle").count(), 3);
}
