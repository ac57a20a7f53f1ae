//! The worker processes that are at rest, and one exchange with one of them.

use std::process::Stdio;
use std::sync::Once;
use std::time::Duration;

use hayloft_common::model::fault::Fault;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::job::{Answer, Greeting, Job, OUTPUT_BYTES_MAX, cannot_render, framed};
use super::worker;

/// A worker has a limit on its CPU time too. This is for one that waits, or gets no turn.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// This very binary as a worker, even if an upgrade has replaced its file. It is given no secret.
pub fn worker_command() -> io::Result<Command> {
    let binary =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(binary);
    command.arg0("hayloft").arg(worker::ARGUMENT).env_clear().current_dir("/").kill_on_drop(true);
    // Ctrl-C goes to a whole group, and the server is to finish its requests first.
    command.process_group(0);
    // What the allocator reserves ahead counts against the limit, and an idle worker should hold nothing.
    command.envs([("MIMALLOC_ARENA_RESERVE", "0"), ("MIMALLOC_PURGE_DELAY", "0")]);
    Ok(command)
}

struct Worker {
    child: Child,
    input: ChildStdin,
    output: ChildStdout,
}

impl Worker {
    async fn start() -> io::Result<Self> {
        static WARNING: Once = Once::new();
        let mut child = worker_command()?
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let (input, output) =
            child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        let mut worker = Self { child, input, output };
        let Greeting { lacking } = worker.receive().await?;
        if !lacking.is_empty() {
            WARNING.call_once(|| {
                tracing::warn!(
                    "this kernel has no {}, so the programs that decode photos are less confined",
                    lacking.join(" and no ")
                )
            });
        }
        Ok(worker)
    }

    async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let bytes = Some(self.output.read_u32_le().await?)
            .filter(|&bytes| u64::from(bytes) <= OUTPUT_BYTES_MAX);
        let mut message = vec![0; bytes.ok_or(io::ErrorKind::FileTooLarge)? as usize];
        self.output.read_exact(&mut message).await?;
        postcard::from_bytes(&message).map_err(io::Error::other)
    }

    async fn ask(&mut self, job: &Job, file: &[u8]) -> io::Result<Answer> {
        self.input.write_all(&framed(job)).await?;
        self.input.write_all(file).await?;
        self.receive().await
    }
}

/// Its caller bounds how many are at work. A worker whose exchange is broken off is killed.
#[derive(Default)]
pub struct Pool {
    idle: Mutex<Vec<Worker>>,
}

impl Pool {
    fn take_living(&self) -> Option<Worker> {
        let mut idle = self.idle.lock();
        idle.retain_mut(|worker| matches!(worker.child.try_wait(), Ok(None)));
        idle.pop()
    }

    pub async fn run(&self, job: &Job, file: &[u8]) -> Result<Answer, Fault> {
        let exchange = async {
            let mut worker = match self.take_living() {
                Some(worker) => worker,
                None => Worker::start().await.map_err(|error| {
                    Fault::unavailable(format!("cannot start a process to render it: {error}"))
                })?,
            };
            let answer = worker.ask(job, file).await.map_err(|_| {
                cannot_render(
                    "its decoder crashed, or ran over its limit of memory, time or output",
                )
            })?;
            let is_in_order =
                answer.as_ref().map_or(true, |it| it.renditions.len() == job.targets.len());
            is_in_order
                .then(|| self.idle.lock().push(worker))
                .ok_or_else(|| cannot_render("its decoder has gone wrong"))?;
            Ok(answer)
        };
        tokio::time::timeout(PATIENCE, exchange)
            .await
            .unwrap_or_else(|_| Err(cannot_render("its decoder took too long")))
    }
}
