//! The kernel's sockets, as they really are.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};

use ipxcontrol::{Local, Reply, Request, SocketKey};
use libc::{IPPROTO_IPV6, SOL_SOCKET};
use socket2::SockRef;

use crate::edge::{Result, Stop, checked, wait_briefly};
use crate::{real, session};

/// A program's TCP or UDP socket that is still the kernel's.
#[derive(Clone, Copy)]
pub struct KernelSocket {
    pub fd: c_int,
    pub protocol: c_int,
    pub address: SocketAddr,
}

impl KernelSocket {
    /// For a descriptor that has no label.
    pub fn of(fd: c_int) -> Result<Self> {
        let protocol = int_option(fd, SOL_SOCKET, libc::SO_PROTOCOL).map_err(|_| Stop::NotOurs)?;
        let address = SockRef::from(&borrow(fd))
            .local_addr()?
            .as_socket()
            .ok_or(Stop::NotOurs)?;
        // A raw socket can have either protocol's number.
        let protocol = match int_option(fd, SOL_SOCKET, libc::SO_TYPE)? {
            libc::SOCK_STREAM | libc::SOCK_DGRAM => protocol,
            _ => libc::IPPROTO_RAW,
        };
        Ok(Self {
            fd,
            protocol,
            address,
        })
    }

    /// Whether the node may serve the socket: it is bound to a wildcard or to the node's own address.
    pub fn can_join(&self) -> bool {
        self.address.ip().to_canonical().is_unspecified()
            || session::is_the_nodes(self.address.ip())
    }

    pub fn local(&self) -> Local {
        Local::Ip {
            address: self.address,
            v6_only: self.address.is_ipv6()
                && int_option(self.fd, IPPROTO_IPV6, libc::IPV6_V6ONLY) == Ok(1),
        }
    }

    /// Whether the program lets other sockets have its port too.
    pub fn shares_port(&self) -> bool {
        let is_on = |name| int_option(self.fd, SOL_SOCKET, name) == Ok(1);
        is_on(libc::SO_REUSEPORT)
            || (self.protocol == libc::IPPROTO_UDP && is_on(libc::SO_REUSEADDR))
    }
}

/// For a descriptor that a system call has just shown to be open.
pub fn borrow<'a>(fd: c_int) -> BorrowedFd<'a> {
    // SAFETY: the program that passed it to the current call keeps it open until that returns.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

/// The kernel socket that the daemon holds for one of ours.
pub fn behind(socket: SocketKey) -> Result<OwnedFd> {
    session::open(&Request::Borrow { socket }, None)
}

/// The daemon hears of a close a moment after it, and holds the port until then. So does a keeper.
pub fn once_port_is_free(port: u16, call: impl Fn() -> Result<c_int>) -> Result<c_int> {
    let mut result = call();
    wait_briefly(|| {
        if result != Err(Stop::Fail(libc::EADDRINUSE)) {
            return true;
        }
        let Ok(Reply::Settled { is_closing }) = session::ask(&Request::Settle { port }) else {
            return true;
        };
        result = call();
        !is_closing
    });
    result
}

/// The kernel's `bind`. Our own would ask the daemon.
pub fn bind_to(fd: c_int, address: SocketAddr) -> Result<c_int> {
    let address = socket2::SockAddr::from(address);
    // SAFETY: `address` is as long as it says.
    checked(unsafe { real::bind(fd, address.as_ptr().cast(), address.len()) })
}

/// An option whose value is a plain C type.
pub fn option<T: Copy>(fd: c_int, level: c_int, name: c_int, mut value: T) -> Result<T> {
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid for the types used here.
    checked(unsafe { real::getsockopt(fd, level, name, (&raw mut value).cast(), &mut len) })?;
    Ok(value)
}

pub fn int_option(fd: c_int, level: c_int, name: c_int) -> Result<c_int> {
    option(fd, level, name, 0)
}

pub fn set_option<T: Copy>(fd: c_int, level: c_int, name: c_int, value: T) -> Result<c_int> {
    // SAFETY: it reads one `T`.
    checked(unsafe {
        real::setsockopt(
            fd,
            level,
            name,
            (&raw const value).cast(),
            size_of::<T>() as _,
        )
    })
}

pub fn is_nonblocking(fd: c_int) -> bool {
    SockRef::from(&borrow(fd)).nonblocking().unwrap_or(false)
}
