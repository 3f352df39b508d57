//! The settings and socket helpers that the DOSBox client and server share.

use std::io;
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};

use ipxstack::LinkConfig;
use ipxstack::link::dosbox;
use ipxstack::wire::ipx::MIN_MTU;
use socket2::SockRef;

use crate::context::registry::RegistryExt;
use crate::links::{Io, SettingError, Spec};
use crate::parse;
use crate::parse::HostPort;

/// The UDP socket's `SO_RCVBUF`. It is large enough for a burst from every client at once.
const RECEIVE_BUFFER: usize = 2 << 20;

/// Parses the link's `HOST[:PORT]`, and the keys that both the client and the server accept:
/// `network=` and `mtu=`.
pub(super) fn parse_common(spec: &Spec) -> Result<(HostPort, LinkConfig), SettingError> {
    let host_port = spec.target(|text| match HostPort::parse(text, Some(dosbox::PORT))? {
        host_port if host_port.literal().is_some_and(|address| address.is_ipv6()) => {
            Err("DOSBox's tunnel runs only over IPv4: give an IPv4 address or a name".into())
        }
        host_port => Ok(host_port),
    })?;
    let network = spec.get("network", parse::network)?;
    let mut config = dosbox::config();
    (config.network, config.learns_network) = (network.unwrap_or_default(), network.is_none());
    let mtu = spec.get("mtu", |text| parse::number(text, MIN_MTU..=dosbox::MTU))?;
    config.mtu = mtu.unwrap_or(dosbox::MTU);
    Ok((host_port, config))
}

pub(super) fn only_ipv4(addresses: Vec<SocketAddr>) -> io::Result<Vec<SocketAddrV4>> {
    let all: Vec<_> = addresses.into_iter().filter_map(ipv4).collect();
    match all.is_empty() {
        true => Err(io::Error::other("the host has no IPv4 address")),
        false => Ok(all),
    }
}

pub(super) fn ipv4(address: SocketAddr) -> Option<SocketAddrV4> {
    match address {
        SocketAddr::V4(address) => Some(address),
        SocketAddr::V6(_) => None,
    }
}

/// Opens the link's UDP socket, and registers it with the event loop. The 0 given to `io.token` is
/// the number by which the link's driver identifies the socket in events.
pub(super) fn open_socket(io: &Io, address: SocketAddrV4) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
    io.registry.register_read_write(&socket, io.token(0))?;
    Ok(socket)
}
