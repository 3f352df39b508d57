//! Decodes IPX, and the protocols that only IPX carries: RIP (routes), SAP (service names), SPX
//! (Novell's reliable transport), IPXF (fragmentation) and Novell's echo (ping). An IPX socket
//! number selects the protocol, as a UDP port does.

use ipxstack::address::Node;
use ipxstack::drops::{DropReason, validate};
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::{Malformed, Protocol, ipx, ipxf, rip, sap, spx};

use super::{Decoder, Field, transport};
use crate::diagnostics::well_known;

/// The most entries of a RIP or SAP packet that a summary lists.
const MAX_ENTRIES: usize = 4;

/// The socket number on which a DOSBox client registers with its tunnel server, and the one on
/// which two routers start a WAN link (IPXWAN). Those senders have no node address yet, so their
/// source address is not validated.
const SOCKETS_WITHOUT_SOURCE: [u16; 2] = [0x0002, 0x9004];

impl Decoder {
    pub(super) fn ipx(&mut self, packet: &[u8]) -> String {
        self.set_protocol("ipx");
        let (header, data) = match validate::ipx(packet) {
            Ok(parsed) => parsed,
            Err(reason) => {
                self.check::<()>(Err(reason));
                // In a truncated capture, the length field exceeds the bytes that were kept.
                if let (DropReason::IpxBadLength { length }, true) = (reason, self.is_truncated) {
                    self.uncaptured_len = usize::from(length.stated).saturating_sub(packet.len());
                }
                match ipx::Header::parse_unchecked(packet) {
                    Ok(parsed) => parsed,
                    Err(_) => return String::new(),
                }
            }
        };
        let (from, to) = (header.source_socket, header.destination_socket);
        self.set_addresses(
            format!("{}:{from:04x}", header.source),
            format!("{}:{to:04x}", header.destination),
        );
        self.add_pair(Field::Ipx, header.source, header.destination);
        self.add_pair(Field::Socket, from, to);
        if !SOCKETS_WITHOUT_SOURCE.contains(&to) {
            self.check_header(validate::ipx_source(&header));
        }
        let summary = self.ipx_payload(&header, data);
        summary.unwrap_or_else(|| format!("type {}, {}", header.packet_type, self.bytes(data)))
    }

    /// Returns `None` if the payload's protocol is unknown, or its header cannot be read.
    fn ipx_payload(&mut self, header: &ipx::Header, data: &[u8]) -> Option<String> {
        let (from, to) = (header.source_socket, header.destination_socket);
        if let Some(protocol) = Protocol::from_ipx_socket(to) {
            self.check_header(validate::source_socket(protocol, header));
            if protocol == Protocol::Tcp && header.destination.node == Node::BROADCAST {
                self.check_header::<()>(Err(DropReason::TcpBroadcast));
            }
            let (source, destination) = (header.source.into(), header.destination.into());
            return Some(self.transport(protocol, source, destination, data));
        }
        // A reply goes to a client's socket, so only its source socket shows its protocol.
        let known = [to, from]
            .into_iter()
            .find_map(|socket| Some((socket, well_known::socket(socket)?)));
        let Some((socket, name)) = known else {
            return (header.packet_type == spx::PACKET_TYPE).then(|| self.spx(data))?;
        };
        self.set_protocol(name);
        let decoded = match socket {
            ipxf::SOCKET if socket == to => return self.ipxf(header, data),
            rip::SOCKET => describe_rip(data).map_err(|error| validate::diagnose_rip(error, data)),
            sap::SOCKET => describe_sap(data).map_err(|error| validate::diagnose_sap(error, data)),
            echo::SOCKET => {
                describe_echo(data).map_err(|problem| DropReason::EchoMalformed { problem })
            }
            _ => return None,
        };
        // If only the source socket is well known, the packet goes to a program, and the stack does
        // not validate it. So do not report a failure to decode it as a reason for a drop.
        match socket == to {
            true => self.check(decoded),
            false => decoded.ok(),
        }
    }

    /// Describes a fragment. `outer` is the header of the IPX packet that carries it. `DG Len` is
    /// RFC 1791's name for the whole datagram's length, with its IPX header.
    fn ipxf(&mut self, outer: &ipx::Header, packet: &[u8]) -> Option<String> {
        self.check(validate::ipxf(packet));
        let (header, data) = ipxf::Header::parse(packet).ok()?;
        let socket = header.destination_socket;
        self.add_pair(Field::Socket, outer.source_socket, socket);
        if let Some(protocol) = Protocol::from_ipx_socket(socket) {
            self.add_protocol(transport::name(protocol));
            // The first fragment has the ports, and its IPX source socket becomes that of the
            // reassembled datagram.
            if header.offset == 0 {
                self.add_ports(data);
                self.check_header(validate::source_socket(protocol, outer));
            }
        }
        Some(format!(
            "id {:08x}, {} at {} of {}, DG Len {}, for socket {socket:04x}",
            header.identification,
            self.bytes(data),
            header.offset,
            header.payload_len(),
            header.datagram_len,
        ))
    }

    fn spx(&mut self, packet: &[u8]) -> Option<String> {
        self.set_protocol("spx");
        let (header, data) = spx::Header::parse(packet).ok()?;
        let control: Vec<_> = header.control.iter_names().map(|(name, _)| name).collect();
        Some(format!(
            "{:04x} > {:04x} [{}] datastream {:02x} seq {} ack {} alloc {}, {}",
            header.source_id,
            header.destination_id,
            control.join(","),
            header.datastream,
            header.sequence,
            header.acknowledgement,
            header.allocation,
            self.bytes(data),
        ))
    }
}

fn describe_echo(data: &[u8]) -> Result<String, Malformed> {
    let echo = Echo::parse(data)?;
    let kind = if echo.is_reply { "reply" } else { "request" };
    Ok(format!("{kind} {}", echo.id))
}

fn describe_rip(data: &[u8]) -> Result<String, Malformed> {
    let (operation, entries) = rip::parse(data)?;
    let entry = |rip::Entry {
                     network,
                     hops,
                     ticks,
                 }| match operation {
        rip::Operation::Request if network == rip::ALL_NETWORKS => "all networks".into(),
        rip::Operation::Request => network.to_string(),
        rip::Operation::Response if hops >= rip::UNREACHABLE => format!("{network} gone"),
        rip::Operation::Response => format!("{network} hops {hops} ticks {ticks}"),
    };
    Ok(format!(
        "{}: {}",
        format!("{operation:?}").to_lowercase(),
        list(entries.map(entry))
    ))
}

fn describe_sap(data: &[u8]) -> Result<String, Malformed> {
    // A "nearest" query asks for one server of a type, and a general query for all.
    let scope = |nearest| if nearest { "nearest " } else { "" };
    let entry = |sap::Entry {
                     name,
                     service_type,
                     address,
                     hops,
                     ..
                 }| match hops {
        rip::UNREACHABLE.. => format!("\"{name}\" gone"),
        _ => format!("\"{name}\" type {service_type:04x} at {address}"),
    };
    Ok(match sap::Message::parse(data)? {
        sap::Message::Query {
            nearest,
            service_type,
        } => format!("{}query: type {service_type:04x}", scope(nearest)),
        sap::Message::Response { nearest, entries } => {
            format!(
                "{}response: {}",
                scope(nearest),
                list(entries.into_iter().map(entry))
            )
        }
    })
}

fn list(mut entries: impl Iterator<Item = String>) -> String {
    let first: Vec<_> = entries.by_ref().take(MAX_ENTRIES).collect();
    match entries.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
