//! `IP_PKTINFO` and `IPV6_PKTINFO`: which of its addresses a datagram came to, or is to leave from.

use std::ffi::c_int;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipxcontrol::{Address, Envelope};
use libc::msghdr;

use super::{ancillary, interfaces};
use crate::flags;

/// `in_pktinfo` is an interface and two addresses, of which the first is the source to send from.
/// `in6_pktinfo` is an address and an interface.
pub(super) fn read(kind: (c_int, c_int), data: &[u8], envelope: &mut Envelope) {
    let (local, interface): (IpAddr, _) = match (kind, data.as_chunks::<4>().0) {
        ((libc::IPPROTO_IP, libc::IP_PKTINFO), &[interface, source, _]) => {
            (Ipv4Addr::from(source).into(), interface)
        }
        ((libc::IPPROTO_IPV6, libc::IPV6_PKTINFO), &[_, _, _, _, interface]) => (
            Ipv6Addr::from(*data.first_chunk::<16>().unwrap_or(&[0; 16])).into(),
            interface,
        ),
        _ => return,
    };
    envelope.local = Some(Address::Ip((local, 0).into()));
    if ![0, interfaces::INDEX].contains(&u32::from_ne_bytes(interface)) {
        envelope.interface = u32::from_ne_bytes(interface);
    }
}

/// Appends the kinds of PKTINFO that the socket has asked for, as far as `room` allows.
///
/// # Safety
/// As for [`ancillary::append`].
pub(super) unsafe fn write(
    message: &mut msghdr,
    room: usize,
    wanted: c_int,
    local: IpAddr,
    interface: u32,
) {
    let interface = &Some(interface)
        .filter(|&index| index != 0)
        .unwrap_or(interfaces::INDEX)
        .to_ne_bytes()[..];
    // SAFETY: the caller's control buffer has `room` bytes.
    let mut append = |level, kind, fields: &[&[u8]]| unsafe {
        ancillary::append(message, room, (level, kind), fields)
    };
    if wanted & flags::IPV6_PKTINFO != 0 {
        let local = match local {
            IpAddr::V4(local) => local.to_ipv6_mapped(),
            IpAddr::V6(local) => local,
        };
        append(
            libc::IPPROTO_IPV6,
            libc::IPV6_PKTINFO,
            &[&local.octets(), interface],
        );
    }
    if let (1.., IpAddr::V4(local)) = (wanted & flags::IP_PKTINFO, local.to_canonical()) {
        append(
            libc::IPPROTO_IP,
            libc::IP_PKTINFO,
            &[interface, &local.octets(), &local.octets()],
        );
    }
}
