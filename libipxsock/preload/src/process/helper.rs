//! Runs code in a *helper*, a short-lived child process, when the program has no descriptor left
//! for the library.
//!
//! Like a child of `vfork`, a helper shares the program's memory, and the calling thread sleeps
//! until it has exited. But a helper has its own `RLIMIT_NOFILE`, and can have its own descriptors.
//! It handles no signal and causes no `SIGCHLD`, and the program's `wait` does not report it.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::Descriptor;
use rustix::fs::{CWD, Mode, OFlags};
use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getrlimit, setrlimit, waitpid};

use super::forks;
use super::table::{self, State};
use crate::sys::result::{CallError, Result};
use crate::sys::{real, small_array};

const NO_DESCRIPTOR: CallError = CallError::Errno(libc::EMFILE);

const STACK_SIZE: usize = 256 << 10;

/// The most descriptors that one request to the daemon needs at a time.
const ROOM: usize = 8;

/// Whether the process is known to have started without a seccomp filter.
static STARTED_UNFILTERED: AtomicBool = AtomicBool::new(false);

/// Finds out whether the process has inherited a seccomp filter, as from systemd or a container.
///
/// This cannot wait until a helper is needed, because no descriptor is free then. It reads `/proc`,
/// because that needs only system calls that the dynamic loader has just made, and that any filter
/// therefore allows. A filter might kill the process for `prctl(PR_GET_SECCOMP)`.
pub fn start() {
    let is_unfiltered = || -> Result<bool> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        let file = rustix::fs::openat(CWD, c"/proc/self/status", flags, Mode::empty())?;
        let mut status = vec![0; 16 << 10];
        let len = rustix::io::read(Descriptor::from(file), &mut status[..])?;
        // Mode 2 is `SECCOMP_MODE_FILTER`. If the file fills the buffer, that line may be cut off.
        let mut lines = status[..len].split(|&byte| byte == b'\n');
        Ok(len < status.len() && !lines.any(|line| line == b"Seccomp:\t2"))
    };
    STARTED_UNFILTERED.store(is_unfiltered() == Ok(true), Relaxed);
}

/// Runs `open` in a helper whose soft `RLIMIT_NOFILE` is raised to the hard limit. The closure is
/// passed the program's soft limit. This helper shares the program's descriptors, so those that the
/// closure opens belong to the program's process. Fails with `EMFILE` if the program's soft and
/// hard limits are equal.
pub fn beyond_soft_limit<T>(open: impl FnOnce(c_int) -> Result<T>) -> Result<T> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let soft = (current.filter(|_| current != maximum))
        .and_then(|soft| c_int::try_from(soft).ok())
        .ok_or(NO_DESCRIPTOR)?;
    run(libc::CLONE_FILES, || {
        let current = maximum;
        setrlimit(Resource::Nofile, Rlimit { current, maximum })?;
        open(soft)
    })
}

/// Runs `work` in a helper that has its own copies of the process's descriptors, and that has
/// closed some of them to make room. So `work` may use only the descriptors in `needed`, the
/// library's own (hidden) ones, and those that it opens.
///
/// # Safety
/// `work` must not return or store a descriptor that it opens, because that number means another
/// file in the program's process.
pub unsafe fn with_own_descriptors<T>(
    needed: &[BorrowedFd],
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_needed = |fd| {
        needed.iter().any(|needed| needed.as_raw_fd() == fd)
            || table::slot(fd).is_some_and(|slot| slot.state() == State::Hidden)
    };
    run(0, || {
        for fd in (0..c_int::MAX).filter(|&fd| !is_needed(fd)).take(ROOM) {
            // SAFETY: this closes only the helper's copy, which `work` does not use. It fails
            // harmlessly for a free number.
            unsafe { real::syscall(libc::SYS_close, fd as usize, 0, 0, 0, 0, 0) };
        }
        work()
    })
}

/// Runs `work` in a helper that is created with these further flags of `clone`. Fails with `EMFILE`
/// if a helper cannot be started.
#[cold]
fn run<T>(flags: c_int, work: impl FnOnce() -> Result<T>) -> Result<T> {
    extern "C" fn start(task: *mut c_void) -> c_int {
        // SAFETY: the argument points to `task` below, whose thread sleeps until this returns.
        unsafe { (*task.cast::<&mut dyn FnMut()>())() };
        0
    }
    // A seccomp filter might kill the program for `clone`. `is_sandboxed` covers a filter that the
    // program or an ancestor installed while it had this library loaded. `STARTED_UNFILTERED`
    // covers one that the process has had from its start.
    if forks::is_sandboxed() || !STARTED_UNFILTERED.load(Relaxed) {
        return Err(NO_DESCRIPTOR);
    }
    let (mut work, mut result) = (Some(work), None);
    let mut task: &mut dyn FnMut() = &mut || result = work.take().map(|work| work());
    let stack = small_array::map(STACK_SIZE)?;
    // SAFETY: the helper has a new stack, which is unmapped only after it has exited. It uses this
    // thread's thread-local data, but `CLONE_VFORK` suspends this thread meanwhile. It inherits a
    // mask that blocks every signal, so it runs none of the program's handlers.
    unsafe {
        let [mut all, mut old]: [libc::sigset_t; 2] = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut old);
        let (top, flags) = (
            stack.add(STACK_SIZE),
            flags | libc::CLONE_VM | libc::CLONE_VFORK,
        );
        let pid = libc::clone(start, top.as_ptr().cast(), flags, (&raw mut task).cast());
        if let Some(pid) = Pid::from_raw(pid.max(0)) {
            // A child that has no exit signal is visible only to a wait with this flag.
            let options = WaitOptions::from_bits_retain(libc::__WCLONE as u32);
            let _ = rustix::io::retry_on_intr(|| waitpid(Some(pid), options));
        }
        let _ = rustix::mm::munmap(stack.as_ptr().cast(), STACK_SIZE);
        libc::pthread_sigmask(libc::SIG_SETMASK, &old, null_mut());
    }
    result.unwrap_or(Err(NO_DESCRIPTOR))
}
