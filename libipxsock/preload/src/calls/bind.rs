//! `bind` and `listen`: where a server joins the node.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::time::Duration;

use ipxcontrol::{Kind, Reply, Request};
use libc::{sockaddr, socklen_t};

use super::join::join_udp;
use super::ports;
use crate::blank::Blank;
use crate::edge::{Result, Stop, answer, checked, guarded, wait};
use crate::kernel::{KernelSocket, borrow, once_port_is_free, set_option};
use crate::swap::Traits;
use crate::{descriptors, flags, policy, real, session, settings};

#[unsafe(no_mangle)]
unsafe extern "C" fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let (wanted, kernel_bind) = unsafe {
        (crate::sockaddr::read(address, len), || {
            real::bind(fd, address, len)
        })
    };
    let result = guarded(|| match Blank::of(fd) {
        // SAFETY: the program's arguments, as it gave them.
        Some(blank) => blank.bind(unsafe { crate::sockaddr::read_direct(address, len) }?.0),
        None if descriptors::label(fd).is_some() => Err(Stop::Fail(libc::EINVAL)),
        None => bind_ip(fd, wanted.ok_or(Stop::NotOurs)?, || checked(kernel_bind())),
    });
    if let Some(address) = wanted {
        policy::trace(
            || format!("bind({fd}, {address})"),
            &result,
            |_| served_by(fd),
        );
    }
    answer(result, kernel_bind)
}

fn bind_ip(
    fd: c_int,
    address: SocketAddr,
    kernel_bind: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let unbound = KernelSocket::of(fd)?;
    let socket = KernelSocket { address, ..unbound };
    policy::check(address.ip())?;
    policy::confine(fd)?;
    let is_own = session::is_the_nodes(address.ip())
        && matches!(
            session::ask(&Request::Identify {
                address: address.ip()
            }),
            Ok(Reply::Host { is_local: true, .. })
        );
    if is_own {
        // The kernel does not have this address, but can be made to remember it until `listen`.
        set_option(fd, libc::IPPROTO_IP, libc::IP_FREEBIND, 1)?;
    }
    let may_join = (is_own || address.ip().to_canonical().is_unspecified())
        && unbound.address.port() == 0
        && unbound.address.is_ipv6() == address.is_ipv6();
    match socket.protocol {
        libc::IPPROTO_UDP if may_join => {}
        // It may yet be a client's, as libnfs's are. So it joins only at `listen`.
        libc::IPPROTO_TCP if may_join => return ports::bind_tcp(&socket).map(|()| 0),
        _ => return once_port_is_free(address.port(), kernel_bind),
    }
    // The daemon chooses a port that is left open, since it must be free in the stack as well.
    if address.port() != 0 {
        once_port_is_free(address.port(), &kernel_bind)?;
    }
    match join_udp(&socket) {
        Ok(()) => Ok(0),
        Err(stop) if !can_go_without(&socket, stop) => Err(stop),
        Err(_) if address.port() == 0 => kernel_bind(),
        Err(_) => Ok(0),
    }
}

fn served_by(fd: c_int) -> String {
    descriptors::label(fd)
        .map_or("kernel", |_| "node and kernel")
        .into()
}

/// Whether a server that could not join the node should go on with the kernel's socket alone.
fn can_go_without(socket: &KernelSocket, stop: Stop) -> bool {
    match stop {
        // Of the listeners that share a port, the first has the node's clients.
        Stop::Fail(libc::EADDRINUSE) => socket.shares_port(),
        // It is the host's own address on a subnet that the node is on too.
        Stop::Fail(libc::EADDRNOTAVAIL) => true,
        Stop::Fail(libc::ENETDOWN) if !session::is_stand_in(socket.address.ip()) => {
            policy::warn_of_no_daemon(socket.address.port());
            true
        }
        _ => false,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn listen(fd: c_int, backlog: c_int) -> c_int {
    // SAFETY: it follows no pointer.
    let kernel_listen = || unsafe { real::listen(fd, backlog) };
    let result = guarded(|| match Blank::of(fd) {
        Some(blank) => blank.listen(backlog),
        None => listen_ip(fd, backlog, || checked(kernel_listen())),
    });
    policy::trace(|| format!("listen({fd})"), &result, |_| served_by(fd));
    answer(result, kernel_listen)
}

fn listen_ip(
    fd: c_int,
    backlog: c_int,
    kernel_listen: impl Fn() -> Result<c_int>,
) -> Result<c_int> {
    let socket = match descriptors::label(fd).map(|label| label.kind) {
        Some(Kind::Listener(_)) => return Ok(0),
        Some(Kind::Datagram(_)) => return Err(Stop::Fail(libc::EOPNOTSUPP)),
        Some(_) => return Err(Stop::Fail(libc::EINVAL)),
        None => KernelSocket::of(fd)?,
    };
    policy::confine(fd)?;
    if socket.protocol == libc::IPPROTO_TCP && socket.address.port() == 0 && socket.can_join() {
        // If it cannot be bound now, the kernel's `listen` has the answer.
        let _ = ports::bind_tcp(&socket);
    }
    once_port_is_free(socket.address.port(), kernel_listen)?;
    // Only now is it sure to have a port.
    let socket = KernelSocket::of(fd)?;
    if socket.protocol != libc::IPPROTO_TCP
        || !socket.can_join()
        || !policy::get().publishes(socket.address.port())
    {
        return Ok(0);
    }
    let traits = Traits::of(fd)?;
    let request = Request::Listen {
        local: socket.local(),
        backlog: backlog as u32,
        settings: settings::in_effect(fd),
    };
    match session::open(&request, Some(borrow(fd))) {
        Ok(listener) => traits.swap_in(listener)?,
        Err(stop) if can_go_without(&socket, stop) => {}
        Err(stop) => {
            // SAFETY: it follows no pointer. It makes the kernel's socket stop listening again.
            unsafe { real::shutdown(fd, libc::SHUT_RD) };
            return Err(stop);
        }
    }
    Ok(0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn shutdown(fd: c_int, how: c_int) -> c_int {
    let how = match guarded(|| Ok(descriptors::label(fd).ok_or(Stop::NotOurs)?.kind)) {
        Ok(Kind::Listener(_)) if how == libc::SHUT_WR => return 0,
        Ok(kind @ (Kind::Listener(_) | Kind::Datagram(_))) => {
            flags::set(fd, flags::SHUT_DOWN, true);
            // A listener stops for good, and the daemon hears only of a full shutdown.
            if matches!(kind, Kind::Listener(_)) {
                libc::SHUT_RDWR
            } else {
                how
            }
        }
        // Once the daemon has gone it changes nothing, and must not explain the hang-up.
        Ok(Kind::Stream { .. }) if wait(fd, 0, Some(Duration::ZERO)) == Ok(false) => {
            let flag = |flag, other_half| if how == other_half { 0 } else { flag };
            flags::set(
                fd,
                flag(flags::SHUT_DOWN, libc::SHUT_RD) | flag(flags::READ_SHUT, libc::SHUT_WR),
                true,
            );
            how
        }
        _ => how,
    };
    // SAFETY: it follows no pointer.
    unsafe { real::shutdown(fd, how) }
}
