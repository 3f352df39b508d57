//! Starts a background process, such as the keeper, which the program that `ipx run` then executes
//! will not notice.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{IntoRawFd, RawFd};

use nix::sys::prctl;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, chdir, fork, setsid};

/// Runs `work` in a new process called `name`, which inherits no descriptor except `kept_open`.
/// This process must have only one thread.
///
/// A double fork keeps it from being our child, because a program may wait for all of its children.
/// It gets its own session, so that Ctrl-C in the terminal does not kill the keeper of a server
/// that survives it.
pub fn run_detached(
    name: &CStr,
    kept_open: Option<RawFd>,
    work: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // SAFETY: the process has one thread, so its copy may do anything.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return match waitpid(child, None) {
            Ok(WaitStatus::Exited(_, errno @ 1..)) => Err(io::Error::from_raw_os_error(errno)),
            _ => Ok(()),
        };
    }
    let _ = setsid();
    // SAFETY: this process has one thread too.
    let status = match unsafe { fork() } {
        Ok(ForkResult::Child) => release_inherited_resources(kept_open)
            .and_then(|()| Ok(prctl::set_name(name)?))
            .and_then(|()| work())
            .is_err()
            .into(),
        Ok(ForkResult::Parent { .. }) => 0,
        Err(errno) => errno as i32,
    };
    // SAFETY: it ends the copy without running the destructors that belong to the original.
    unsafe { libc::_exit(status) }
}

/// Closes inherited descriptors and leaves the working directory. Otherwise the keeper would hold
/// the program's output pipe open, and keep its directory from being unmounted.
fn release_inherited_resources(kept_open: Option<RawFd>) -> io::Result<()> {
    let open: Vec<RawFd> = match fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .collect(),
        // Without /proc, close every number below the usual descriptor limit.
        Err(_) => (0..1024).collect(),
    };
    for fd in open.into_iter().filter(|&fd| Some(fd) != kept_open) {
        // SAFETY: the values that own these are never used or dropped in this process.
        unsafe { libc::close(fd) };
    }
    // Occupy descriptors 0 to 2, so that a panic message cannot go to a stored socket.
    for _ in 0..3 {
        let _ = File::open("/dev/null").map(IntoRawFd::into_raw_fd);
    }
    Ok(chdir("/")?)
}
