//! Gives a seed a process of its own, so that nothing of one run is left for the next.

use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::report::Report;
use crate::site::ROOT_KEY;

/// A run that takes longer is caught in a loop, or in a lock that its one thread holds.
const RUN_TIME_MAX: Duration = Duration::from_secs(600);

/// `flags` are passed on.
pub fn run(seed: u64, flags: &[String]) -> Result<Report> {
    let mut child = Command::new(std::env::current_exe()?)
        .args([&seed.to_string(), "--in-this-process"])
        .args(flags)
        .env_clear()
        .envs(ROOT_KEY)
        .stdin(Stdio::null())
        // The roles greet their owner there.
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut pipe = child.stderr.take().context("it has no pipe")?;
    let (sender, receiver) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        let mut output = String::new();
        sender.send(pipe.read_to_string(&mut output).map(|_| output))
    });
    let Ok(output) = receiver.recv_timeout(RUN_TIME_MAX) else {
        child.kill()?;
        child.wait()?;
        bail!("it has not ended within {RUN_TIME_MAX:?}");
    };
    let status = child.wait()?;
    let output = output?;
    serde_json::from_str(&output).with_context(|| format!("it ended with {status}: {output}"))
}
