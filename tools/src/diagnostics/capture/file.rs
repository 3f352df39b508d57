//! Reads pcap and pcapng files, and presents each packet as an Ethernet frame.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::{Block, PcapNgReader};
use pnet_packet::ethernet::EtherTypes;

use super::packet::Packet;

/// The value of `sll_pkttype` that marks an outgoing packet. That field is in the Linux "cooked"
/// header, which `tcpdump -i any` writes.
const PACKET_OUTGOING: u8 = 4;

type Input = Box<dyn Read>;

enum Format {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
}

pub struct CaptureReader {
    format: Format,
    /// The file's name, for errors.
    name: String,
    /// The number of packets that have been read.
    count: u64,
}

impl CaptureReader {
    /// Opens a file, or stdin for `-`.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = match is_stdin {
            true => "stdin".into(),
            false => path.display().to_string(),
        };
        let cannot_read = || format!("cannot read {name}");
        let mut input: Input = match is_stdin {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path).with_context(cannot_read)?),
        };
        // The first four bytes show the format. They are then put back, since stdin cannot seek.
        let mut magic = Vec::new();
        (input.by_ref().take(4).read_to_end(&mut magic)).with_context(cannot_read)?;
        let input: Input = Box::new(io::Cursor::new(magic.clone()).chain(input));
        let format = match magic[..] {
            // The type of pcapng's first block.
            [0x0a, 0x0d, 0x0d, 0x0a] => PcapNgReader::new(input)
                .map(Format::PcapNg)
                .map_err(Into::into),
            // Classic pcap: both byte orders, with times in microseconds and in nanoseconds.
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0x4d, 0x3c, 0xb2, 0xa1] => {
                PcapReader::new(input).map(Format::Pcap).map_err(Into::into)
            }
            [] => bail!("{name} is empty: give a pcap or pcapng file"),
            // gzip's magic number.
            [0x1f, 0x8b, ..] => bail!("{name} is compressed: use `zcat FILE | ipx capture -r -`"),
            _ => bail!(
                "{name} is not a pcap or pcapng file: if Wireshark reads it, convert it with `editcap FILE NEW.pcapng`"
            ),
        };
        Ok(Self {
            format: format.map_err(|error| unreadable(&name, "in its header", error))?,
            name,
            count: 0,
        })
    }

    /// Returns `None` at the end of the file.
    pub fn next_packet(&mut self) -> anyhow::Result<Option<Packet>> {
        let next = match &mut self.format {
            Format::Pcap(reader) => next_in_pcap(reader),
            Format::PcapNg(reader) => next_in_pcapng(reader),
        };
        let (name, count) = (&self.name, self.count);
        let place = || match count {
            0 => "before its first packet ends".into(),
            _ => format!("after packet {count}"),
        };
        let Some((link_type, mut packet)) =
            next.map_err(|error| unreadable(name, &place(), error))?
        else {
            return Ok(None);
        };
        self.count += 1;
        packet.number = Some(self.count);
        packet.len = packet.len.max(packet.frame.len());
        if !convert_to_ethernet(link_type, &mut packet) {
            bail!(
                "{name} has the link type {link_type:?}, which ipx does not decode: use Wireshark, or capture on Ethernet"
            );
        }
        Ok(Some(packet))
    }
}

/// Explains a parser's error. `place` says how far the file could be read.
fn unreadable(name: &str, place: &str, error: anyhow::Error) -> anyhow::Error {
    match error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>())
    {
        Some(cause) if cause.kind() == ErrorKind::UnexpectedEof => anyhow!(
            "{name} is truncated {place}: copy it again, or wait until its capture has ended"
        ),
        Some(cause) => anyhow!("cannot read {name}: {cause}"),
        None => error.context(format!(
            "{name} is damaged {place} (copy it again in binary mode, or convert it with `editcap -F pcap FILE NEW.pcap`)"
        )),
    }
}

fn next_in_pcap(reader: &mut PcapReader<Input>) -> anyhow::Result<Option<(DataLink, Packet)>> {
    let header = reader.header();
    // Read the raw packet, because `pcap_file`'s validation would refuse files that Wireshark
    // reads, such as one whose packets exceed its stated snapshot length.
    let Some(raw) = reader.next_raw_packet().transpose()? else {
        return Ok(None);
    };
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(raw.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(raw.ts_frac.into()),
    };
    let packet = Packet {
        time: Duration::from_secs(raw.ts_sec.into()) + fraction,
        len: raw.orig_len as usize,
        frame: raw.data.into_owned(),
        ..Packet::default()
    };
    Ok(Some((header.datalink, packet)))
}

fn next_in_pcapng(reader: &mut PcapNgReader<Input>) -> anyhow::Result<Option<(DataLink, Packet)>> {
    while let Some((block, state)) = reader.next_block().transpose()? {
        let (interface, time, len, data, options) = match block {
            Block::EnhancedPacket(it) => (
                it.interface_id,
                it.timestamp,
                it.original_len,
                it.data,
                it.options,
            ),
            Block::Packet(it) => (
                it.interface_id.into(),
                it.timestamp,
                it.original_len,
                it.data,
                Vec::new(),
            ),
            Block::SimplePacket(it) => (0, Duration::ZERO, it.original_len, it.data, Vec::new()),
            _ => continue,
        };
        let interface = (state.interfaces().get(interface as usize))
            .context("a packet belongs to an interface that the file does not describe")?;
        let packet = Packet {
            time,
            link: interface.options.iter().find_map(|option| match option {
                InterfaceDescriptionOption::IfName(name) => Some(name.escape_debug().to_string()),
                _ => None,
            }),
            // The lowest two bits of the flags are 1 for inbound, and 2 for outbound.
            is_outgoing: options.iter().find_map(|option| match option {
                EnhancedPacketOption::Flags(flags) if flags & 3 != 0 => Some(flags & 3 == 2),
                _ => None,
            }),
            len: len as usize,
            frame: data.into_owned(),
            ..Packet::default()
        };
        return Ok(Some((interface.linktype, packet)));
    }
    Ok(None)
}

/// Replaces a packet's link header with an Ethernet header. Returns `false` for an unknown link type.
fn convert_to_ethernet(link_type: DataLink, packet: &mut Packet) -> bool {
    let frame = &packet.frame[..];
    // `source` is the sender's MAC address, or zeros if the link header has none. The offsets are
    // those of libpcap's `struct sll_header` and `struct sll2_header`.
    let (header_len, source, protocol) = match link_type {
        DataLink::ETHERNET => return true,
        DataLink::LINUX_SLL if frame.len() >= 16 => {
            packet.is_outgoing = Some(frame[1] == PACKET_OUTGOING);
            (
                16,
                &frame[6..12],
                u16::from_be_bytes([frame[14], frame[15]]),
            )
        }
        DataLink::LINUX_SLL2 if frame.len() >= 20 => {
            packet.is_outgoing = Some(frame[10] == PACKET_OUTGOING);
            (20, &frame[12..18], u16::from_be_bytes([frame[0], frame[1]]))
        }
        // The capture has truncated even the link header.
        DataLink::LINUX_SLL | DataLink::LINUX_SLL2 => (frame.len(), &[0; 6][..], 0),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => (0, &[0; 6][..], ip_ether_type(frame)),
        // The loopback interface of Windows and the BSDs, where DOSBox's tunnel may run. Its header
        // is an address family, whose number differs among those systems, so the EtherType is
        // chosen from the IP header instead.
        DataLink::NULL | DataLink::LOOP => {
            let header_len = frame.len().min(4);
            (header_len, &[0; 6][..], ip_ether_type(&frame[header_len..]))
        }
        _ => return false,
    };
    let payload_len = packet.len - header_len;
    // Linux gives Novell's raw 802.3 framing the protocol number 1, and 802.2 the number 4. Those
    // frames have a length in place of the EtherType.
    let type_or_length = match protocol {
        1 | 4 => payload_len as u16,
        ether_type => ether_type,
    };
    let header = [&[0; 6], source, &type_or_length.to_be_bytes()].concat();
    packet.len = header.len() + payload_len;
    packet.frame.splice(..header_len, header);
    true
}

/// The EtherType for an IP packet, from the version in its header.
fn ip_ether_type(packet: &[u8]) -> u16 {
    match packet.first().map(|first| first >> 4) {
        Some(6) => EtherTypes::Ipv6.0,
        _ => EtherTypes::Ipv4.0,
    }
}
