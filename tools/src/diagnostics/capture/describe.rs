//! Summarises a frame in one line. Any text that comes from the network is escaped.

use ipxstack::address::Host;
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::echo::{self, Echo};
use ipxstack::wire::framing::Framing;
use ipxstack::wire::{
    Malformed, Protocol, ethernet, icmp, ipv4, ipx, ipxf, rip, sap, spx, tcp, udp,
};
use pnet_packet::ethernet::EtherTypes;

use crate::diagnostics::well_known;

/// The most entries of a RIP or SAP packet that a summary lists.
const MAX_ENTRIES: usize = 4;

pub struct Description {
    pub source: String,
    pub destination: String,
    pub protocol: String,
    pub summary: String,
}

pub fn describe(frame: &[u8]) -> Description {
    let mut description = Description {
        source: "?".into(),
        destination: "?".into(),
        protocol: "ethernet".into(),
        summary: String::new(),
    };
    description.summary =
        (description.ethernet(frame)).unwrap_or_else(|why| format!("malformed: {why}"));
    description
}

/// One method for each protocol layer. Each overwrites the fields that the layer below set, and
/// returns the summary.
impl Description {
    fn ethernet(&mut self, frame: &[u8]) -> Result<String, Malformed> {
        let (header, body) = ethernet::Header::parse(frame)?;
        (self.source, self.destination) =
            (header.source.to_string(), header.destination.to_string());
        match Framing::parse(header.ether_type.0, body)? {
            Some((Framing::EthernetII, packet)) => self.ipx(packet),
            Some((framing, packet)) => Ok(format!("{} [{framing}]", self.ipx(packet)?)),
            None if header.ether_type == EtherTypes::Ipv4 => self.ipv4(body),
            None if header.ether_type == EtherTypes::Arp => {
                Ok(format!("ARP, {} bytes", body.len()))
            }
            None => Ok(format!(
                "type {:04x}, {} bytes",
                header.ether_type.0,
                body.len()
            )),
        }
    }

    fn ipv4(&mut self, packet: &[u8]) -> Result<String, Malformed> {
        self.protocol = "ipv4".into();
        let (header, data) = ipv4::Header::parse(packet)?;
        (self.source, self.destination) =
            (header.source.to_string(), header.destination.to_string());
        match Protocol::from_ip_number(header.protocol) {
            _ if header.is_fragment() => Ok(format!(
                "fragment at {}, {} bytes",
                header.offset,
                data.len()
            )),
            Some(protocol) => self.transport(
                protocol,
                header.source.into(),
                header.destination.into(),
                data,
            ),
            None if header.protocol == icmp::PROTOCOL => Ok(format!("ICMP, {} bytes", data.len())),
            None => Ok(format!(
                "protocol {}, {} bytes",
                header.protocol,
                data.len()
            )),
        }
    }

    fn ipx(&mut self, packet: &[u8]) -> Result<String, Malformed> {
        self.protocol = "ipx".into();
        let (header, data) = ipx::Header::parse(packet)?;
        self.source = format!("{}:{:04x}", header.source, header.source_socket);
        self.destination = format!("{}:{:04x}", header.destination, header.destination_socket);
        let socket = [header.destination_socket, header.source_socket]
            .into_iter()
            .find(|&socket| well_known::socket(socket).is_some());
        self.protocol = socket.and_then(well_known::socket).unwrap_or("ipx").into();
        if let Some(protocol) = Protocol::from_ipx_socket(header.destination_socket) {
            return self.transport(
                protocol,
                header.source.into(),
                header.destination.into(),
                data,
            );
        }
        match socket {
            Some(rip::SOCKET) => routes(data),
            Some(sap::SOCKET) => services(data),
            Some(echo::SOCKET) => {
                let echo = Echo::parse(data)?;
                Ok(format!(
                    "{} {}",
                    if echo.is_reply { "reply" } else { "request" },
                    echo.id
                ))
            }
            Some(ipxf::SOCKET) => {
                let (
                    ipxf::Header {
                        identification,
                        offset,
                        datagram_len,
                        ..
                    },
                    data,
                ) = ipxf::Header::parse(data)?;
                let total = usize::from(datagram_len).saturating_sub(ipx::HEADER_LEN);
                Ok(format!(
                    "id {identification:08x}, {} bytes at {offset} of {total}",
                    data.len()
                ))
            }
            None if header.packet_type == spx::PACKET_TYPE => {
                self.protocol = "spx".into();
                Ok(format!("{} bytes", data.len()))
            }
            _ => Ok(format!("type {}, {} bytes", header.packet_type, data.len())),
        }
    }

    fn transport(
        &mut self,
        protocol: Protocol,
        source: Host,
        destination: Host,
        data: &[u8],
    ) -> Result<String, Malformed> {
        let pseudo_header = PseudoHeader {
            protocol,
            source,
            destination,
        };
        self.protocol = format!("{protocol:?}").to_lowercase();
        if protocol == Protocol::Udp {
            let udp::Datagram {
                source_port,
                destination_port,
                data,
            } = udp::Datagram::parse(data, &pseudo_header)?;
            return Ok(format!(
                "{source_port} > {destination_port}, {} bytes",
                data.len()
            ));
        }
        let (header, data) = tcp::Header::parse(&pseudo_header, data)?;
        let flags: Vec<_> = header.flags.iter_names().map(|(name, _)| name).collect();
        Ok(format!(
            "{} > {} {} seq {} ack {} win {}, {} bytes",
            header.source_port,
            header.destination_port,
            flags.join(","),
            header.seq,
            header.ack,
            header.window,
            data.len()
        ))
    }
}

fn routes(data: &[u8]) -> Result<String, Malformed> {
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

fn services(data: &[u8]) -> Result<String, Malformed> {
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
