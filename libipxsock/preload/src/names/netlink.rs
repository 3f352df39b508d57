//! Adds the addresses of the virtual interface [`ipx0`](super::interfaces) to the address list that
//! a netlink routing socket returns.
//!
//! Servers such as dnsmasq read their interfaces this way, and refuse clients that arrive on an
//! unlisted one.
//!
//! The [crate root](crate) defines *slot*.

use std::ffi::c_int;
use std::net::IpAddr;
use std::sync::atomic::Ordering::SeqCst;

use arrayvec::ArrayVec;
use ipxcontrol::{IPV6_PREFIX_LEN, Reply, Request, Role, ipv6_stand_in};
use rustix::net::netlink::SocketAddrNetlink;

use super::interfaces::NAME;
use crate::process::daemon;
use crate::process::table::Socket;
use crate::sockets::companion::ancillary::INTERFACE_INDEX;
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{CallError, Result};

/// The lengths of `struct nlmsghdr` and `struct ifaddrmsg`.
const HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;

/// A bit in the `key` field of the socket's slot. It is set when the program requests all
/// addresses, and cleared when the program has received those of `ipx0`. While it is set, bits 32
/// to 39 of `key` hold the request's family, and the low 32 bits its sequence number.
const IS_PENDING: u64 = 1 << 40;

/// One or both of the `RTM_NEWADDR` messages for `ipx0`.
type Datagram = ArrayVec<u8, 160>;

/// The fields that we need from a request's `struct nlmsghdr` and `struct ifaddrmsg`.
struct RequestHeader {
    kind: u16,
    request_flags: u16,
    sequence: u32,
    family: u8,
    interface: u32,
}

impl RequestHeader {
    fn parse(bytes: [u8; HEADER + ADDRESS_HEADER]) -> Self {
        let u16_at = |at: usize| u16::from_ne_bytes([bytes[at], bytes[at + 1]]);
        let u32_at = |at: usize| u32::from_ne_bytes(std::array::from_fn(|n| bytes[at + n]));
        Self {
            kind: u16_at(4),
            request_flags: u16_at(6),
            sequence: u32_at(8),
            family: bytes[HEADER],
            interface: u32_at(HEADER + 4),
        }
    }
}

/// If the request asks for all addresses, sends it, and records it in the socket's slot for
/// `receive`. Any other request is left for libc to send.
pub fn send(socket: Socket, message: &Outgoing, flags: c_int) -> Result<isize> {
    let RequestHeader {
        kind,
        request_flags,
        sequence,
        family,
        interface,
    } = RequestHeader::parse(message.first_bytes()?);
    let dump = libc::NLM_F_DUMP as u16;
    if kind != libc::RTM_GETADDR || request_flags & dump != dump || interface != 0 {
        return Err(CallError::PassThrough);
    }
    let sent = message.send(socket.fd, flags)?;
    socket.slot.key.store(
        IS_PENDING | u64::from(family) << 32 | u64::from(sequence),
        SeqCst,
    );
    Ok(sent)
}

/// Returns the addresses of `ipx0` as the first part of the answer to a request for all addresses.
/// The kernel's own parts follow in later receives.
pub fn receive(socket: Socket, message: &mut Incoming, flags: c_int) -> Result<isize> {
    let pending = match flags & libc::MSG_PEEK {
        0 => socket.slot.key.swap(0, SeqCst),
        _ => socket.slot.key.load(SeqCst),
    };
    if pending & IS_PENDING == 0 {
        return Err(CallError::PassThrough);
    }
    let datagram =
        list(socket, pending as u32, (pending >> 32) as u8).filter(|list| !list.is_empty());
    let Some(datagram) = datagram else {
        socket.slot.key.store(0, SeqCst);
        return Err(CallError::PassThrough);
    };
    let copied = message.fill(&datagram)?;
    // A netlink source address with the port id 0, which means the kernel.
    let mut from_the_kernel = [0; size_of::<libc::sockaddr_nl>()];
    from_the_kernel[..2].copy_from_slice(&(libc::AF_NETLINK as libc::sa_family_t).to_ne_bytes());
    message.set_raw_name(&from_the_kernel)?;
    Ok(if flags & libc::MSG_TRUNC != 0 {
        datagram.len()
    } else {
        copied
    } as isize)
}

/// The `RTM_NEWADDR` messages for the addresses of `ipx0` in `family`, or `None` if the daemon does
/// not supply them.
fn list(socket: Socket, sequence: u32, family: u8) -> Option<Datagram> {
    let port = SocketAddrNetlink::try_from(rustix::net::getsockname(socket.fd).ok()?)
        .ok()?
        .pid();
    // Index 0 is the node's primary IPX interface. The addresses of `ipx0` are the stand-ins for
    // that interface's IPX address.
    let Ok(Reply::Interface(Some(link))) =
        daemon::request_optional(&Request::Interface { index: 0 })
    else {
        return None;
    };
    let lease = Request::LeaseStandIn {
        address: link.address,
        role: Role::Outbound,
    };
    let Ok(Reply::StandIn(ipv4)) = daemon::request_optional(&lease) else {
        return None;
    };
    let addresses = [
        (libc::AF_INET, ipv4.into(), daemon::pool().prefix_len()),
        (
            libc::AF_INET6,
            ipv6_stand_in(link.address).into(),
            IPV6_PREFIX_LEN,
        ),
    ];
    let wanted = (addresses.into_iter())
        .filter(|(own, ..)| [libc::AF_UNSPEC, *own].contains(&family.into()));
    Some(
        wanted
            .flat_map(|(family, address, prefix)| {
                new_address([sequence, port], family as u8, address, prefix)
            })
            .collect(),
    )
}

/// One `RTM_NEWADDR` message. `sequence` is that of the request, and `port` is the netlink port id
/// of the program's socket.
fn new_address([sequence, port]: [u32; 2], family: u8, address: IpAddr, prefix: u8) -> Datagram {
    let mut body: Datagram = [
        family,
        prefix,
        libc::IFA_F_PERMANENT as u8,
        libc::RT_SCOPE_UNIVERSE,
    ]
    .into_iter()
    .collect();
    body.extend(INTERFACE_INDEX.to_ne_bytes());
    // An attribute has a 4-byte header of length and type, and is padded to a multiple of 4 bytes.
    let mut attribute = |kind: u16, data: &[u8]| {
        body.extend(
            [4 + data.len() as u16, kind]
                .into_iter()
                .flat_map(u16::to_ne_bytes),
        );
        body.extend(
            data.iter()
                .copied()
                .chain([0; 3])
                .take(data.len().next_multiple_of(4)),
        );
    };
    match address {
        IpAddr::V4(address) => {
            attribute(libc::IFA_ADDRESS, &address.octets());
            attribute(libc::IFA_LOCAL, &address.octets());
            attribute(libc::IFA_LABEL, NAME.to_bytes_with_nul());
        }
        IpAddr::V6(address) => attribute(libc::IFA_ADDRESS, &address.octets()),
    }
    let len = (HEADER + body.len()) as u32;
    (len.to_ne_bytes().into_iter())
        .chain(
            [libc::RTM_NEWADDR, libc::NLM_F_MULTI as u16]
                .into_iter()
                .flat_map(u16::to_ne_bytes),
        )
        .chain([sequence, port].into_iter().flat_map(u32::to_ne_bytes))
        .chain(body)
        .collect()
}
