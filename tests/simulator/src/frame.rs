//! Parses frames in transit, to print, corrupt or edit them.

use std::ops::Range;

use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::tcp::{self, Flags};
use ipxstack::wire::{Protocol, ethernet, ipx};

use crate::random::Rng;

const PAYLOAD_START: usize = ethernet::HEADER_LEN + ipx::HEADER_LEN;
/// The length of the IPXF and UDP headers, where corruption could go undetected. IPXF, the
/// fragmentation layer, has no checksum, and a UDP checksum that is corrupted to zero means "no
/// checksum".
const UNPROTECTED_LEN: usize = 10 + 8;

/// The TCP options to remove from each SYN, so that its sender looks like an older stack.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StrippedOptions {
    /// SACK-permitted.
    pub sack: bool,
    /// Timestamps.
    pub timestamps: bool,
    /// The window scale.
    pub window_scale: bool,
}

/// Returns the IPX header, and the position of the IPX payload in the frame.
fn split(frame: &[u8]) -> Option<(ipx::Header, Range<usize>)> {
    let (header, data) = ipx::Header::parse(frame.get(ethernet::HEADER_LEN..)?).ok()?;
    Some((header, PAYLOAD_START..PAYLOAD_START + data.len()))
}

fn tcp_pseudo_header(header: &ipx::Header) -> Option<PseudoHeader> {
    (header.destination_socket == Protocol::Tcp.ipx_socket()).then(|| PseudoHeader {
        protocol: Protocol::Tcp,
        source: header.source.into(),
        destination: header.destination.into(),
    })
}

/// Corrupts the frame in a way that a 16-bit checksum always detects. A frame that is not TCP may
/// be left unchanged.
pub fn corrupt(frame: &mut [u8], rng: &mut Rng) {
    let Some((header, data)) = split(frame) else {
        return;
    };
    if tcp_pseudo_header(&header).is_some() {
        frame[rng.within(data.start..=data.end - 1)] ^= 1 << rng.within(0..=7);
    } else if data.len() > UNPROTECTED_LEN {
        // Set the low bit, instead of flipping a bit. Every change then raises the sum, so changes
        // to several fragments of a datagram cannot cancel out in the checksum.
        frame[rng.within(data.start + UNPROTECTED_LEN..=data.end - 1)] |= 1;
    }
}

/// Removes options from the frame, if it holds a SYN without an ACK. The result only serves to
/// return early, and can be ignored.
pub fn strip_options(frame: &mut Vec<u8>, stripped: StrippedOptions) -> Option<()> {
    let (ipx, data) = split(frame).filter(|_| stripped != StrippedOptions::default())?;
    let pseudo = tcp_pseudo_header(&ipx)?;
    let (mut header, _) = tcp::Header::parse(&pseudo, &frame[data]).ok()?;
    if header.flags == Flags::SYN {
        header.options.sack_permitted &= !stripped.sack;
        header.options.timestamps.take_if(|_| stripped.timestamps);
        header
            .options
            .window_scale
            .take_if(|_| stripped.window_scale);
        frame.truncate(PAYLOAD_START + header.wire_len());
        header.emit(&pseudo, ipx.emit(&mut frame[ethernet::HEADER_LEN..]));
    }
    Some(())
}

/// Describes the frame in one line, for `--trace`.
pub fn describe(frame: &[u8]) -> String {
    let Some((ipx, data)) = split(frame) else {
        return format!("{} bytes", frame.len());
    };
    let (from, to) = (ipx.source.node, ipx.destination.node);
    let parse = |pseudo| tcp::Header::parse(&pseudo, &frame[data.clone()]).ok();
    let Some((tcp, data)) = tcp_pseudo_header(&ipx).and_then(parse) else {
        return format!(
            "{from} > {to} socket {:04x} len {}",
            ipx.destination_socket,
            data.len()
        );
    };
    let flags: Vec<_> = tcp.flags.iter_names().map(|(name, _)| name).collect();
    format!(
        "{from}:{} > {to}:{} {} seq {} len {} ack {} win {} sack {:?}",
        tcp.source_port,
        tcp.destination_port,
        flags.join("+"),
        tcp.seq,
        data.len(),
        tcp.ack,
        tcp.window,
        tcp.options.sack,
    )
}
