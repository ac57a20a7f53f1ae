//! A server under test, which dies with its handle.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// The server has one core, and its client another.
#[derive(Clone, Copy)]
pub enum Core {
    Server = 0,
    Client = 1,
}

pub fn pinned(core: Core, program: impl AsRef<OsStr>) -> Command {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut command = Command::new("taskset");
    command.arg("-c").arg((core as usize % cores).to_string()).arg(program).stdin(Stdio::null());
    command
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    anyhow::ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

pub struct Server {
    pub address: SocketAddr,
    child: Child,
}

impl Server {
    /// Returns once `probe` answers 200.
    pub async fn start(command: &mut Command, address: SocketAddr, probe: &str) -> Result<Self> {
        let child = command
            .stdout(Stdio::null())
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        let mut server = Self { address, child };
        let began = Instant::now();
        while !server.answers(probe).unwrap_or(false) {
            if server.child.try_wait()?.is_some() || began.elapsed() > START_TIMEOUT {
                bail!("{:?} did not start", command.get_args().nth(2).unwrap_or_default());
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(server)
    }

    fn answers(&self, path: &str) -> std::io::Result<bool> {
        let mut stream = TcpStream::connect(self.address)?;
        let mut start = [0; 12];
        stream.set_read_timeout(Some(START_TIMEOUT))?;
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n")?;
        stream.read_exact(&mut start)?;
        Ok(start.ends_with(b" 200"))
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn children(&self) -> Result<Vec<u32>> {
        let mut lists = String::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.id()))? {
            // The thread may have ended.
            lists += &std::fs::read_to_string(thread?.path().join("children")).unwrap_or_default();
        }
        Ok(lists.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
    }

    /// In user space and in the kernel, over all its threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: u64 =
            after_name.skip(11).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
        Ok(Duration::from_millis(10 * ticks))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // It may have exited already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A line of `/proc/PID/status`, such as `VmRSS`, in bytes.
pub fn memory_bytes(process: u32, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(1024.0 * kib.with_context(|| format!("the kernel reports no {field}"))?.parse::<f64>()?)
}
