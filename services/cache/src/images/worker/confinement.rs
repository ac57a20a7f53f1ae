//! What a process that decodes photos may use: some memory and CPU time, and no network or files.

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
    let (used, maximum) =
        (clock_gettime(ClockId::ProcessCPUTime).tv_sec as u64, getrlimit(Resource::Cpu).maximum);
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
    let kinds =
        [("Landlock", kernel::restrict_files(&[])), ("seccomp", kernel::allow_only_computing())];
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
    kernel::restrict_files(
        &installed.chain(others.map(Into::into)).chain([program.clone()]).collect::<Vec<_>>(),
    );
    kernel::forbid_reaching_out();
    Ok(())
}

/// Each says whether the kernel has done it.
#[cfg(target_os = "linux")]
mod kernel {
    use std::path::PathBuf;

    use landlock::{
        ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus,
        Scope, path_beneath_rules,
    };
    use libc::*;
    use seccompiler::{
        BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
        SeccompRule,
    };

    const REFUSED: SeccompAction = SeccompAction::Errno(EPERM as u32);

    pub fn restrict_files(readable: &[PathBuf]) -> bool {
        let restrict = || {
            let rules = Ruleset::default()
                .handle_access(AccessFs::from_all(ABI::V6))?
                .handle_access(AccessNet::from_all(ABI::V6))?;
            rules
                .scope(Scope::from_all(ABI::V6))?
                .create()?
                .add_rules(path_beneath_rules(readable, AccessFs::from_read(ABI::V6)))?
                .restrict_self()
        };
        restrict().is_ok_and(|status| status.ruleset != RulesetStatus::NotEnforced)
    }

    fn filter(calls: &[c_long], listed: SeccompAction, others: SeccompAction) -> bool {
        let apply = || {
            // Either way, a process may set only its own limits.
            let whose =
                if listed == SeccompAction::Allow { SeccompCmpOp::Eq } else { SeccompCmpOp::Ne };
            let of_limits = SeccompRule::new(vec![
                SeccompCondition::new(0, SeccompCmpArgLen::Dword, whose, 0).ok()?,
            ])
            .ok()?;
            let (rules, machine) = (
                calls
                    .iter()
                    .map(|&call| (call, Vec::new()))
                    .chain([(SYS_prlimit64, vec![of_limits])])
                    .collect(),
                std::env::consts::ARCH.try_into().ok()?,
            );
            let program: BpfProgram =
                SeccompFilter::new(rules, others, listed, machine).ok()?.try_into().ok()?;
            seccompiler::apply_filter(&program).ok()
        };
        apply().is_some()
    }

    pub fn allow_only_computing() -> bool {
        let memory = [SYS_brk, SYS_mmap, SYS_mremap, SYS_munmap, SYS_mprotect, SYS_madvise];
        let signals = [SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_sigaltstack];
        let others = [
            SYS_read,
            SYS_write,
            SYS_close,
            SYS_exit,
            SYS_exit_group,
            SYS_futex,
            SYS_getrandom,
            SYS_clock_gettime,
            SYS_sched_yield,
        ];
        filter(&[&memory[..], &signals, &others].concat(), SeccompAction::Allow, REFUSED)
    }

    pub fn forbid_reaching_out() -> bool {
        let calls = [
            SYS_socket,
            SYS_connect,
            SYS_io_uring_setup,
            SYS_ptrace,
            SYS_process_vm_readv,
            SYS_process_vm_writev,
            SYS_kill,
            SYS_tkill,
            SYS_tgkill,
            SYS_rt_sigqueueinfo,
            SYS_rt_tgsigqueueinfo,
            SYS_truncate,
            SYS_unlinkat,
            #[cfg(target_arch = "x86_64")]
            SYS_chmod,
            #[cfg(target_arch = "x86_64")]
            SYS_chown,
            #[cfg(target_arch = "x86_64")]
            SYS_unlink,
            SYS_pidfd_open,
            SYS_fchmodat,
            SYS_fchownat,
            SYS_utimensat,
        ];
        filter(&calls, REFUSED, SeccompAction::Allow)
    }
}

#[cfg(not(target_os = "linux"))]
mod kernel {
    pub fn restrict_files(_: &[std::path::PathBuf]) -> bool {
        false
    }

    pub fn allow_only_computing() -> bool {
        false
    }

    pub fn forbid_reaching_out() -> bool {
        false
    }
}
