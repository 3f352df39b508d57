//! The protocols that `ipx cat` supports, and how the ports of each are parsed and printed.

use ipxsock::Endpoint;
use ipxstack::address::parse_hex_u16;

/// The message that tells the user why raw IPX and SPX cannot be sent to certain IPX socket
/// numbers. IPXF is RFC 1791's fragmentation layer.
pub(super) const RESERVED_SOCKETS: &str =
    "sockets 9091 to 9093 belong to TCP, UDP and IPXF, so give another";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Tcp,
    Udp,
    /// Raw IPX: packets with no transport header.
    Ipx,
    /// Sequenced Packet Exchange, Novell's reliable transport protocol.
    Spx,
}

impl Protocol {
    /// Whether the protocol has IPX socket numbers, which are written in hex, in place of ports.
    pub fn has_socket_numbers(self) -> bool {
        matches!(self, Self::Ipx | Self::Spx)
    }

    /// Parses a port or socket number that is at least `min`.
    pub fn parse_port(self, text: &str, min: u16) -> Result<u16, String> {
        let (port, expected) = match self.has_socket_numbers() {
            true => (
                parse_hex_u16(text),
                format!("an IPX socket: give a hex number from {min} to ffff"),
            ),
            false => (
                text.parse().ok(),
                format!("a port: give a number from {min} to 65535"),
            ),
        };
        (port.filter(|&port| port >= min)).ok_or_else(|| format!("{text:?} is not {expected}"))
    }

    /// Formats a port with its noun, as in `port 80` or `socket 0x4000`.
    pub fn format_port(self, port: u16) -> String {
        match self.has_socket_numbers() {
            true => format!("socket {port:#06x}"),
            false => format!("port {port}"),
        }
    }

    pub fn format(self, endpoint: Endpoint) -> String {
        match self.has_socket_numbers() {
            true => format!("{}:{:#06x}", endpoint.host, endpoint.port),
            false => endpoint.to_string(),
        }
    }
}
