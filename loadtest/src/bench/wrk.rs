//! One round of load from wrk.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::server::{Core, Server, pinned};

/// A request's text is made once, so that the client's core is not spent on it.
const SCRIPT: &str = r#"
local requests = {}
function init(arguments)
  for path in io.lines(arguments[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request() return requests[math.random(#requests)] end
function done(summary)
  local errors = summary.errors
  print("totals", summary.requests, summary.duration, errors.status + errors.connect + errors.read + errors.write)
end
"#;

pub struct Load {
    script: PathBuf,
    paths: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Round {
    pub requests_per_second: f64,
    pub cpu_microseconds_per_request: f64,
}

impl Load {
    /// Uniform random reads of `paths`.
    pub fn reads(folder: &Path, name: &str, paths: &[String]) -> Result<Self> {
        let load =
            Self { script: folder.join("reads.lua"), paths: folder.join(format!("{name}.paths")) };
        std::fs::write(&load.script, SCRIPT)?;
        std::fs::write(&load.paths, paths.join("\n"))?;
        Ok(load)
    }

    pub fn run(&self, server: &Server, seconds: u32) -> Result<Round> {
        let cpu_before = server.cpu_time()?;
        let mut wrk = pinned(Core::Client, "wrk");
        wrk.args(["-t1", "-c32", &format!("-d{seconds}s"), "-s"]).arg(&self.script);
        let output = wrk.args([&server.url(), "--"]).arg(&self.paths).output()?;
        let cpu_time = server.cpu_time()? - cpu_before;
        let text = String::from_utf8_lossy(&output.stdout);
        let totals = text.lines().find_map(|line| line.strip_prefix("totals"));
        let totals = totals
            .with_context(|| format!("wrk failed: {}", String::from_utf8_lossy(&output.stderr)))?;
        let totals: Vec<f64> =
            totals.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [requests, microseconds, errors] =
            totals.try_into().ok().context("wrk's totals are malformed")?;
        ensure!(errors == 0.0 && requests > 0.0, "{errors} of {requests} requests failed");
        Ok(Round {
            requests_per_second: requests / microseconds * 1e6,
            cpu_microseconds_per_request: cpu_time.as_micros() as f64 / requests,
        })
    }
}
