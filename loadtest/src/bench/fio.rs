//! What the disk itself can do.

use std::path::Path;

use anyhow::{Context, Result};

use super::race::Round;
use super::server::{Core, output_of, pinned};

/// Counts operations of `unit_bytes`, whatever size fio's own are.
pub fn run(file: &Path, options: &str, unit_bytes: usize, seconds: u32) -> Result<Round> {
    let mut fio = pinned(Core::Server, "fio");
    fio.args(["--name=disk", "--output-format=json", &format!("--runtime={seconds}")])
        .args(options.split(' '));
    let report: serde_json::Value =
        serde_json::from_str(&output_of(fio.arg("--filename").arg(file))?)?;
    let figure = |path: &str| {
        report
            .pointer(&format!("/jobs/0/{path}"))
            .and_then(|it| it.as_f64())
            .context("fio's report is malformed")
    };
    let per_second = (figure("read/bw_bytes")? + figure("write/bw_bytes")?) / unit_bytes as f64;
    Ok(Round {
        per_second,
        cpu_microseconds_each: (figure("usr_cpu")? + figure("sys_cpu")?) * 1e4 / per_second,
    })
}
