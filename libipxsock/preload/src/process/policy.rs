//! Implements three flags of `ipx run`. `--only-ipx` forbids IP traffic except on loopback,
//! `--publish` lists the ports that IPX peers may reach, and `--trace` logs socket calls.

use std::ffi::CStr;
use std::fmt::{Arguments, Display, Write};
use std::net::IpAddr;
use std::os::fd::BorrowedFd;

use arrayvec::ArrayString;
use ipxcontrol::{FileId, Policy};
use once_cell::race::OnceBox;

use super::hidden::{self, SingletonFd};
use super::{daemon, forks};
use crate::sys::result::{CallError, Result, keeping_errno};
use crate::sys::{kernel, real};

static POLICY: OnceBox<Policy> = OnceBox::new();

/// The descriptor to which `--trace` writes.
static TRACE: SingletonFd = SingletonFd::new();

/// The file that was the standard error when the program started. Under `--trace`, this is the
/// standard error of `ipx run` instead. It stays unset if the library must not log to that file.
static FIRST_STDERR: OnceBox<FileId> = OnceBox::new();

/// Reads the policy, and records where log lines may be written.
pub fn start() {
    let stderr = match get().trace {
        Some(trace) => {
            TRACE.inherit(trace);
            Some(trace.file)
        }
        // A seccomp filter might kill the program for the system calls in the next arm. Without
        // them, the library cannot tell whether it may log to the standard error, so it never logs
        // there.
        None if forks::is_sandboxed() => None,
        // This arm is for a standard error that is a network socket or a pair (a Unix socket to the
        // daemon). Under inetd that is the client's connection, so the library must not log to it.
        None if kernel::int_option(rustix::stdio::stderr(), libc::SOL_SOCKET, libc::SO_DOMAIN)
            .is_ok_and(|domain| domain != libc::AF_UNIX)
            || ipxcontrol::SocketMetadata::of(rustix::stdio::stderr()).is_some() =>
        {
            None
        }
        None => hidden::file_at(libc::STDERR_FILENO),
    };
    if let Some(stderr) = stderr {
        let _ = FIRST_STDERR.set(Box::new(stderr));
    }
}

/// The flags of `ipx run`, read from the environment on first use.
pub fn get() -> &'static Policy {
    POLICY.get_or_init(|| {
        let text = daemon::variable(Policy::VARIABLE).unwrap_or_default();
        Box::new(Policy::parse(&text.to_string_lossy()))
    })
}

/// Whether `--only-ipx` forbids `address`. A wildcard is allowed, since as a destination the kernel
/// treats it as loopback.
pub fn forbids(address: IpAddr) -> bool {
    let address = address.to_canonical();
    get().only_ipx
        && !address.is_loopback()
        && !address.is_unspecified()
        && !daemon::is_stand_in(address)
}

/// Fails with `ENETUNREACH` if `--only-ipx` forbids `address`.
pub fn check(address: IpAddr) -> Result<()> {
    match forbids(address) {
        true => Err(CallError::Errno(libc::ENETUNREACH)),
        false => Ok(()),
    }
}

/// Under `--only-ipx`, restricts a kernel socket to the loopback device before it starts serving.
pub fn bind_to_loopback(fd: BorrowedFd) -> Result<()> {
    let (level, name) = (libc::SOL_SOCKET, libc::SO_BINDTODEVICE);
    // Setting `SO_BINDTODEVICE` a second time needs `CAP_NET_RAW`, so skip a socket that is already
    // bound to loopback.
    if get().only_ipx && !kernel::option(fd, level, name, [0; libc::IFNAMSIZ])?.starts_with(b"lo\0")
    {
        kernel::set_option(fd, level, name, *b"lo\0")?;
    }
    Ok(())
}

/// Names the network that carries traffic to `address`, for the trace.
pub fn route(address: IpAddr) -> &'static str {
    match (
        daemon::is_stand_in(address),
        daemon::is_routed_through_node(address),
    ) {
        (true, _) => "IPX",
        (false, true) => "the node's IPv4",
        (false, false) => "kernel",
    }
}

/// Under `--trace`, logs a call and its outcome. A call that is passed on to libc is logged as
/// `kernel`.
pub fn trace(call: Arguments, outcome: Result<impl Display>) {
    if get().trace.is_none() {
        return;
    }
    match outcome.map_err(CallError::errno) {
        Ok(outcome) => log_line(format_args!("{call} -> {outcome}")),
        Err(None) => log_line(format_args!("{call} -> kernel")),
        Err(Some(errno)) => {
            // SAFETY: `strerrordesc_np` returns null, or a constant C string. Unlike `strerror`, it
            // is safe in a signal handler.
            let text = unsafe {
                real::strerrordesc_np(errno)
                    .as_ref()
                    .map(|text| CStr::from_ptr(text))
            };
            let text = text.and_then(|text| text.to_str().ok());
            log_line(format_args!(
                "{call} -> {}",
                text.unwrap_or("an unknown error")
            ));
        }
    }
}

/// Tells the user that IPX clients cannot reach the server on `port`. Port 0 gives no warning,
/// because it is not a port that the program chose.
pub fn warn_ip_only(port: u16) {
    if port != 0 {
        log_line(format_args!(
            "port {port} has no IPX clients, because the daemon cannot be reached or descriptors have run out: fix that, and restart this program"
        ));
    }
}

/// Writes a line to the trace descriptor, or else to the standard error if that is still the
/// original file. The program may have redirected its standard error to a client, who must not see
/// the line.
#[inline(never)]
fn log_line(text: Arguments) {
    let mut line = ArrayString::<400>::new();
    if writeln!(line, "ipx[{}]: {text}", std::process::id()).is_err() {
        // The line was too long. Make room to end it with a newline.
        line.pop();
        let _ = line.try_push('\n');
    }
    keeping_errno(|| {
        let is_unchanged = || {
            FIRST_STDERR
                .get()
                .is_some_and(|first| hidden::file_at(libc::STDERR_FILENO) == Some(*first))
        };
        if let Some(fd) = TRACE
            .get()
            .or_else(|| is_unchanged().then(rustix::stdio::stderr))
        {
            let _ = rustix::io::write(fd, line.as_bytes());
        }
    });
}
