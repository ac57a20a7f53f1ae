//! One child process, which dies with its handle.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use super::{Api, ROOT_KEY, eventually, s3_address};

pub const SECRET: &str = "a-secret-for-tests-only";

/// A loopback address that nothing else takes, even while its process is being restarted.
pub fn fresh_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    let of_this_program = Ipv4Addr::from_bits(0x7f40_0000 | std::process::id());
    let host = if cfg!(target_os = "linux") { of_this_program } else { Ipv4Addr::LOCALHOST };
    (host, NEXT_PORT.fetch_add(1, Ordering::SeqCst)).into()
}

/// The binary, with none of the caller's settings.
pub fn hayloft() -> Command {
    launched_by(&[])
}

fn launched_by(launcher: &[String]) -> Command {
    let mut words = launcher.iter().map(String::as_str).chain([env!("CARGO_BIN_EXE_hayloft")]);
    let mut command = Command::new(words.next().unwrap());
    command
        .args(words)
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .stdin(Stdio::null());
    command
}

pub struct Process {
    pub arguments: Vec<String>,
    /// A program that runs the binary in its own place, and that program's arguments.
    pub launcher: Vec<String>,
    pub address: SocketAddr,
    log: PathBuf,
    child: Option<Child>,
}

impl Process {
    /// Picks its `--listen`, and does not start it.
    pub fn new(logs: &Path, arguments: &[&str]) -> Self {
        let address = fresh_address();
        let log = logs.join(format!("{}-{}.log", arguments[0], address.port()));
        let arguments = arguments.iter().map(|argument| argument.to_string()).collect();
        Self { arguments, launcher: Vec::new(), address, log, child: None }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn spawn(&mut self) {
        assert!(self.child.is_none());
        let log = File::options().append(true).create(true).open(&self.log).unwrap();
        let mut command = launched_by(&self.launcher);
        command
            .args(&self.arguments)
            .args(["--listen", &self.address.to_string()])
            .env("HAYLOFT_SECRET", SECRET);
        if ["serve", "cache"].contains(&&*self.arguments[0]) {
            command
                .env("HAYLOFT_S3_LISTEN", s3_address(self.address).to_string())
                .env("HAYLOFT_S3_ACCESS_KEY", ROOT_KEY[0])
                .env("HAYLOFT_S3_SECRET_KEY", ROOT_KEY[1]);
        }
        self.child = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub fn wait_until_ready(&mut self) {
        let api = Api::new(&self.url());
        eventually("a process is ready", || {
            let exit = self.child.as_mut().unwrap().try_wait().unwrap();
            assert_eq!(exit, None, "{:?} has exited", self.arguments);
            api.try_send(api.request("GET", "/readyz")).is_ok_and(|reply| reply.status == 200)
        });
    }

    pub fn start(&mut self) {
        self.spawn();
        self.wait_until_ready();
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("a process exits", || {
            self.child.as_mut().unwrap().try_wait().unwrap().is_some()
        });
        self.child.take().unwrap().wait().unwrap()
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {} {:?}\n{}",
                self.address,
                self.arguments,
                lines[lines.len().saturating_sub(40)..].join("\n")
            );
        } else {
            assert!(
                !log.contains("panicked") && !log.contains(SECRET) && !log.contains(ROOT_KEY[1]),
                "{log}"
            );
        }
    }
}
