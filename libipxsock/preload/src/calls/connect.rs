//! `connect`: decides whether the kernel or the node makes the connection.
//!
//! The [crate root](crate) defines *node*, *pair*, *companion*, *holder* and *stand-in*.

use std::ffi::c_int;
use std::net::SocketAddr;

use ipxcontrol::{SocketKind, SocketMetadata};
use libc::{sockaddr, socklen_t};

use super::on_socket;
use crate::af_ipx;
use crate::names::dns;
use crate::process::table::{Socket, State};
use crate::process::{daemon, policy};
use crate::sockets::pair::stream;
use crate::sockets::{connect, identify, udp};
use crate::sys::kernel::KernelSocket;
use crate::sys::real;
use crate::sys::result::{CallError, Result, checked, fail};
use crate::sys::sockaddr::Sockaddr;

#[unsafe(no_mangle)]
pub(super) unsafe extern "C-unwind" fn connect(
    fd: c_int,
    address: *const sockaddr,
    len: socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    let (name, kernel_connect) = unsafe {
        (Sockaddr::new(address, len), || {
            real::connect(fd, address, len)
        })
    };
    let ours = |socket: Socket| {
        // `dns::connecting` runs the closure, and tracks UDP sockets that connect to a name server.
        let result = dns::connecting(socket, name.ip(), || {
            connect_to(socket, name, || checked(kernel_connect()).map(drop))
        });
        if let Some(remote) = name.ip() {
            let outcome = match result {
                Ok(()) | Err(CallError::Errno(libc::EINPROGRESS)) => Ok(policy::route(remote.ip())),
                Err(error) => Err(error),
            };
            policy::trace(format_args!("connect({fd}, {remote})"), outcome);
        }
        result.map(|()| 0)
    };
    // SAFETY: the program passed `fd` to this call.
    unsafe { on_socket(fd, ours, kernel_connect) }
}

/// Dispatches on the socket's state and on the address. `kernel_connect` makes the program's
/// original call.
fn connect_to(
    socket: Socket,
    name: Sockaddr,
    kernel_connect: impl Fn() -> Result<()>,
) -> Result<()> {
    let is_disconnect = name.family() == Some(libc::AF_UNSPEC);
    name.ip()
        .map_or(Ok(()), |remote| policy::check(remote.ip()))?;
    // The descriptor may still be the pair of an earlier, failed attempt to connect, although
    // another holder has gone back to a kernel socket. A disconnect then has nothing to do, and a
    // new attempt first replaces that pair by a kernel socket.
    match identify::state(socket) {
        State::TcpPair if is_disconnect && stream::may_reconnect(socket) => return Ok(()),
        State::TcpPair => connect::renew(socket)?,
        _ => {}
    }
    match (socket.slot.state(), name.ip()) {
        (State::UnboundIpx, _) if !is_disconnect => {
            af_ipx::unbound(socket)?.connect(socket, name.af_ipx()?)
        }
        (State::TcpPair | State::MessagePair, _) => connect_pair(socket, name),
        (_, Some(remote)) if daemon::is_routed_through_node(remote.ip()) => {
            to_the_node(socket, remote)
        }
        (State::UdpWithCompanion, _) => {
            kernel_connect().map(|()| _ = udp::after_kernel_connect(socket))
        }
        // If the kernel's `connect` succeeds, as with `AF_UNSPEC`, the socket is no longer
        // listening. So its companion must stop too.
        (State::ListenerWithCompanion, _) => {
            kernel_connect().map(|()| crate::sockets::companion::server::stop_listening(socket))
        }
        (state @ (State::KernelTcp | State::KernelUdp), Some(_)) => {
            // Another holder may have given the socket a companion, which must be updated too.
            if identify::state_for_peer(socket) == State::UdpWithCompanion {
                return connect_to(socket, name, kernel_connect);
            }
            let result = kernel_connect();
            if matches!(result, Ok(()) | Err(CallError::Errno(libc::EINPROGRESS)))
                && socket.check_open().is_ok()
            {
                // The socket now has an IP peer, so the library stops managing it. First remove any
                // filter against IP datagrams that an earlier `connect` through the node attached.
                udp::detach_drop_filter(socket);
                socket.slot.change_state(state, State::Unmanaged);
            }
            result
        }
        // After disconnecting from an IP peer, the socket may be used on the node again.
        (State::Unmanaged, None) if is_disconnect => kernel_connect()
            .map(|()| _ = socket.slot.change_state(State::Unmanaged, State::Unknown)),
        _ => Err(CallError::PassThrough),
    }
}

/// `connect` on a descriptor that is already a pair. `AF_UNSPEC` asks to disconnect it.
fn connect_pair(socket: Socket, name: Sockaddr) -> Result<()> {
    let SocketMetadata { key, kind } = identify::metadata(socket)?;
    match (kind, name.family() == Some(libc::AF_UNSPEC)) {
        (SocketKind::Datagram(local), true) => af_ipx::datagram::connect(socket, key, local, None),
        (SocketKind::Datagram(local), false) => {
            af_ipx::datagram::connect(socket, key, local, Some(name.af_ipx()?))
        }
        (SocketKind::Listener(_), _) | (SocketKind::Accepted { .. }, false) => fail(libc::EISCONN),
        (_, true) => connect::disconnect(socket, key),
        (_, false) => connect::repeat(socket, key),
    }
}

/// Connects a kernel socket to an address that is reached through the node.
fn to_the_node(socket: Socket, remote: SocketAddr) -> Result<()> {
    let kernel =
        connect::unused_private_tcp(socket).map_or_else(|| KernelSocket::of(socket.fd), Ok)?;
    match kernel.protocol {
        libc::IPPROTO_TCP => connect::from_ip_socket(socket, kernel, remote),
        libc::IPPROTO_UDP => udp::connect(socket, &kernel, remote),
        // Another protocol, such as ICMP, may use the kernel to reach a subnet on which the node
        // runs IPv4 (a link's `ipv4=`). Only TCP and UDP can reach a stand-in.
        _ if daemon::is_stand_in(remote.ip()) => fail(libc::ENETUNREACH),
        _ => Err(CallError::PassThrough),
    }
}
