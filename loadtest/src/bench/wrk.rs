//! One round of load from wrk.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::hayloft::SECRET;
use super::race::Round;
use super::server::{Core, Server, output_of, pinned};

/// A read's text is made once, so that the client's core is not spent on it.
const READS: &str = r#"
local requests, turn = {}, 0
function init(arguments)
  for path in io.lines(arguments[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request()
  turn = turn % #requests + 1
  return requests[IN_ORDER and turn or math.random(#requests)]
end
"#;
const WRITES: &str = r#"
local head, body, count = nil, nil, 0
function init(arguments)
  math.randomseed(tonumber(arguments[2]))
  body = io.open(arguments[1]):read("*a")
  head = REQUEST .. " HTTP/1.1\r\nHost: bench\r\nAuthorization: Bearer " .. SECRET
    .. "\r\nContent-Type: image/jpeg\r\nContent-Length: " .. #body .. "\r\n\r\n"
end
function request()
  count = count + 1
  local name = string.format("%x%08x", math.random(2^31), count)
  return head:gsub("FOLDER", count % 256):gsub("NAME", name) .. body
end
"#;
const TOTALS: &str = r#"
function done(summary)
  local errors = summary.errors
  print("totals", summary.requests, summary.duration,
    errors.status + errors.connect + errors.read + errors.write)
end
"#;

pub struct Load {
    script: PathBuf,
    input: PathBuf,
    connections: u32,
}

impl Load {
    fn new(folder: &Path, script: String, input: &[u8], connections: u32) -> Result<Self> {
        let stem = folder.join(format!("load-{}", fastrand::u64(..)));
        let load = Self { script: stem.with_extension("lua"), input: stem, connections };
        std::fs::write(&load.script, script + TOTALS)?;
        std::fs::write(&load.input, input)?;
        Ok(load)
    }

    /// Uniform random reads of `paths`.
    pub fn reads(folder: &Path, paths: &[String]) -> Result<Self> {
        Self::new(folder, READS.to_owned(), paths.join("\n").as_bytes(), 32)
    }

    pub fn reads_in_order(folder: &Path, paths: &[String]) -> Result<Self> {
        Self::new(folder, format!("IN_ORDER = true{READS}"), paths.join("\n").as_bytes(), 32)
    }

    /// `request` is a method and a path, in which `FOLDER` and `NAME` differ each time.
    pub fn writes(folder: &Path, request: &str, bytes: usize) -> Result<Self> {
        Self::new(
            folder,
            format!("REQUEST, SECRET = {request:?}, {SECRET:?}{WRITES}"),
            &super::object(0, bytes),
            64,
        )
    }

    /// Aims at the first of `servers`, and counts the CPU time of all.
    pub fn run(&self, servers: &[&Server], seconds: u32) -> Result<Round> {
        // One stall of the disk can outlast a short round.
        let mut rounds = [1, 4, 16].into_iter().map(|times| self.round(servers, seconds * times));
        rounds.find_map(Result::transpose).context("no request was answered")?
    }

    fn round(&self, servers: &[&Server], seconds: u32) -> Result<Option<Round>> {
        let cpu_time =
            || servers.iter().map(|server| server.cpu_time()).sum::<Result<std::time::Duration>>();
        let cpu_before = cpu_time()?;
        let mut wrk = pinned(Core::Client, "wrk");
        wrk.args([
            "-t1",
            "--timeout=30s",
            &format!("-c{}", self.connections),
            &format!("-d{seconds}s"),
            "-s",
        ]);
        wrk.arg(&self.script)
            .args([&servers[0].url(), "--"])
            .arg(&self.input)
            .arg(fastrand::u32(..).to_string());
        let text = output_of(&mut wrk)?;
        let totals = text
            .lines()
            .find_map(|line| line.strip_prefix("totals"))
            .context("wrk gave no totals")?;
        let totals: Vec<f64> =
            totals.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let [requests, microseconds, errors] =
            totals.try_into().ok().context("wrk's totals are malformed")?;
        ensure!(errors == 0.0, "{errors} of {requests} requests failed");
        let cpu_microseconds_each = (cpu_time()? - cpu_before).as_micros() as f64 / requests;
        let per_second = requests / microseconds * 1e6;
        Ok((requests > 0.0).then_some(Round { per_second, cpu_microseconds_each }))
    }
}
