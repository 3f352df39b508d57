//! The options at `SOL_IPX`, and the family and type that an `AF_IPX` socket reports.
//!
//! The [crate root](crate) defines *pair* and *SPX*.

use std::ffi::c_int;

use ipxaddress::{Family, Scope};
use ipxcontrol::{Address, Local, SocketKind};

use crate::process::table::{Socket, State};
use crate::sockets::identify;
use crate::sockets::pair::flags;
use crate::sockets::pair::spx::{SOL_IPX, SPX_DATASTREAM};
use crate::sockets::unbound_ipx::{Transport, UnboundIpx};
use crate::sys::result::{CallError, Result, fail};

/// The option that sets the packet type in the IPX header, from `<netipx/ipx.h>`.
const IPX_TYPE: c_int = 1;
/// The option that lets a raw IPX socket send datagrams that need fragmentation. It is an extension
/// of this library, declared in `ipxsock.h`.
const IPX_FRAGMENT: c_int = 1791;

/// The highest datastream type that a program may use. The datastream type is a byte in the SPX
/// header with which a program labels its messages. SPX reserves 0xfe and 0xff for the disconnect
/// and its acknowledgement.
const LAST_DATASTREAM: c_int = 0xfd;

/// The family and transport of an `AF_IPX` or `AF_UNSPEC` socket, bound or not. An `AF_UNSPEC`
/// socket serves both IPX and IPv4.
pub fn identify(socket: Socket) -> Option<(c_int, Transport)> {
    let domain = |is_unspec| {
        if is_unspec {
            libc::AF_UNSPEC
        } else {
            libc::AF_IPX
        }
    };
    let kind = match identify::state(socket) {
        State::UnboundIpx => {
            return UnboundIpx::of(socket.fd)
                .map(|state| (domain(state.is_unspec), state.transport));
        }
        State::TcpPair | State::MessagePair => identify::metadata(socket).ok()?.kind,
        _ => return None,
    };
    Some(match (kind, kind.remote()) {
        (SocketKind::Datagram(Local::Raw(_)), _) => (libc::AF_IPX, Transport::Raw),
        (SocketKind::Listener(Local::Spx(_)), _) | (_, Some(Address::Spx(_))) => {
            (libc::AF_IPX, Transport::Spx)
        }
        (SocketKind::Datagram(Local::AfIpx(binding)), _) => {
            (domain(binding.scope == Scope::Unspec), Transport::Udp)
        }
        (SocketKind::Listener(Local::AfIpx(binding)), _) => {
            (domain(binding.scope == Scope::Unspec), Transport::Tcp)
        }
        (_, Some(Address::AfIpx(remote))) => {
            (domain(remote.host.family() != Family::Ipx), Transport::Tcp)
        }
        _ => return None,
    })
}

/// The bits of the pair's [`flags`] that store the option `name`.
fn mask(socket: Socket, name: c_int) -> Result<u64> {
    match (identify(socket).ok_or(CallError::PassThrough)?.1, name) {
        (Transport::Raw, IPX_TYPE) | (Transport::Spx, SPX_DATASTREAM) => Ok(flags::PACKET_TYPE),
        (Transport::Raw, IPX_FRAGMENT) => Ok(flags::MAY_FRAGMENT),
        _ => fail(libc::ENOPROTOOPT),
    }
}

/// The socket's `UnboundIpx` record, if the socket has no pair yet. Its options are then stored in
/// that record, and not in a pair's flags.
fn unbound(socket: Socket) -> Option<UnboundIpx> {
    (socket.slot.state() == State::UnboundIpx).then(|| UnboundIpx::of(socket.fd))?
}

/// Sets an option at `SOL_IPX`.
pub fn set(socket: Socket, name: c_int, value: &[u8]) -> Result<()> {
    let mask = mask(socket, name)?;
    let value = c_int::from_ne_bytes(*value.first_chunk().ok_or(CallError::Errno(libc::EINVAL))?);
    let value = match name {
        IPX_FRAGMENT => (value != 0).into(),
        SPX_DATASTREAM if !(0..=LAST_DATASTREAM).contains(&value) => return fail(libc::EINVAL),
        _ => value as u64,
    };
    match unbound(socket) {
        Some(mut state) => {
            state.options = flags::with_field(state.options, mask, value);
            state.save(socket.fd)?;
        }
        None => flags::set_field(socket.fd, mask, value),
    }
    Ok(())
}

/// The value of an option at `SOL_IPX`, or of `SO_DOMAIN`, `SO_PROTOCOL` or `SO_TYPE` where the
/// library answers in place of the underlying socket.
pub fn get(socket: Socket, level: c_int, name: c_int) -> Result<c_int> {
    let transport = || Ok(identify(socket).ok_or(CallError::PassThrough)?.1);
    match (level, name) {
        (libc::SOL_SOCKET, libc::SO_DOMAIN) => {
            Ok(identify(socket).ok_or(CallError::PassThrough)?.0)
        }
        (libc::SOL_SOCKET, libc::SO_PROTOCOL)
            if matches!(transport(), Result::Ok(Transport::Raw | Transport::Spx)) =>
        {
            Ok(0)
        }
        (libc::SOL_SOCKET, libc::SO_TYPE) if transport()? == Transport::Spx => {
            Ok(libc::SOCK_SEQPACKET)
        }
        (SOL_IPX, _) => {
            let mask = mask(socket, name)?;
            let flags =
                unbound(socket).map_or_else(|| flags::load(socket.fd), |state| state.options);
            Ok(flags::field(flags, mask) as c_int)
        }
        _ => Err(CallError::PassThrough),
    }
}

/// `IPX_TYPE`, or 0 for a socket that has none.
pub fn packet_type(socket: Socket) -> u8 {
    get(socket, SOL_IPX, IPX_TYPE).unwrap_or(0) as u8
}

/// Sets `IPX_TYPE`. When Linux had IPX, its `connect` set this option from the `sipx_type` field of
/// the peer's `sockaddr_ipx`. Our `connect` calls this function to do the same.
pub fn set_packet_type(socket: Socket, packet_type: u8) {
    let _ = set(socket, IPX_TYPE, &c_int::from(packet_type).to_ne_bytes());
}
