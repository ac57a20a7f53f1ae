//! The process that decodes photos. It confines itself before it reads the first.
//!
//! With further arguments it becomes that program instead, under the same kinds of limit.

mod colour;
mod confinement;
mod decode;
mod encode;
mod jpeg;
mod picture;
mod png;
mod profile;
mod raw;
mod shrink;
mod tiff;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use image::DynamicImage;

use self::picture::Picture;
use self::shrink::Raster;
use super::job::{Answer, Greeting, Job, Look, Rendered, Target, Unrenderable, framed, malformed};

/// The binary's first argument, when it is to be a worker.
pub const ARGUMENT: &str = "image-worker";
const THUMBHASH_SOURCE: Target = Target { pixels: 64, is_square: false, format: None };

pub fn run(arguments: &[OsString]) -> ExitCode {
    let outcome = match arguments {
        [] => serve(),
        [program, arguments @ ..] => confinement::for_tool(program.as_ref())
            .and_then(|()| Err(Command::new(program).args(arguments).exec())),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn serve() -> io::Result<()> {
    let mut input = io::stdin().lock();
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    output.write_all(&framed(&Greeting { lacking: confinement::for_worker()? }))?;
    let mut length = [0; 4];
    while input.read_exact(&mut length).is_ok() {
        let mut read = |bytes: u64| {
            let mut buffer = vec![0; bytes as usize];
            input.read_exact(&mut buffer).map(|()| buffer)
        };
        let job: Job = postcard::from_bytes(&read(u32::from_le_bytes(length).into())?)
            .map_err(io::Error::other)?;
        let file = read(job.file_bytes)?;
        confinement::allow_time_for_a_job()?;
        // libjpeg reports an error by unwinding.
        let answer = std::panic::catch_unwind(|| render(&job, file)).unwrap_or_else(|cause| {
            Err(malformed(
                cause.downcast_ref::<String>().map_or("its decoder gave up", |text| text),
            ))
        });
        output.write_all(&framed(&answer))?;
    }
    Ok(())
}

/// Shrinking comes first, so that the other steps have few pixels to work on.
fn finished(picture: &mut Picture, target: Target) -> Result<DynamicImage, Unrenderable> {
    let Raster { width, height, pixels } = shrink::shrink(picture, target)?;
    let mut image = colour::in_srgb(picture, width, height, pixels)?;
    image.apply_orientation(picture.orientation);
    Ok(image)
}

fn render(job: &Job, file: Vec<u8>) -> Answer {
    let targets: Vec<Target> =
        job.targets.iter().copied().chain(job.wants_look.then_some(THUMBHASH_SOURCE)).collect();
    let mut picture = decode::decode(&file, &targets)?;
    drop(file);
    let mut renditions = Vec::new();
    for &target in &job.targets {
        renditions.push(encode::encode(finished(&mut picture, target)?, target.format)?);
    }
    let look = job.wants_look.then(|| look_of(&mut picture)).transpose()?;
    Ok(Rendered { renditions, look })
}

fn look_of(picture: &mut Picture) -> Result<Look, Unrenderable> {
    let small = finished(picture, THUMBHASH_SOURCE)?.into_rgba8();
    let thumbhash =
        thumbhash::rgba_to_thumb_hash(small.width() as usize, small.height() as usize, &small);
    let (width, height) = picture.upright_size();
    Ok(Look { width, height, thumbhash })
}
