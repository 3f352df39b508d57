//! Generates the control messages (ancillary data) for a datagram that the program receives from
//! the node, and reads those of a datagram that the program sends through the node.
//!
//! The [crate root](crate) defines *node* and *companion*.

use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::os::fd::BorrowedFd;
use std::time::{SystemTime, UNIX_EPOCH};

use ipxcontrol::{Address, Header, SocketOption};
use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};

use crate::process::daemon;
use crate::process::table::{LocalFlags, Socket};
use crate::sockets::pair::{daemon_options, flags};
use crate::sys::message::{Incoming, Outgoing};
use crate::sys::result::{CallError, Result};
use crate::sys::{kernel, sockaddr};

/// The index of the library's virtual interface `ipx0`. It is far above the indexes that the kernel
/// assigns.
pub const INTERFACE_INDEX: u32 = 0x1791_1791;

/// The hop limit or time to live to report for a datagram that came over IPX. An IPX header has
/// only a count of the hops taken, so programs get Linux's default.
const HOP_LIMIT: c_int = 64;

/// The options that request a control message, in the order in which Linux appends the messages.
const OPTIONS: [(c_int, c_int); 10] = [
    (SOL_SOCKET, libc::SO_TIMESTAMP),
    (SOL_SOCKET, libc::SO_TIMESTAMPNS),
    (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
    (IPPROTO_IP, libc::IP_PKTINFO),
    (IPPROTO_IP, libc::IP_RECVTTL),
    (IPPROTO_IP, libc::IP_RECVTOS),
    (IPPROTO_IP, libc::IP_RECVORIGDSTADDR),
    (IPPROTO_IPV6, libc::IPV6_RECVHOPLIMIT),
    (IPPROTO_IPV6, libc::IPV6_RECVTCLASS),
    (IPPROTO_IPV6, libc::IPV6_RECVORIGDSTADDR),
];

/// Whether an option asks for a control message with each received datagram.
pub fn is_request_option(level: c_int, name: c_int) -> bool {
    OPTIONS.contains(&(level, name))
}

/// Records in the companion's flags which control messages a UDP socket has requested.
pub fn save_requested(socket: Socket, companion_fd: BorrowedFd) {
    // The library has seen every option that was set on a private socket (one that cannot have been
    // shared or duplicated). Any request for a control message would have set `UDP_OPTIONS`, so
    // without that flag there is nothing to record.
    if socket.slot.is_private() && !socket.slot.has(LocalFlags::UDP_OPTIONS) {
        return;
    }
    let requested = (OPTIONS.iter().enumerate())
        .map(|(bit, &(level, name))| u64::from(kernel::is_on(socket.fd, level, name)) << bit);
    flags::set_field(companion_fd, flags::ANCILLARY, requested.sum());
}

/// Fills in the fields of `header` that the node needs if it sends the datagram over its own IPv4:
/// type of service, time to live and Don't Fragment. They come from the socket's options, and the
/// control messages of `message` can override the first two. As in the kernel, a value that does
/// not fit its field gives `EINVAL`.
///
/// The options travel with each datagram because a separate request to set them in the daemon would
/// not stay in order with the datagrams.
pub fn read_header_fields(socket: Socket, message: &Outgoing, header: &mut Header) -> Result<()> {
    const INVALID: CallError = CallError::Errno(libc::EINVAL);
    let is_to_ipx = matches!(header.remote, Some(Address::Ip(to)) if daemon::is_stand_in(to.ip()));
    if daemon::has_ipv4_subnet() && !is_to_ipx {
        let option = |name| {
            daemon_options::may_be_set(socket.slot, IPPROTO_IP, name)
                .then(|| kernel::int_option(socket.fd, IPPROTO_IP, name).ok())?
        };
        header.type_of_service = option(libc::IP_TOS).unwrap_or(0) as u8;
        header.time_to_live = option(libc::IP_TTL).and_then(|ttl| NonZero::new(ttl as u8));
        header.dont_fragment =
            option(libc::IP_MTU_DISCOVER).and_then(SocketOption::dont_fragment) == Some(true);
    }
    let int = |data: &[u8]| u8::try_from(c_int::from_ne_bytes(data.try_into().ok()?)).ok();
    for (kind, data) in message.control_messages() {
        match (kind, data) {
            ((IPPROTO_IP, libc::IP_TOS), &[byte]) => header.type_of_service = byte,
            ((IPPROTO_IP, libc::IP_TOS), _) => header.type_of_service = int(data).ok_or(INVALID)?,
            ((IPPROTO_IP, libc::IP_TTL), _) => {
                header.time_to_live = Some(int(data).and_then(NonZero::new).ok_or(INVALID)?)
            }
            _ => {}
        }
    }
    Ok(())
}

/// Appends the control messages for a datagram that arrived at `local`. `header` has its type of
/// service and time to live. `requested` has a bit for each position in [`OPTIONS`].
pub fn append(message: &mut Incoming, requested: u64, header: &Header, local: SocketAddr) {
    let wanted = (OPTIONS.iter().enumerate()).filter(|(bit, _)| requested >> bit & 1 != 0);
    let interface = INTERFACE_INDEX.to_ne_bytes();
    for (_, &(level, option)) in wanted {
        let mut add = |kind, fields: &[&[u8]]| message.add_control((level, kind), fields);
        match (level, option, local.ip().to_canonical()) {
            (SOL_SOCKET, ..) => {
                let now = SystemTime::now()
                    .duration_since(UNIX_EPOCH)
                    .unwrap_or_default();
                let fraction = match option {
                    libc::SO_TIMESTAMP => now.subsec_micros(),
                    _ => now.subsec_nanos(),
                };
                let [seconds, fraction] = [now.as_secs(), fraction.into()]
                    .map(|part| (part as libc::c_long).to_ne_bytes());
                add(option, &[&seconds, &fraction]);
            }
            (IPPROTO_IP, _, IpAddr::V4(ip)) => match option {
                libc::IP_PKTINFO => add(option, &[&interface, &ip.octets(), &ip.octets()]),
                libc::IP_RECVTTL => {
                    let ttl = header
                        .time_to_live
                        .map_or(HOP_LIMIT, |ttl| ttl.get().into());
                    add(libc::IP_TTL, &[&ttl.to_ne_bytes()])
                }
                libc::IP_RECVTOS => add(libc::IP_TOS, &[&[header.type_of_service]]),
                _ => add(option, &[&sockaddr::ip_bytes((ip, local.port()).into())]),
            },
            (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, IpAddr::V4(ip)) => {
                add(
                    libc::IPV6_PKTINFO,
                    &[&ip.to_ipv6_mapped().octets(), &interface],
                );
            }
            (IPPROTO_IPV6, _, IpAddr::V6(ip)) => match option {
                libc::IPV6_RECVPKTINFO => add(libc::IPV6_PKTINFO, &[&ip.octets(), &interface]),
                libc::IPV6_RECVHOPLIMIT => add(libc::IPV6_HOPLIMIT, &[&HOP_LIMIT.to_ne_bytes()]),
                libc::IPV6_RECVTCLASS => add(libc::IPV6_TCLASS, &[&[0; size_of::<c_int>()]]),
                _ => add(option, &[&sockaddr::ip_bytes(local)]),
            },
            _ => {}
        }
    }
}
