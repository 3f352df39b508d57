//! Finds the *host's gateway*: the one that a daemon with `--gateway` has created in this network
//! namespace.
//!
//! A gateway is a TUN device through which the kernel's TCP and UDP reach IPX. The kernel addresses
//! IPX nodes by *stand-ins*: IP addresses that represent them.

use std::net::SocketAddrV4;
use std::os::fd::AsFd;
use std::time::Duration;

use ipxcontrol::dns::DnsQuery;
use ipxcontrol::{ControlConnection, Gateway, Reply, Request, call, ipv6_stand_in};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, connect, recv, send, socket_with,
};

/// A DNS query for the AAAA record of `ipx.ipx`, which is every node's name for itself. It has a
/// 12-byte header that counts one question, the name, the type AAAA (0x1c) and the class IN (1).
const OWN_ADDRESS_QUERY: &[u8] = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x03ipx\x03ipx\0\0\x1c\0\x01";

/// A gateway answers at once, unless a firewall drops this user's packets.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The gateway of the daemon at the other end of `connection`, if this process can send through it.
/// Several nodes on one host may have the same pool of IPv4 stand-ins, so this asks the gateway's
/// DNS server for the address of its node, and compares that with the address of the node behind
/// `connection`.
pub(super) fn find(connection: &ControlConnection) -> Option<Gateway> {
    // The daemon's first address range is its pool of stand-ins.
    let pool = *connection.ranges.first()?;
    let mut gateways = Gateway::all().into_iter();
    let gateway = gateways.find(|gateway| gateway.is_running && gateway.pool == pool)?;
    // Interface 0 is the node's primary interface.
    let Ok(Reply::Interface(Some(own))) =
        call(connection.socket.as_fd(), &Request::Interface { index: 0 })
    else {
        return None;
    };
    let response = ask_own_address(&gateway).ok()?;
    // The response ends with the AAAA record's address, which is computed from the IPX address.
    (response.ends_with(&ipv6_stand_in(own.address).octets())).then_some(gateway)
}

/// Sends [`OWN_ADDRESS_QUERY`] to the gateway's DNS server, and returns the response. This makes
/// direct system calls, because `ipx` may itself be running with the preload library, which would
/// intercept the query.
fn ask_own_address(gateway: &Gateway) -> rustix::io::Result<Vec<u8>> {
    let socket = socket_with(
        AddressFamily::INET,
        SocketType::DGRAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    set_socket_timeout(&socket, Timeout::Recv, Some(TIMEOUT))?;
    connect(
        &socket,
        &SocketAddrV4::new(gateway.name_server(), DnsQuery::PORT),
    )?;
    send(&socket, OWN_ADDRESS_QUERY, SendFlags::empty())?;
    let mut response = [0; 512];
    let (len, _) = recv(&socket, &mut response[..], RecvFlags::empty())?;
    Ok(response[..len].to_vec())
}
