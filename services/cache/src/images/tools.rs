//! libvips and ffmpeg, where the machine has them. Each run is confined as a worker is, and is given
//! its file as standard input.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Stdio;

use bytes::Bytes;
use hayloft_common::model::fault::Fault;
use hayloft_common::runtime::jobs::blocking;
use tokio::io::AsyncReadExt;

use super::job::{OUTPUT_BYTES_MAX, cannot_render};
use super::pool::{PATIENCE, worker_command};

const COMPLAINT_BYTES_MAX: u64 = 2048;

#[derive(Clone, Copy)]
struct Tool {
    program: &'static str,
    package: &'static str,
}

const VIPS: Tool = Tool { program: "vips", package: "libvips-tools" };
const VIPS_HEADER: Tool = Tool { program: "vipsheader", ..VIPS };
const FFMPEG: Tool = Tool { program: "ffmpeg", package: "ffmpeg" };

/// A file, or the parts of it that are at hand.
#[derive(Clone)]
pub struct Input {
    pub parts: Vec<(u64, Bytes)>,
    /// What it is, for errors.
    pub what: &'static str,
}

impl Input {
    /// It has no name, and is never on a disk. Blocks.
    fn open(&self) -> io::Result<File> {
        #[cfg(target_os = "linux")]
        let file = File::from(rustix::fs::memfd_create("photo", rustix::fs::MemfdFlags::CLOEXEC)?);
        #[cfg(not(target_os = "linux"))]
        let file: File = Err(io::ErrorKind::Unsupported)?;
        self.parts.iter().try_for_each(|(offset, bytes)| file.write_all_at(bytes, *offset))?;
        Ok(file)
    }
}

/// Blocks.
fn find(program: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin".into());
    std::env::split_paths(&folders)
        .filter(|folder| folder.is_absolute())
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

impl Tool {
    async fn run(self, input: &Input, arguments: &[&str]) -> Result<Bytes, Fault> {
        let Self { program, package } = self;
        let what = input.what;
        let input = input.clone();
        let found = blocking(move || find(program).map(|path| (path, input.open()))).await?;
        let (path, file) = found.ok_or_else(|| {
            cannot_render(format!(
                "{what} needs the program {program}, which the package {package} has"
            ))
        })?;
        let start = || {
            let mut command = worker_command()?;
            command.arg(path).args(arguments).envs([
                ("VIPS_CONCURRENCY", "1"),
                ("VIPS_DISC_THRESHOLD", "4g"),
                ("VIPS_WARNING", "0"),
            ]);
            command.stdin(file?).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()
        };
        let mut child = start()
            .map_err(|error| Fault::unavailable(format!("cannot start {program}: {error}")))?;
        let mut output = Vec::new();
        let mut complaint = Vec::new();
        let finish = async {
            let (stdout, mut stderr) =
                child.stdout.take().zip(child.stderr.take()).ok_or(io::ErrorKind::BrokenPipe)?;
            let read_output =
                async { stdout.take(OUTPUT_BYTES_MAX).read_to_end(&mut output).await };
            let read_complaint = async {
                (&mut stderr).take(COMPLAINT_BYTES_MAX).read_to_end(&mut complaint).await?;
                tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await
            };
            tokio::try_join!(read_output, read_complaint)?;
            child.wait().await
        };
        match tokio::time::timeout(PATIENCE, finish).await {
            Ok(Ok(status))
                if status.success() && (1..OUTPUT_BYTES_MAX).contains(&(output.len() as u64)) =>
            {
                Ok(output.into())
            }
            Ok(Ok(status)) if status.code().is_some() => Err(cannot_render(format!(
                "{program} cannot read {what} ({})",
                String::from_utf8_lossy(&complaint).trim()
            ))),
            _ => Err(cannot_render(format!(
                "{program} crashed on {what}, or ran over its limit of memory, time or output"
            ))),
        }
    }
}

/// A PNG that is upright, and no longer than `edge` either way. It keeps any RGB profile, since libvips
/// shifts the colours of a picture that has none when it is told to convert.
pub async fn shrink(input: &Input, edge: u32) -> Result<Bytes, Fault> {
    let edge = edge.to_string();
    let output = ".png[compression=0]";
    VIPS.run(input, &["thumbnail_source", "[descriptor=0]", output, &edge, "--size=down"]).await
}

/// Its width and height, in either order.
pub async fn measure(input: &Input) -> Result<[u32; 2], Fault> {
    let text = VIPS_HEADER.run(input, &["/dev/stdin"]).await?;
    let parse = |word: &str| {
        word.split_once('x')
            .and_then(|(width, height)| Some([width.parse().ok()?, height.parse().ok()?]))
    };
    String::from_utf8_lossy(&text)
        .split_whitespace()
        .find_map(parse)
        .ok_or_else(|| cannot_render("libvips gives no size for it"))
}

pub async fn to_avif(png: Bytes) -> Result<Bytes, Fault> {
    let input = Input { parts: vec![(0, png)], what: "a size in AVIF" };
    VIPS.run(&input, &["copy", "/dev/stdin", ".avif[Q=55,effort=1,compression=av1,strip]"]).await
}

/// The first frame as a PNG, upright and with square pixels.
pub async fn poster(input: &Input, container: &str) -> Result<Bytes, Fault> {
    let reading = [
        "-v",
        "error",
        "-nostdin",
        "-threads",
        "1",
        "-protocol_whitelist",
        "file",
        "-f",
        container,
        "-i",
        "/dev/stdin",
    ];
    let writing = "-map 0:V:0 -frames:v 1 -filter_threads 1 -vf scale=iw*sar:ih,setsar=1 -pix_fmt rgb24 -c:v png -compression_level 0 -threads 1 -f image2pipe -";
    FFMPEG.run(input, &reading.into_iter().chain(writing.split(' ')).collect::<Vec<_>>()).await
}
