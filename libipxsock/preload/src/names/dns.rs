//! Answers `.ipx` queries from a program's own resolver, such as c-ares.
//!
//! Such a resolver sends its queries from an ordinary UDP socket. The library passes a query about
//! an IPX host to the daemon, instead of to the name server. The daemon writes the response to the
//! socket's companion, with the name server as its source.
//!
//! The [crate root](crate) defines *node*, *companion* and *slot*.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::dns::{DnsQuery, name_servers};
use ipxcontrol::{Descriptor, Request};
use rustix::fs::{Mode, OFlags};

use crate::process::daemon;
use crate::process::table::{Socket, State};
use crate::sockets::companion::{Companion, server};
use crate::sockets::identify;
use crate::sys::message::Outgoing;
use crate::sys::result::{CallError, Result, fail};

/// A bit in the `key` field of a UDP socket's slot: the socket is connected to a name server. A UDP
/// socket has no other use for that field.
const CONNECTED: u64 = 1 << 32;

/// A bit in the `key` field of a UDP socket's slot: the library reported success for a `connect` to
/// a name server, although the kernel has no route to that server. The low 32 bits hold the
/// server's IPv4 address.
const UNREACHABLE: u64 = 1 << 33;

/// Whether `address` is a name server on the host's IP network: port 53, and not reached through
/// the node.
fn is_name_server(address: &SocketAddr) -> bool {
    address.port() == DnsQuery::PORT && !daemon::is_routed_through_node(address.ip())
}

fn is_udp(socket: Socket) -> bool {
    matches!(
        identify::state(socket),
        State::KernelUdp | State::UdpWithCompanion
    )
}

/// The socket's companion, which is created if there is none yet.
fn companion(socket: Socket) -> Option<Companion> {
    if socket.slot.state() == State::KernelUdp {
        server::synchronize_udp(socket);
    }
    Companion::checked(socket)
}

/// Runs `connect`, and records whether it has connected a UDP socket to a name server.
pub fn connecting(
    socket: Socket,
    remote: Option<SocketAddr>,
    connect: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some(remote) = remote.filter(|remote| is_name_server(remote) && is_udp(socket)) else {
        if socket.slot.state() == State::UdpWithCompanion {
            socket.slot.key.store(0, Relaxed);
        }
        return connect();
    };
    // Create the companion now. Without one, the library would stop managing the socket once it is
    // connected.
    drop(companion(socket));
    let key = match (connect(), remote) {
        (Ok(()), _) => CONNECTED,
        // The kernel has no route to a configured name server, but report success. Otherwise the
        // resolver would give up before it sent its query, although `.ipx` names need no IP.
        (Err(CallError::Errno(libc::ENETUNREACH)), SocketAddr::V4(remote))
            if is_in_resolv_conf(*remote.ip()) =>
        {
            UNREACHABLE | u64::from(remote.ip().to_bits())
        }
        (error, _) => return error,
    };
    socket.slot.key.store(key, Relaxed);
    Ok(())
}

#[inline(never)]
fn is_in_resolv_conf(server: Ipv4Addr) -> bool {
    let mut text = [0; 4096];
    let len = rustix::fs::open(c"/etc/resolv.conf", OFlags::CLOEXEC, Mode::empty())
        .and_then(|file| rustix::io::read(Descriptor::from(file), &mut text[..]));
    let text = str::from_utf8(&text[..len.unwrap_or(0)]).unwrap_or_default();
    name_servers(text).any(|listed| listed.parse() == Ok(server))
}

/// The destination of a message, if that destination is a name server. `remote` is the address in
/// the message, or `None` if the message is for the socket's connected peer.
#[inline]
pub fn destination(socket: Socket, state: State, remote: Option<SocketAddr>) -> Option<SocketAddr> {
    let key = match state {
        State::KernelUdp | State::UdpWithCompanion => socket.slot.key.load(Relaxed),
        _ => return None,
    };
    match remote {
        Some(remote) => Some(remote).filter(is_name_server),
        None if key == CONNECTED => rustix::net::getpeername(socket.fd).ok()??.try_into().ok(),
        None => (key & UNREACHABLE != 0)
            .then(|| (Ipv4Addr::from_bits(key as u32), DnsQuery::PORT).into()),
    }
}

/// Passes `message` to the daemon if it is a query that the node answers. For any other message,
/// returns `None`, so that the caller sends it normally. But if that message has no destination
/// address and the socket only appears connected ([`UNREACHABLE`]), the result is `ENETUNREACH`.
#[inline(never)]
pub fn send(socket: Socket, server: SocketAddr, message: &Outgoing) -> Option<Result<isize>> {
    let start: [u8; DnsQuery::MAX_LEN] = message.first_bytes().ok()?;
    let Some(query) = DnsQuery::for_node(&start, daemon::pool()) else {
        let is_unreachable = socket.slot.key.load(Relaxed) & UNREACHABLE != 0;
        return (is_unreachable && message.name().is_none()).then(|| fail(libc::ENETUNREACH));
    };
    let ask = || {
        let companion = companion(socket).ok_or(CallError::Errno(libc::ENETDOWN))?;
        let respond_on = Some((companion.key(), server));
        match daemon::request_optional(&Request::Dns { query, respond_on }) {
            // A daemon that is late to reply still handles the query, so it counts as sent.
            Ok(_) | Err(daemon::UNANSWERED) => Ok(message.len()? as isize),
            Err(error) => Err(error),
        }
    };
    Some(ask())
}
