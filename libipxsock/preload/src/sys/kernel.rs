//! Queries a descriptor and sets its options directly in the kernel, bypassing this library's
//! interception of those calls.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use ipxcontrol::{Descriptor, Local};
use libc::{SOL_SOCKET, socklen_t};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::OFlags;
use rustix::net::{AddressFamily, SocketFlags, SocketType};

use super::real;
use super::result::{CallError, Result, checked};

/// A type that can hold the value of a socket option.
///
/// # Safety
/// The type must have no padding, and every bit pattern must be valid for it.
pub unsafe trait PlainData: Copy {}

// SAFETY: integers and arrays of integers have no padding, and any bit pattern is valid for them.
unsafe impl PlainData for u8 {}
// SAFETY: as above.
unsafe impl PlainData for c_int {}
// SAFETY: as above.
unsafe impl PlainData for u64 {}
// SAFETY: as above.
unsafe impl<T: PlainData, const N: usize> PlainData for [T; N] {}

/// Reads a socket option into `value`, and returns `value`. If the option is shorter, the rest of
/// `value` is unchanged.
pub fn option<T: PlainData>(fd: BorrowedFd, level: c_int, name: c_int, mut value: T) -> Result<T> {
    let mut len = size_of::<T>() as socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `value`, for which any bytes are valid.
    checked(unsafe {
        real::getsockopt(
            fd.as_raw_fd(),
            level,
            name,
            (&raw mut value).cast(),
            &mut len,
        )
    })?;
    Ok(value)
}

pub fn int_option(fd: BorrowedFd, level: c_int, name: c_int) -> Result<c_int> {
    option(fd, level, name, 0)
}

/// Whether a boolean option is set. An error counts as not set.
pub fn is_on(fd: BorrowedFd, level: c_int, name: c_int) -> bool {
    int_option(fd, level, name).is_ok_and(|value| value != 0)
}

pub fn set_option<T: PlainData>(fd: BorrowedFd, level: c_int, name: c_int, value: T) -> Result<()> {
    let len = size_of::<T>() as socklen_t;
    // SAFETY: the kernel reads `len` bytes of `value`.
    checked(unsafe {
        real::setsockopt(fd.as_raw_fd(), level, name, (&raw const value).cast(), len)
    })
    .map(drop)
}

/// Polls `fd` for `events` without blocking.
pub fn events(fd: BorrowedFd, events: PollFlags) -> PollFlags {
    let mut polled = [PollFd::new(&fd, events)];
    let _ = rustix::io::retry_on_intr(|| poll(&mut polled, Some(&Timespec::default())));
    polled[0].revents()
}

pub fn has_hung_up(fd: BorrowedFd) -> bool {
    events(fd, PollFlags::empty()).contains(PollFlags::HUP)
}

/// Whether a call with `call_flags` must not block, because of `MSG_DONTWAIT` or `O_NONBLOCK`.
pub fn is_nonblocking(fd: BorrowedFd, call_flags: c_int) -> Result<bool> {
    Ok(call_flags & libc::MSG_DONTWAIT != 0
        || rustix::fs::fcntl_getfl(fd)?.contains(OFlags::NONBLOCK))
}

/// A new IP socket that closes on `exec`.
pub fn new_socket(is_ipv6: bool, kind: SocketType) -> Result<Descriptor> {
    let family = match is_ipv6 {
        true => AddressFamily::INET6,
        false => AddressFamily::INET,
    };
    Ok(rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?.into())
}

/// A snapshot of a kernel IP socket.
#[derive(Clone, Copy)]
pub struct KernelSocket {
    /// `SO_PROTOCOL`, except that every raw socket has `IPPROTO_RAW`, and Multipath TCP has
    /// `IPPROTO_TCP`.
    pub protocol: c_int,
    /// The address that the socket is bound to.
    pub address: SocketAddr,
    pub v6_only: bool,
}

impl KernelSocket {
    /// Queries the kernel about `fd`. Anything but an IP socket gives [`CallError::PassThrough`].
    pub fn of(fd: BorrowedFd) -> Result<Self> {
        let name = rustix::net::getsockname(fd).map_err(|_| CallError::PassThrough)?;
        let address = SocketAddr::try_from(name).map_err(|_| CallError::PassThrough)?;
        let protocol = match (
            int_option(fd, SOL_SOCKET, libc::SO_TYPE)?,
            int_option(fd, SOL_SOCKET, libc::SO_PROTOCOL)?,
        ) {
            (libc::SOCK_RAW, _) => libc::IPPROTO_RAW,
            // Multipath TCP falls back to plain TCP when the peer does not support it, so the
            // library may treat such a socket as plain TCP.
            (_, libc::IPPROTO_MPTCP) => libc::IPPROTO_TCP,
            (_, protocol) => protocol,
        };
        Ok(Self {
            protocol,
            address,
            v6_only: address.is_ipv6() && is_on(fd, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY),
        })
    }

    /// The bound address, in the form that the daemon takes.
    pub fn local(&self) -> Local {
        Local::Ip {
            address: self.address,
            v6_only: self.v6_only,
        }
    }

    pub fn is_wildcard(&self) -> bool {
        self.address.ip().to_canonical().is_unspecified()
    }
}

/// Whether other sockets may bind the port of `fd` too.
pub fn shares_port(fd: BorrowedFd, protocol: c_int) -> bool {
    is_on(fd, SOL_SOCKET, libc::SO_REUSEPORT)
        || protocol == libc::IPPROTO_UDP && is_on(fd, SOL_SOCKET, libc::SO_REUSEADDR)
}

pub fn has_peer(fd: BorrowedFd) -> bool {
    rustix::net::getpeername(fd).is_ok()
}
