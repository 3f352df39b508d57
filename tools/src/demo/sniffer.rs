//! Records the frames on the simulated Ethernet between the demo's two nodes, and prints a line for
//! each TCP segment (except bare ACKs) and each fragment of IPXF, RFC 1791's fragmentation layer.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use ipxstack::wire::checksum::PseudoHeader;
use ipxstack::wire::tcp::{self, Flags};
use ipxstack::wire::{Protocol, ethernet, ipx, ipxf};
use parking_lot::{Condvar, Mutex};
use pnet_packet::ethernet::EtherTypes;

use super::nodes::ALPHA;

#[derive(Default)]
struct Log {
    frames: Vec<Vec<u8>>,
    /// How many of `frames` have been printed.
    printed: usize,
    /// Whether recording has stopped. It stops so that frames do not pile up while
    /// `ipx demo --keep` leaves the nodes running.
    is_finished: bool,
}

/// The recorded frames, and a condition variable that is notified of each new frame.
#[derive(Clone, Default)]
pub(super) struct Sniffer(Arc<(Mutex<Log>, Condvar)>);

impl Sniffer {
    /// Returns the callback that records each frame.
    pub fn observer(&self) -> impl FnMut(&[u8]) + Send + use<> {
        let shared = self.0.clone();
        move |frame| {
            let mut log = shared.0.lock();
            if !log.is_finished {
                log.frames.push(frame.to_vec());
                shared.1.notify_one();
            }
        }
    }

    /// Prints the frames recorded since the last call. It first waits up to `timeout` for
    /// `is_complete` to be true of them.
    pub fn print_new(
        &self,
        out: &mut impl Write,
        timeout: Duration,
        is_complete: fn(&[Vec<u8>]) -> bool,
    ) -> io::Result<()> {
        let mut log = self.0.0.lock();
        self.0.1.wait_while_for(
            &mut log,
            |log| !is_complete(&log.frames[log.printed..]),
            timeout,
        );
        let lines: Vec<_> = log.frames[log.printed..]
            .iter()
            .filter_map(|frame| describe(frame))
            .collect();
        log.printed = log.frames.len();
        drop(log);
        lines.iter().try_for_each(|line| writeln!(out, "  {line}"))
    }

    /// Stops recording. Returns the number of frames, and how many of them were IPX.
    pub fn finish(&self) -> (usize, usize) {
        let mut log = self.0.0.lock();
        log.is_finished = true;
        (
            log.frames.len(),
            log.frames
                .iter()
                .filter_map(|frame| parse_ipx(frame))
                .count(),
        )
    }
}

/// Whether both sides have sent a FIN, and another frame has followed. That frame is taken to be
/// the ACK of the second FIN.
pub(super) fn connection_has_ended(frames: &[Vec<u8>]) -> bool {
    let has_fin = |frame: &Vec<u8>| {
        parse_ipx(frame)
            .and_then(parse_tcp)
            .is_some_and(|(header, _)| header.flags.contains(Flags::FIN))
    };
    frames.iter().filter(|frame| has_fin(frame)).count() >= 2 && !frames.last().is_some_and(has_fin)
}

fn parse_ipx(frame: &[u8]) -> Option<(ipx::Header, &[u8])> {
    let (header, packet) = ethernet::Header::parse(frame).ok()?;
    ipx::Header::parse(packet)
        .ok()
        .filter(|_| header.ether_type == EtherTypes::Ipx)
}

fn parse_tcp((header, data): (ipx::Header, &[u8])) -> Option<(tcp::Header, &[u8])> {
    let pseudo_header = PseudoHeader {
        protocol: Protocol::Tcp,
        source: header.source.into(),
        destination: header.destination.into(),
    };
    tcp::Header::parse(&pseudo_header, data)
        .ok()
        .filter(|_| header.destination_socket == Protocol::Tcp.ipx_socket())
}

/// Describes a TCP segment or an IPXF fragment. Bare ACKs are omitted, to keep the output short.
fn describe(frame: &[u8]) -> Option<String> {
    let (header, data) = parse_ipx(frame)?;
    let direction = if header.source == ALPHA.address {
        "alpha > beta"
    } else {
        "alpha < beta"
    };
    if header.destination_socket == ipxf::SOCKET {
        let (fragment, data) = ipxf::Header::parse(data).ok()?;
        // `datagram_len` counts the IPX header, and the offsets do not.
        let (first, total) = (
            usize::from(fragment.offset),
            usize::from(fragment.datagram_len) - ipx::HEADER_LEN,
        );
        return Some(format!(
            "{direction}  IPXF  bytes {first:>4} to {:>4} of {total}",
            first + data.len()
        ));
    }
    let (segment, data) = parse_tcp((header, data))?;
    if data.is_empty() && segment.flags == Flags::ACK {
        return None;
    }
    let flags: Vec<_> = (segment.flags - Flags::PSH)
        .iter_names()
        .map(|(name, _)| name)
        .collect();
    let detail = match (
        segment.options.mss,
        String::from_utf8_lossy(data).lines().next(),
    ) {
        (Some(mss), _) => format!("MSS {mss}"),
        (_, Some(first_line)) => format!("{} bytes: {first_line:?}", data.len()),
        _ => String::new(),
    };
    Some(
        format!("{direction}  TCP   {:<8} {detail}", flags.join(" "))
            .trim_end()
            .into(),
    )
}
