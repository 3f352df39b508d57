//! Applies the kernel's rule for ports under 1024: a program that could bind the port in the kernel
//! may also bind it in the daemon's stack. As proof, the program passes its bound kernel socket.
//!
//! This rule covers `CAP_NET_BIND_SERVICE`, `ip_unprivileged_port_start`, and a server that has
//! dropped privilege since its `bind`. But any user can bind any port in a network namespace
//! that they created inside their own user namespace. So the socket's network namespace must be the
//! daemon's, or be owned by the daemon's user namespace.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use ipxcontrol::{FileId, Local, Spec};
use nix::errno::Errno;
use socket2::{Domain, Protocol, SockRef, Socket, Type};

/// Whether `socket` proves that the kernel allowed the program to bind the address in `spec`.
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
    // An accepted connection proves nothing. It has its listener's port, although the process that
    // has the connection may never have bound that port.
    let is_accepted = protocol == Protocol::TCP && bound.peer_addr().is_ok();
    // An accepted connection that has ended has no peer, so `is_accepted` misses it. `getsockname`
    // still shows its port, though the socket is no longer bound to it. So try another `bind`,
    // which fails with `EINVAL` only on a socket that is still bound.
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
    // The socket's address is checked again after `holds_a_port`, because the program shares the
    // socket and could rebind it meanwhile.
    bound.protocol().ok() == Some(Some(protocol))
        && !is_accepted
        && name() == Some(address)
        && holds_a_port()
        && name() == Some(address)
        && (is_in_our_network_namespace(socket).unwrap_or(false)
            || is_owned_by_our_user_namespace(socket).unwrap_or(false))
}

/// Compares the namespaces' cookies (their unique ids), which needs Linux 5.14 but no privilege.
fn is_in_our_network_namespace(socket: BorrowedFd) -> io::Result<bool> {
    let ours = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    Ok(network_cookie(socket)? == network_cookie(ours.as_fd())?)
}

fn network_cookie(socket: BorrowedFd) -> io::Result<u64> {
    let mut cookie = 0u64;
    let mut len = size_of_val(&cookie) as libc::socklen_t;
    // SAFETY: `cookie` is valid for `len` bytes, and the kernel writes at most that many.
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

/// Whether our user namespace owns the socket's network namespace. Asking needs `CAP_NET_ADMIN`.
fn is_owned_by_our_user_namespace(socket: BorrowedFd) -> io::Result<bool> {
    let network = open_namespace(socket, libc::SIOCGSKNS)?;
    let user_namespace = open_namespace(network.as_fd(), libc::NS_GET_USERNS)?;
    let ours = File::open("/proc/self/ns/user")?;
    Ok(FileId::of(user_namespace.as_fd())? == FileId::of(ours.as_fd())?)
}

/// Opens the network namespace of the socket `of` (`SIOCGSKNS`), or the user namespace that owns
/// the namespace `of` (`NS_GET_USERNS`). `request` must be one of those two.
fn open_namespace(of: BorrowedFd, request: libc::Ioctl) -> io::Result<OwnedFd> {
    // SAFETY: `SIOCGSKNS` and `NS_GET_USERNS` take no argument, and return a new descriptor that
    // nothing else owns.
    unsafe {
        let fd = Errno::result(libc::ioctl(of.as_raw_fd(), request))?;
        Ok(OwnedFd::from_raw_fd(fd))
    }
}
