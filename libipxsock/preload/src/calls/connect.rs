//! `connect`.

use std::ffi::c_int;
use std::net::SocketAddr;

use ipxcontrol::Kind;
use libc::{sockaddr, socklen_t};

use super::on_socket;
use crate::base::edge::{Result, Stop, checked, fail};
use crate::base::kernel::KernelSocket;
use crate::base::real;
use crate::base::sockaddr::Name;
use crate::direct;
use crate::process::table::{Socket, State};
use crate::process::{policy, session};
use crate::sockets::{connect, resolve, udp};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn connect(
    fd: c_int,
    address: *const sockaddr,
    len: socklen_t,
) -> c_int {
    // SAFETY: the program's arguments, as it gave them.
    let (name, kernel_connect) =
        unsafe { (Name::new(address, len), || real::connect(fd, address, len)) };
    let ours = |socket: Socket| {
        let result = connect_to(socket, name, || checked(kernel_connect()).map(drop));
        if let Some(remote) = name.ip() {
            let outcome = match result {
                Ok(()) | Err(Stop::Fail(libc::EINPROGRESS)) => Ok(policy::route(remote.ip())),
                Err(stop) => Err(stop),
            };
            policy::trace(format_args!("connect({fd}, {remote})"), outcome);
        }
        result.map(|()| 0)
    };
    // SAFETY: it is the program's descriptor.
    unsafe { on_socket(fd, ours, kernel_connect) }
}

fn connect_to(socket: Socket, name: Name, kernel_connect: impl Fn() -> Result<()>) -> Result<()> {
    let is_disconnect = name.family() == Some(libc::AF_UNSPEC);
    name.ip()
        .map_or(Ok(()), |remote| policy::check(remote.ip()))?;
    match (resolve::state(socket), name.ip()) {
        (State::Blank, _) if !is_disconnect => {
            direct::blank(socket)?.connect(socket, name.direct()?)
        }
        (State::Stream | State::Labelled, _) => match resolve::label(socket)?.kind {
            Kind::Datagram(_) if is_disconnect => direct::datagram::connect(socket, None),
            Kind::Datagram(_) => direct::datagram::connect(socket, Some(name.direct()?)),
            Kind::Listener(_) => fail(libc::EISCONN),
            _ if is_disconnect => connect::dissolve(socket),
            _ => connect::again(socket),
        },
        (_, Some(remote)) if session::is_the_nodes(remote.ip()) => to_the_node(socket, remote),
        (State::Udp, _) => kernel_connect().map(|()| _ = udp::follow_kernel(socket)),
        (State::Listener, _) => {
            kernel_connect().map(|()| crate::sockets::join::stop_listening(socket))
        }
        (state @ (State::KernelTcp | State::KernelUdp), Some(_)) => {
            // Another holder may have given it a companion, which has to be told.
            if resolve::state_of_copy(socket) == State::Udp {
                return connect_to(socket, name, kernel_connect);
            }
            let result = kernel_connect();
            if matches!(result, Ok(()) | Err(Stop::Fail(libc::EINPROGRESS)))
                && socket.check_open().is_ok()
            {
                udp::hear_ip_again(socket);
                socket.slot.change_state(state, State::Raw);
            }
            result
        }
        // It is free to come to the node again.
        (State::Raw, None) if is_disconnect => {
            kernel_connect().map(|()| _ = socket.slot.change_state(State::Raw, State::Unknown))
        }
        _ => Err(Stop::NotOurs),
    }
}

fn to_the_node(socket: Socket, remote: SocketAddr) -> Result<()> {
    let kernel = connect::known_tcp(socket).map_or_else(|| KernelSocket::of(socket.fd), Ok)?;
    match kernel.protocol {
        libc::IPPROTO_TCP => connect::to_ip(socket, kernel, remote),
        libc::IPPROTO_UDP => udp::connect(socket, &kernel, remote),
        // The host may be able to ping the node's IPv4 peers, but IPX has only TCP and UDP.
        _ if session::is_stand_in(remote.ip()) => fail(libc::ENETUNREACH),
        _ => Err(Stop::NotOurs),
    }
}
