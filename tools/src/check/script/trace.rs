//! Records the packets of one check, and formats them for the report of a failure.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use ipxstack::address::IpxAddress;
use ipxstack::wire::tcp::Flags;
use ipxstack::wire::{ipx, ipxf};

use super::packet::Packet;
use super::segment::{InitialSeqs, Segment, option};

/// How many of a check's packets a report shows. Only the latest are kept.
const MAX_LINES: usize = 16;

/// How many bytes of data a line shows.
const MAX_DATA: usize = 16;

struct Entry {
    time: Duration,
    /// We sent the packet, as opposed to the peer.
    is_sent: bool,
    packet: Packet,
}

#[derive(Default)]
pub struct Trace {
    entries: VecDeque<Entry>,
    /// How many older packets have been dropped from `entries`.
    omitted: usize,
    /// The initial sequence numbers of each connection, keyed by our port. In each value, `sender`
    /// is the peer's initial sequence number, and `receiver` is ours.
    pub initial_seqs: HashMap<u16, InitialSeqs>,
}

impl Trace {
    /// Adds a packet. `time` counts from the start of the check.
    pub fn record(&mut self, time: Duration, is_sent: bool, packet: Packet) {
        if self.entries.len() == MAX_LINES {
            self.entries.pop_front();
            self.omitted += 1;
        }
        self.entries.push_back(Entry {
            time,
            is_sent,
            packet,
        });
    }

    /// A line for each packet. A source or destination address is shown only if it is not the
    /// expected one: `node` at our end, and `peer` at the other.
    pub fn lines(&self, node: IpxAddress, peer: IpxAddress) -> Vec<String> {
        let line = |entry: &Entry| {
            let (direction, usual) = match entry.is_sent {
                true => ('>', [node, peer]),
                false => ('<', [peer, node]),
            };
            let mut text = self.describe(entry);
            let remarks = remarks(entry, usual);
            if !remarks.is_empty() {
                text += &format!("  [{}]", remarks.join(", "));
            }
            format!(
                "{:6.3}  node {direction} peer  {text}",
                entry.time.as_secs_f64()
            )
        };
        let omitted = (self.omitted > 0).then(|| format!("({} earlier packets)", self.omitted));
        omitted
            .into_iter()
            .chain(self.entries.iter().map(line))
            .collect()
    }

    fn describe(
        &self,
        Entry {
            is_sent, packet, ..
        }: &Entry,
    ) -> String {
        if let Some(segment) = packet.tcp() {
            let initial_seqs = match is_sent {
                true => self
                    .initial_seqs
                    .get(&segment.source_port)
                    .map(|initial_seqs| InitialSeqs {
                        sender: initial_seqs.receiver,
                        receiver: initial_seqs.sender,
                    }),
                false => self.initial_seqs.get(&segment.destination_port).copied(),
            };
            describe_tcp(&segment.relative_to(initial_seqs.unwrap_or_default()))
        } else if let Some(datagram) = packet.udp() {
            let (from, to) = (datagram.source_port, datagram.destination_port);
            format!("UDP   {from} > {to}  {}", quote(&datagram.data))
        } else if let Some((header, data)) = packet.fragment() {
            format!(
                "IPXF  id {:08x}  offset {}  {} bytes  DG Len {}  Dest Skt {:#06x}",
                header.identification,
                header.offset,
                data.len(),
                header.datagram_len,
                header.destination_socket
            )
        } else {
            let (from, to) = (
                packet.header.source_socket,
                packet.header.destination_socket,
            );
            format!("IPX   {from:#06x} > {to:#06x}  {}", quote(&packet.payload))
        }
    }
}

pub fn describe_tcp(segment: &Segment) -> String {
    let flags: Vec<_> = (segment.flags - Flags::PSH)
        .iter_names()
        .map(|(name, _)| name)
        .collect();
    let mut words = vec![format!(
        "TCP   {} > {}  {:<7}  seq {}",
        segment.source_port,
        segment.destination_port,
        flags.join(" "),
        segment.seq
    )];
    words.extend(
        segment
            .has(Flags::ACK)
            .then(|| format!("ack {}", segment.ack)),
    );
    words.push(format!("win {}", segment.window));
    words
        .extend((segment.reserved != 0).then(|| format!("reserved bits {:04b}", segment.reserved)));
    let (options, is_well_formed) = segment.parse_options();
    for (kind, _) in options {
        let known = match kind {
            option::MSS => segment.mss().map(|mss| format!("MSS {mss}")),
            option::WINDOW_SCALE => segment.window_scale().map(|shift| format!("scale {shift}")),
            option::SACK_PERMITTED => Some("SACK permitted".into()),
            option::SACK => Some(format!("SACK {:?}", segment.sack())),
            option::TIMESTAMPS => {
                (segment.timestamps()).map(|(value, echo)| format!("TSval {value} TSecr {echo}"))
            }
            _ => None,
        };
        words.push(known.unwrap_or_else(|| format!("option {kind}")));
    }
    words.extend((!is_well_formed).then(|| format!("options {}", hex::encode(&segment.options))));
    words.extend((!segment.data.is_empty()).then(|| quote(&segment.data)));
    words.join("  ")
}

/// Whatever is unusual about a packet's IPX header, lengths and checksum. `usual` has the source and
/// destination address that need no remark.
fn remarks(
    Entry {
        packet, is_sent, ..
    }: &Entry,
    usual: [IpxAddress; 2],
) -> Vec<String> {
    let (header, mut remarks) = (&packet.header, Vec::new());
    let mut remark = |is_unusual: bool, text: String| remarks.extend(is_unusual.then_some(text));
    remark(packet.is_reassembled, "reassembled".into());
    remark(
        !header.source.may_be(usual[0]),
        format!("from {}", header.source),
    );
    remark(
        !header.destination.may_be(usual[1]),
        format!("to {}", header.destination),
    );
    let (from, to) = (header.source_socket, header.destination_socket);
    if packet.protocol().is_some() || to == ipxf::SOCKET {
        // RFC 1791's TCP and UDP each use one socket number as both source and destination. A
        // fragment is sent to IPXF's own socket, so its real destination is in the IPXF header.
        let intended = packet
            .fragment()
            .map_or(to, |(it, _)| it.destination_socket);
        remark(from != intended, format!("socket {from:#06x} > {to:#06x}"));
        remark(
            header.packet_type != ipx::PACKET_EXCHANGE,
            format!("packet type {}", header.packet_type),
        );
    }
    remark(header.hops != 0, format!("{} hops", header.hops));
    remark(
        packet.stated_len != packet.wire_len(),
        format!("IPX length {} of {}", packet.stated_len, packet.wire_len()),
    );
    // Ethernet pads every short packet to 46 bytes, so only padding beyond that is unusual.
    remark(
        packet.padding > 0 && packet.wire_len() + packet.padding > 46,
        format!("{} bytes of padding", packet.padding),
    );
    if let Some(datagram) = packet.udp() {
        remark(datagram.checksum == 0, "no checksum".into());
        remark(datagram.checksum == 0xffff, "checksum 0xffff".into());
        remark(
            datagram.stated_len != packet.payload.len(),
            format!(
                "UDP length {} of {}",
                datagram.stated_len,
                packet.payload.len()
            ),
        );
    }
    remark(
        packet.is_tcp() && packet.tcp().is_none(),
        "impossible TCP data offset".into(),
    );
    if let Some((found, right)) = packet.wrong_checksum() {
        remark(
            true,
            format!("checksum {found:#06x}, should be {right:#06x}"),
        );
        // Our own wrong checksums are deliberate, so they get no explanation, even if a common
        // mistake in computing checksums happens to give the same value.
        let mistake = packet.checksum_mistake().filter(|_| !is_sent);
        remarks.extend(mistake.map(|mistake| format!("it fits {mistake}")));
    }
    remarks
}

/// Shows data from the network safely: in quotes and escaped, with its length if it is long.
pub fn quote(data: &[u8]) -> String {
    match data.split_at_checked(MAX_DATA) {
        Some((start, [_, ..])) => format!("{} bytes: \"{}\"…", data.len(), start.escape_ascii()),
        _ => format!("\"{}\"", data.escape_ascii()),
    }
}

/// Quotes an echo, `got`, that differs from what was `sent`. If the first differing byte lies
/// beyond the part that `quote` would show, the quotation starts at that byte.
pub fn difference(sent: &[u8], got: &[u8]) -> String {
    match sent.iter().zip(got).position(|(a, b)| a != b) {
        Some(at @ MAX_DATA..) => format!("{} from offset {at} on", quote(&got[at..])),
        _ => quote(got),
    }
}
