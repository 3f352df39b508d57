//! Follows the kernel's rule for the ports under 1024: whoever could bind one there has it here.
//!
//! That covers `CAP_NET_BIND_SERVICE`, `ip_unprivileged_port_start`, and a server that has dropped
//! privilege since its `bind`. But anyone may bind anything in namespaces of their own making, so the
//! socket's network namespace must be the daemon's, or belong to the daemon's user namespace.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use ipxcontrol::{FileId, Local, Spec};
use nix::errno::Errno;
use socket2::{Domain, Protocol, SockRef, Socket, Type};

/// Whether `socket` shows that the kernel has allowed what `spec` asks for.
pub(crate) fn kernel_allowed(socket: BorrowedFd, spec: &Spec) -> bool {
    let Some(Local::Ip { address, .. }) = spec.local() else {
        return false;
    };
    let protocol = match spec {
        Spec::Datagram { .. } => Protocol::UDP,
        _ => Protocol::TCP,
    };
    let bound = SockRef::from(&socket);
    let name = || bound.local_addr().ok().and_then(|name| name.as_socket());
    // An accepted connection has its listener's port, which whoever holds it never bound.
    let is_accepted = protocol == Protocol::TCP && bound.peer_addr().is_ok();
    // Once it has closed, it keeps that name without the port. Only then can it be bound again.
    let holds_a_port = || {
        let mut any = address;
        any.set_port(0);
        any.set_ip(if any.is_ipv6() {
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            Ipv4Addr::UNSPECIFIED.into()
        });
        bound
            .bind(&any.into())
            .is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    };
    bound.protocol().ok() == Some(Some(protocol))
        && !is_accepted
        && name() == Some(address)
        && holds_a_port()
        && name() == Some(address)
        && (is_in_our_network_namespace(socket).unwrap_or(false)
            || is_owned_by_our_user_namespace(socket).unwrap_or(false))
}

/// This takes no privilege, but Linux 5.14.
fn is_in_our_network_namespace(socket: BorrowedFd) -> io::Result<bool> {
    let ours = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    Ok(network_cookie(socket)? == network_cookie(ours.as_fd())?)
}

fn network_cookie(socket: BorrowedFd) -> io::Result<u64> {
    let mut cookie = 0u64;
    let mut len = size_of_val(&cookie) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `cookie`.
    Errno::result(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &mut len,
        )
    })?;
    Ok(cookie)
}

/// This takes `CAP_NET_ADMIN`.
fn is_owned_by_our_user_namespace(socket: BorrowedFd) -> io::Result<bool> {
    let network = open_namespace(socket, libc::SIOCGSKNS)?;
    let users = open_namespace(network.as_fd(), libc::NS_GET_USERNS)?;
    let ours = File::open("/proc/self/ns/user")?;
    Ok(FileId::of(users.as_fd())? == FileId::of(ours.as_fd())?)
}

fn open_namespace(of: BorrowedFd, request: libc::Ioctl) -> io::Result<OwnedFd> {
    // SAFETY: both requests take no argument, and return a new descriptor.
    unsafe {
        let fd = Errno::result(libc::ioctl(of.as_raw_fd(), request))?;
        Ok(OwnedFd::from_raw_fd(fd))
    }
}
