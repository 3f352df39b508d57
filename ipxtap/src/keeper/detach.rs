//! Starts a helper process of `ipx run`, such as the [keeper](crate::keeper), in the background.
//! The program that `ipx run` then executes does not notice the helper.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{IntoRawFd, RawFd};

use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, chdir, fork, setsid};

/// Runs `work` in a new process called `name`, which inherits no descriptor except `kept_open`.
/// The calling process must have only one thread.
///
/// A double fork keeps the new process from being our child, because the program that replaces us
/// may wait for all of its children. The new process gets its own session, so that Ctrl-C in the
/// terminal does not kill it. The program may catch that signal and keep running, as some servers
/// do, and then still needs its helper.
pub fn run_detached(
    name: &CStr,
    kept_open: Option<RawFd>,
    work: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // SAFETY: this process has only one thread, so the child inherits no held lock and may call any
    // function.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        // The child exits at once, with the `errno` of the second `fork` if that fails.
        return match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, errno @ 1..)) => Err(io::Error::from_raw_os_error(errno)),
            _ => Ok(()),
        };
    }
    let _ = setsid();
    // SAFETY: the child of a `fork` has only one thread, so the same reason applies.
    let status = match unsafe { fork() } {
        Ok(ForkResult::Child) => release_inherited_resources(kept_open)
            .and_then(|()| Ok(prctl::set_name(name)?))
            .and_then(|()| work())
            .is_err()
            .into(),
        Ok(ForkResult::Parent { .. }) => 0,
        Err(errno) => errno as i32,
    };
    // SAFETY: `_exit` has no preconditions. It ends the child without running the destructors and
    // exit handlers that belong to the original process.
    unsafe { libc::_exit(status) }
}

/// Closes inherited descriptors and changes directory to `/`. Otherwise the helper would hold the
/// program's output pipe open, and keep the program's working directory from being unmounted.
fn release_inherited_resources(kept_open: Option<RawFd>) -> io::Result<()> {
    let open: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect(),
        // Without /proc, close every number below the usual descriptor limit.
        Err(_) => (0..1024).collect(),
    };
    for fd in open.into_iter().filter(|&fd| Some(fd) != kept_open) {
        // SAFETY: the Rust values that own these descriptors belong to the original process. This
        // child never uses or drops them.
        unsafe { libc::close(fd) };
    }
    // Occupy descriptors 0 to 2, so that no socket gets one of those numbers. Otherwise a panic
    // message could be written to a socket.
    for _ in 0..3 {
        let _ = File::open("/dev/null").map(IntoRawFd::into_raw_fd);
    }
    Ok(chdir("/")?)
}
