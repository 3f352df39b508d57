//! `getsockname` and `getpeername`.
//!
//! The [crate root](crate) defines *pair* and *metadata*.

use std::ffi::c_int;

use ipxcontrol::{Address, Description, Local, Request, SocketKind, SocketMetadata};
use libc::{sockaddr, socklen_t};

use super::on_socket;
use crate::af_ipx;
use crate::process::daemon;
use crate::process::table::{Socket, State};
use crate::sockets::pair::{flags, stream};
use crate::sockets::{identify, udp};
use crate::sys::result::{CallError, Result, fail};
use crate::sys::{self, real};

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn getsockname(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        let ours = |socket: Socket| report(socket, local(socket)?, address, len);
        on_socket(fd, ours, || real::getsockname(fd, address, len))
    }
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn getpeername(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: these are the program's own arguments.
    unsafe {
        let ours = |socket: Socket| report(socket, remote(socket)?, address, len);
        on_socket(fd, ours, || real::getpeername(fd, address, len))
    }
}

/// Writes `address` to the program's buffer. A `sockaddr_ipx` also gets the socket's `IPX_TYPE`,
/// the packet type of its IPX headers.
///
/// # Safety
/// `to` is null, or `len` says how many bytes can be written there.
unsafe fn report(
    socket: Socket,
    address: Address,
    to: *mut sockaddr,
    len: *mut socklen_t,
) -> Result<c_int> {
    let packet_type = match address {
        Address::AfIpx(_) => af_ipx::options::packet_type(socket),
        _ => 0,
    };
    // SAFETY: the caller meets this function's safety requirements.
    unsafe { sys::sockaddr::write(&sys::sockaddr::bytes(address, packet_type), to, len) }
        .map(|()| 0)
}

/// Asks the daemon for the socket's current addresses.
fn describe(metadata: SocketMetadata) -> Result<Description> {
    daemon::description(daemon::request_optional(&Request::Describe {
        socket: metadata.key,
    })?)
}

/// Whether an `AF_IPX` datagram socket has a peer.
fn is_connected(socket: Socket) -> bool {
    flags::load(socket.fd) & flags::CONNECTED != 0
}

/// The address for `getsockname`.
fn local(socket: Socket) -> Result<Address> {
    let metadata = match identify::state_for_peer(socket) {
        State::UnboundIpx => return af_ipx::unbound(socket)?.name(),
        State::UdpWithCompanion => {
            return udp::connection(socket)
                .ok()
                .and_then(|found| found.source)
                .ok_or(CallError::PassThrough);
        }
        State::TcpPair | State::MessagePair => identify::metadata(socket)?,
        _ => return Err(CallError::PassThrough),
    };
    let as_bound = |local| match local {
        Local::Ip { address, .. } => Ok(Address::Ip(address)),
        local => af_ipx::config::local_address(local),
    };
    match metadata.kind {
        SocketKind::Accepted { local, .. } => Ok(local),
        SocketKind::Outgoing { local, .. } => {
            // The daemon chooses the source address and port, so ask it first. After the connection
            // has ended, they are in the metadata of the daemon's end of the pair. If neither gives
            // them, report the address that the program bound.
            let at_the_end = || match SocketMetadata::of_peer(socket.fd)?.kind {
                SocketKind::Closed { local, .. } => local,
                _ => None,
            };
            let chosen = describe(metadata)
                .ok()
                .and_then(|found| found.source)
                .or_else(at_the_end);
            chosen.map_or_else(|| as_bound(local), Ok)
        }
        SocketKind::Datagram(_) => af_ipx::datagram::local_address(socket, metadata.key),
        // The metadata was written before the daemon chose a port, so ask the daemon for it.
        SocketKind::Listener(local) if local.port() == 0 => {
            as_bound(describe(metadata)?.spec.local().unwrap_or(local))
        }
        SocketKind::Listener(local) => as_bound(local),
        SocketKind::Companion | SocketKind::Closed { .. } => Err(CallError::PassThrough),
    }
}

/// The address for `getpeername`.
fn remote(socket: Socket) -> Result<Address> {
    let metadata = match identify::state_for_peer(socket) {
        State::UdpWithCompanion => {
            return udp::connection(socket)?
                .spec
                .peer()
                .ok_or(CallError::PassThrough);
        }
        State::TcpPair | State::MessagePair => identify::metadata(socket)?,
        _ => return Err(CallError::PassThrough),
    };
    let remote = match metadata.kind {
        SocketKind::Datagram(_) if is_connected(socket) => describe(metadata)?.spec.peer(),
        kind => kind.remote().filter(|_| stream::is_connected(socket)),
    };
    remote.map_or(fail(libc::ENOTCONN), Ok)
}
