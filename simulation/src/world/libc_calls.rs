//! The C library's clock, sleep and randomness, which this binary defines in its place.
//!
//! `Instant`, `SystemTime`, tokio's timers, ids and the order of every `HashMap` come from these, in
//! Hayloft and in each crate that it uses. So no code can leave the seed behind by mistake.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::time::Duration;

use libc::{c_int, c_uint, c_void, clockid_t, size_t, ssize_t, timespec};

use super::{chance, clock};

/// Each look at a clock takes this long, so that a loop which waits for one ends.
const LOOK: Duration = Duration::from_micros(1);
/// An `Instant` can be taken back by this much.
const UPTIME_AT_START: Duration = Duration::from_secs(86_400);

thread_local! {
    static IS_VIRTUAL: Cell<bool> = const { Cell::new(false) };
}

/// For this thread alone.
pub fn take_over() {
    IS_VIRTUAL.set(true);
}

/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(id: clockid_t, out: *mut timespec) -> c_int {
    if !IS_VIRTUAL.get() {
        // SAFETY: The arguments are the caller's, for the call that it meant.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, id, out) } as c_int;
    }
    clock::advance_to(clock::now() + LOOK);
    let is_wall = id == libc::CLOCK_REALTIME || id == libc::CLOCK_REALTIME_COARSE;
    let time = if is_wall { clock::wall() } else { UPTIME_AT_START + clock::now() };
    let time = timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    // SAFETY: The caller gives room for one `timespec`.
    unsafe { out.write(time) };
    0
}

/// A thread that sleeps would stop the whole world, so here it does not.
///
/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_nanosleep(
    id: clockid_t,
    flags: c_int,
    wanted: *const timespec,
    left: *mut timespec,
) -> c_int {
    if IS_VIRTUAL.get() {
        return 0;
    }
    // SAFETY: The arguments are the caller's, for the call that it meant.
    match unsafe { libc::syscall(libc::SYS_clock_nanosleep, id, flags, wanted, left) } {
        0 => 0,
        _ => std::io::Error::last_os_error().raw_os_error().unwrap_or(libc::EINVAL),
    }
}

/// # Safety
/// As for the C library's.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(out: *mut c_void, bytes: size_t, flags: c_uint) -> ssize_t {
    if !IS_VIRTUAL.get() || bytes == 0 {
        // SAFETY: The arguments are the caller's, for the call that it meant.
        return unsafe { libc::syscall(libc::SYS_getrandom, out, bytes, flags) } as ssize_t;
    }
    let mut random = vec![0; bytes];
    chance::fill(&mut random);
    // SAFETY: The caller gives room for that many bytes.
    unsafe { out.cast::<u8>().copy_from_nonoverlapping(random.as_ptr(), bytes) };
    bytes as ssize_t
}
