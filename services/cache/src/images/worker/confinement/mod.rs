//! What a process that decodes photos may use: some memory and CPU time, and no network or files.

#[cfg(target_os = "linux")]
mod calls;
#[cfg(target_os = "linux")]
mod files;

use std::io;
use std::path::Path;

use hayloft_common::model::units::MIB;
use rustix::process::{Resource, Rlimit, getrlimit, setpriority_process, setrlimit};
use rustix::time::{ClockId, clock_gettime};

/// The largest canvas with four channels, and its file.
const MEMORY_BYTES_MAX: u64 = 1280 * MIB;
const CPU_SECONDS_MAX: u64 = 30;
/// Reads go first, and rendering still gets a share of a busy core.
const NICENESS: i32 = 10;

fn limit(resource: Resource, most: u64) -> io::Result<()> {
    let most = Some(getrlimit(resource).maximum.map_or(most, |maximum| maximum.min(most)));
    Ok(setrlimit(resource, Rlimit { current: most, maximum: most })?)
}

fn set_limits() -> io::Result<()> {
    // It may be nicer than that already.
    let _ = setpriority_process(None, NICENESS);
    // Where memory is short, the kernel should end this and not the server.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    [(Resource::Data, MEMORY_BYTES_MAX), (Resource::Core, 0), (Resource::Fsize, 0)]
        .into_iter()
        .try_for_each(|(resource, most)| limit(resource, most))
}

pub fn allow_time_for_a_job() -> io::Result<()> {
    let used = clock_gettime(ClockId::ProcessCPUTime).tv_sec as u64;
    let maximum = getrlimit(Resource::Cpu).maximum;
    Ok(setrlimit(
        Resource::Cpu,
        Rlimit {
            current: Some((used + CPU_SECONDS_MAX).min(maximum.unwrap_or(u64::MAX))),
            maximum,
        },
    )?)
}

/// Returns the kinds of confinement that the kernel lacks.
pub fn for_worker() -> io::Result<Vec<String>> {
    set_limits()?;
    let kinds = [("Landlock", files::restrict(&[])), ("seccomp", calls::allow_for_worker())];
    Ok(kinds.into_iter().filter(|(_, has_it)| !has_it).map(|(name, _)| name.to_owned()).collect())
}

/// It may read only the system's programs and libraries, and those that were installed with it.
pub fn for_tool(program: &Path) -> io::Result<()> {
    set_limits()?;
    limit(Resource::Cpu, CPU_SECONDS_MAX)?;
    let program = program.canonicalize()?;
    let prefixes =
        ["/", "/usr", "/usr/local"].map(Path::new).into_iter().chain(program.ancestors().nth(2));
    let installed =
        prefixes.flat_map(|prefix| ["bin", "lib", "lib64", "share"].map(|name| prefix.join(name)));
    let others = [
        "/etc/ld.so.cache",
        "/etc/alternatives",
        "/dev/null",
        "/dev/urandom",
        "/proc/cpuinfo",
        "/sys/devices/system/cpu",
    ];
    files::restrict(
        &installed.chain(others.map(Into::into)).chain([program.clone()]).collect::<Vec<_>>(),
    );
    // A worker warns of what the kernel lacks.
    calls::allow_for_tool();
    Ok(())
}

#[cfg(not(target_os = "linux"))]
mod files {
    pub fn restrict(_: &[std::path::PathBuf]) -> bool {
        false
    }
}

#[cfg(not(target_os = "linux"))]
mod calls {
    pub fn allow_for_worker() -> bool {
        false
    }

    pub fn allow_for_tool() -> bool {
        false
    }
}
