//! The daemon's use of the host operating system: signals, descriptor limits, warnings in the log,
//! and the kernel's tables of routes and sockets.

pub(crate) mod descriptor_budget;
mod kernel_sockets;
pub(crate) mod routes;
pub(crate) mod warnings;

use std::os::fd::OwnedFd;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

pub use self::kernel_sockets::KernelSocketRow;

/// The default of `fs.nr_open`, which is the highest descriptor limit that even root can set.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// Blocks SIGINT and SIGTERM, and returns a descriptor that becomes readable when one arrives. Also
/// ignores SIGXFSZ, so that a capture file that outgrows `ulimit -f` causes a write error instead
/// of killing the daemon. Call this before starting any thread, so that all threads inherit the
/// signal mask.
pub fn signalfd_for_sigint_and_sigterm() -> nix::Result<OwnedFd> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    // SAFETY: `SIG_IGN` installs no handler, so no code runs in a signal's context.
    unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
    Ok(SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?.into())
}

/// Blocks SIGHUP (on which the daemon reloads) and SIGCONT (which it logs), and returns a
/// descriptor from which to read them. Call this before starting any thread.
pub fn signalfd_for_sighup_and_sigcont() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGCONT]);
    signals.thread_block()?;
    SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)
}

/// Raises the descriptor limit as far as permitted. Every socket that a program opens through the
/// daemon uses a descriptor in this process, so the usual limit of 1,024 is too low.
pub fn raise_descriptor_limit() {
    let set = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, limit);
    let raised = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| set(hard.max(MAX_DESCRIPTORS)).or_else(|_| set(hard)));
    if let Err(error) = raised {
        log::warn!("cannot raise the descriptor limit: {error}; raise it with ulimit -n");
    }
}
