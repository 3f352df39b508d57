//! Decodes TCP, with its options, and UDP.

use ipxstack::address::Host;
use ipxstack::drops::{DropReason, validate};
use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::tcp::{Flags, Options, RawOptions};
use ipxstack::wire::{Protocol, ipx, tcp, udp};
use pnet_packet::tcp::TcpPacket;
use pnet_packet::udp::UdpPacket;

use super::{Decoder, Field};

pub(super) fn name(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Tcp => "tcp",
        Protocol::Udp => "udp",
    }
}

impl Decoder {
    /// Checks and summarises a segment or datagram.
    pub(super) fn transport(
        &mut self,
        protocol: Protocol,
        source: Host,
        destination: Host,
        packet: &[u8],
    ) -> String {
        let pseudo = PseudoHeader {
            protocol,
            source,
            destination,
        };
        let outcome = match protocol {
            Protocol::Tcp => validate::tcp(&pseudo, packet).map(drop),
            Protocol::Udp => validate::udp(&pseudo, packet).map(drop),
        };
        let is_ip = matches!(source, Host::Inet(_));
        match outcome {
            // Not an error: the packet was captured before the sender's network card filled in the
            // checksum.
            Err(
                DropReason::TcpBadChecksum { checksum } | DropReason::UdpBadChecksum { checksum },
            ) if is_ip && checksum.is_offloaded() => {}
            outcome => _ = self.check(outcome),
        }
        let summary = self.transport_header(protocol, packet);
        // If UDP over IP tunnels an IPX packet, describe that packet first.
        match packet.get(udp::HEADER_LEN..) {
            Some(data) if is_ip && protocol == Protocol::Udp && is_whole_ipx_packet(data) => {
                format!(
                    "{} [in UDP, {source} > {destination}, {summary}]",
                    self.ipx(data)
                )
            }
            _ => summary,
        }
    }

    /// Summarises a segment or datagram, whether or not it is valid.
    pub(super) fn transport_header(&mut self, protocol: Protocol, packet: &[u8]) -> String {
        self.set_protocol(name(protocol));
        self.add_ports(packet);
        match (protocol, TcpPacket::new(packet), UdpPacket::new(packet)) {
            (Protocol::Tcp, Some(header), _) => self.tcp(&header, packet),
            (Protocol::Udp, _, Some(header)) => {
                let (from, to) = (header.get_source(), header.get_destination());
                let len = usize::from(header.get_length()).min(packet.len() + self.uncaptured_len);
                format!(
                    "{from} > {to}, {} bytes",
                    len.saturating_sub(udp::HEADER_LEN)
                )
            }
            _ => String::new(),
        }
    }

    /// Adds the ports for filters to test. Both TCP's header and UDP's start with them.
    pub(super) fn add_ports(&mut self, packet: &[u8]) {
        if let [from, to, ..] = *packet.as_chunks().0 {
            self.add_pair(
                Field::Port,
                u16::from_be_bytes(from),
                u16::from_be_bytes(to),
            );
        }
    }

    fn tcp(&self, header: &TcpPacket, packet: &[u8]) -> String {
        let flags = Flags::from_bits_retain(header.get_flags());
        let flags: Vec<_> = flags.iter_names().map(|(name, _)| name).collect();
        let options: Vec<_> = RawOptions::of(packet).flatten().map(option).collect();
        let header_len = (usize::from(header.get_data_offset()) * 4).max(tcp::HEADER_LEN);
        let summary = format!(
            "{} > {} {} seq {} ack {} win {}, {} bytes",
            header.get_source(),
            header.get_destination(),
            flags.join(","),
            header.get_sequence(),
            header.get_acknowledgement(),
            header.get_window(),
            (packet.len() + self.uncaptured_len).saturating_sub(header_len),
        );
        match options.is_empty() {
            true => summary,
            false => format!("{summary}, options [{}]", options.join(", ")),
        }
    }
}

/// Formats one TCP option, with tcpdump's names. An option that the stack ignores is shown in hex.
fn option((kind, value): (u8, &[u8])) -> String {
    let mut options = Options::default();
    options.parse_option(kind, value);
    if let Some(mss) = options.mss {
        format!("mss {mss}")
    } else if let Some(shift) = options.window_scale {
        format!("wscale {shift}")
    } else if options.sack_permitted {
        "sackOK".into()
    } else if let Some(timestamps) = options.timestamps {
        format!("TS val {} ecr {}", timestamps.value, timestamps.echo)
    } else if !options.sack.is_empty() {
        let blocks = options
            .sack
            .iter()
            .map(|(left, right)| format!(" {left}-{right}"));
        format!("sack{}", blocks.collect::<String>())
    } else {
        format!("kind {kind} {}", hex::encode(value))
            .trim_end()
            .into()
    }
}

/// Whether a UDP payload is exactly one IPX packet, as in DOSBox's tunnel. The tunnel may use any
/// UDP port, so it is recognised by its content. An IPX header starts with 0xffff, its unused
/// checksum.
fn is_whole_ipx_packet(datagram: &[u8]) -> bool {
    let is_exact = |(_, data): (_, &[u8])| ipx::HEADER_LEN + data.len() == datagram.len();
    datagram.starts_with(&[0xff; 2]) && ipx::Header::parse(datagram).is_ok_and(is_exact)
}
