//! seccomp: the system calls that a process may make. Any other fails, a later kernel's too.
//!
//! Invariant: no call that is listed here changes a file or its attributes, reaches another process,
//! starts one, or raises a limit on memory. Landlock alone covers none of those whole.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// What a worker needs.
const COMPUTING: &[c_long] = &[
    SYS_brk,
    SYS_mremap,
    SYS_munmap,
    SYS_mprotect,
    SYS_madvise,
    SYS_rt_sigaction,
    SYS_rt_sigprocmask,
    SYS_rt_sigreturn,
    SYS_sigaltstack,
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

const READING_FILES: &[c_long] = &[
    SYS_execve,
    SYS_readv,
    SYS_writev,
    SYS_pread64,
    SYS_lseek,
    SYS_dup,
    SYS_dup3,
    SYS_close_range,
    SYS_fstat,
    SYS_newfstatat,
    SYS_statx,
    SYS_statfs,
    SYS_fstatfs,
    SYS_faccessat,
    SYS_faccessat2,
    SYS_readlinkat,
    SYS_getdents64,
    SYS_getcwd,
];

const RUNNING_THREADS: &[c_long] = &[
    SYS_set_tid_address,
    SYS_set_robust_list,
    SYS_rseq,
    SYS_membarrier,
    SYS_restart_syscall,
    SYS_nanosleep,
    SYS_clock_nanosleep,
    SYS_pipe2,
    SYS_eventfd2,
    SYS_ppoll,
    SYS_pselect6,
    SYS_get_mempolicy,
    SYS_set_mempolicy,
    SYS_mbind,
    SYS_mlock,
    SYS_munlock,
];

const LOOKING_AROUND: &[c_long] = &[
    SYS_getpid,
    SYS_getppid,
    SYS_gettid,
    SYS_getuid,
    SYS_geteuid,
    SYS_getgid,
    SYS_getegid,
    SYS_getresuid,
    SYS_getresgid,
    SYS_uname,
    SYS_sysinfo,
    SYS_getrusage,
    SYS_times,
    SYS_gettimeofday,
    SYS_clock_getres,
    SYS_getcpu,
    SYS_getpriority,
    SYS_sched_getaffinity,
    SYS_sched_getparam,
    SYS_sched_getscheduler,
    SYS_sched_get_priority_min,
    SYS_sched_get_priority_max,
];

/// Older forms of the calls above, which only this architecture has.
#[cfg(target_arch = "x86_64")]
const OLDER_FORMS: &[c_long] = &[
    SYS_access,
    SYS_stat,
    SYS_lstat,
    SYS_readlink,
    SYS_dup2,
    SYS_pipe,
    SYS_poll,
    SYS_select,
    SYS_time,
    SYS_arch_prctl,
];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_FORMS: &[c_long] = &[];

/// A filter cannot see their arguments. Told that they do not exist, a program uses the older call.
const UNINSPECTABLE: &[c_long] = &[SYS_clone3, SYS_openat2];

/// The bits of `mask` in an argument are `value`.
#[derive(Clone, Copy)]
struct Test {
    argument: u8,
    mask: u64,
    value: u64,
}

/// For an argument of 32 bits, whose register may hold anything above them.
fn equals(argument: u8, value: impl TryInto<u32>) -> Test {
    let value = value.try_into().ok().expect("the constant has 32 bits");
    Test { argument, mask: u32::MAX.into(), value: value.into() }
}

fn is_null(argument: u8) -> Test {
    Test { argument, mask: u64::MAX, value: 0 }
}

fn lacks(argument: u8, flags: c_int) -> Test {
    Test { argument, mask: flags.cast_unsigned().into(), value: 0 }
}

fn has(argument: u8, flags: c_int) -> Test {
    Test { value: flags.cast_unsigned().into(), ..lacks(argument, flags) }
}

/// A call matches if it passes all the tests of one of its entries, or has no entry.
#[derive(Default)]
struct List(BTreeMap<c_long, Vec<Vec<Test>>>);

impl List {
    fn always(&mut self, calls: &[c_long]) {
        self.0.extend(calls.iter().map(|&call| (call, Vec::new())));
    }

    fn when(&mut self, call: c_long, tests: &[Test]) {
        self.0.entry(call).or_default().push(tests.to_vec());
    }

    fn compile(self, listed: SeccompAction, others: SeccompAction) -> Option<BpfProgram> {
        let condition = |Test { argument, mask, value }| {
            let comparison = SeccompCmpOp::MaskedEq(mask);
            SeccompCondition::new(argument, SeccompCmpArgLen::Qword, comparison, value).ok()
        };
        let rule = |tests: Vec<Test>| {
            SeccompRule::new(tests.into_iter().map(condition).collect::<Option<_>>()?).ok()
        };
        let mut rules = BTreeMap::new();
        for (call, entries) in self.0 {
            rules.insert(call, entries.into_iter().map(rule).collect::<Option<Vec<_>>>()?);
        }
        let machine = std::env::consts::ARCH.try_into().ok()?;
        SeccompFilter::new(rules, others, listed, machine).ok()?.try_into().ok()
    }

    /// Says whether the kernel has done it.
    fn apply(self, listed: SeccompAction, others: SeccompAction) -> bool {
        self.compile(listed, others).is_some_and(|it| seccompiler::apply_filter(&it).is_ok())
    }

    fn allow_only(self) -> bool {
        self.apply(SeccompAction::Allow, SeccompAction::Errno(EPERM as u32))
    }
}

fn computing() -> List {
    let mut list = List::default();
    list.always(COMPUTING);
    // The limit on memory counts neither what is shared nor what passes for a stack.
    list.when(SYS_mmap, &[lacks(3, MAP_SHARED | MAP_GROWSDOWN)]);
    list.when(SYS_prlimit64, &[equals(0, 0), is_null(2)]);
    list
}

/// Says whether the kernel has done it.
pub fn allow_for_worker() -> bool {
    let mut list = computing();
    list.when(SYS_prlimit64, &[equals(0, 0), equals(1, RLIMIT_CPU)]);
    list.allow_only()
}

/// Says whether the kernel has done it.
pub fn allow_for_tool() -> bool {
    let mut missing = List::default();
    missing.always(UNINSPECTABLE);
    if !missing.apply(SeccompAction::Errno(ENOSYS as u32), SeccompAction::Allow) {
        return false;
    }

    let mut list = computing();
    // The filter above answers for those that cannot be inspected.
    for calls in [READING_FILES, RUNNING_THREADS, LOOKING_AROUND, OLDER_FORMS, UNINSPECTABLE] {
        list.always(calls);
    }
    let writing = O_WRONLY | O_RDWR | O_CREAT | O_TRUNC;
    list.when(SYS_openat, &[lacks(2, writing)]);
    #[cfg(target_arch = "x86_64")]
    list.when(SYS_open, &[lacks(1, writing)]);
    list.when(SYS_mmap, &[lacks(3, MAP_ANONYMOUS | MAP_GROWSDOWN)]);
    list.when(SYS_clone, &[has(0, CLONE_THREAD)]);
    list.when(SYS_tgkill, &[equals(0, std::process::id())]);
    list.when(SYS_sched_setaffinity, &[equals(0, 0)]);
    for command in [F_DUPFD, F_DUPFD_CLOEXEC, F_GETFD, F_SETFD, F_GETFL] {
        list.when(SYS_fcntl, &[equals(1, command)]);
    }
    list.when(SYS_fcntl, &[equals(1, F_SETFL), lacks(2, O_ASYNC)]);
    for request in [TCGETS, FIONREAD, FIONBIO, FIOCLEX, FIONCLEX] {
        list.when(SYS_ioctl, &[equals(1, request)]);
    }
    for option in [PR_SET_NAME, PR_GET_NAME, PR_CAPBSET_READ] {
        list.when(SYS_prctl, &[equals(0, option)]);
    }
    list.allow_only()
}
