//! Translates TCP segments between IPv4 and IPX, and validates each frame that the stack sends.
//!
//! "The stack" is the node under test, and "appendix" means an appendix of RFC 1791.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use crate::wire::{self, Address, ETHERNET_LEN, IPX_LEN, SYN, TCP, TCP_SOCKET};

const TCP_HEADER_LEN: usize = 20;

/// The IPv4 and IPX addresses of one end of the link.
#[derive(Debug, Clone, Copy)]
pub(super) struct Addresses {
    pub ip: Ipv4Addr,
    pub ipx: Address,
}

pub(super) struct Translator {
    linux: Addresses,
    stack: Addresses,
    mtu: usize,
    /// The MSS in Linux's SYN, keyed by the stack's port followed by Linux's port.
    offered_mss: HashMap<[u8; 4], usize>,
}

impl Translator {
    pub fn new(linux: Addresses, stack: Addresses, mtu: usize) -> Self {
        Self {
            linux,
            stack,
            mtu,
            offered_mss: HashMap::new(),
        }
    }

    /// Translates an IPv4 packet from Linux into an IPX frame.
    pub fn frame_for(&mut self, packet: &mut [u8]) -> Vec<u8> {
        let header_len = usize::from(packet[0] & 0x0f) * 4;
        let segment = &mut packet[header_len..];
        // Byte 13 of a TCP header holds the flags.
        if segment[13] & SYN != 0 {
            // Linux puts the MSS option first. Its kind is 2, and its length is 4.
            assert_eq!(
                segment[TCP_HEADER_LEN..][..2],
                [2, 4],
                "Linux offered no MSS"
            );
            let ports = [segment[2], segment[3], segment[0], segment[1]];
            self.offered_mss
                .insert(ports, u16_at(segment, TCP_HEADER_LEN + 2));
        }
        wire::tcp_frame(self.linux.ipx, self.stack.ipx, segment)
    }

    /// Translates a frame from the stack into an IPv4 packet. Returns `None` if it is not addressed
    /// to Linux, or is not Ethernet II. A link with `frame=auto` also sends each packet in the
    /// 802.3 framings, until its peer has answered.
    ///
    /// # Panics
    ///
    /// If the frame breaks a rule of RFC 1791, or exceeds the MTU or the peer's MSS.
    pub fn packet_for(&self, frame: &[u8]) -> Option<Vec<u8>> {
        let (from, to) = (self.stack.ipx, self.linux.ipx);
        // In 802.3, a length of at most 1,500 takes the place of the EtherType.
        let has_length_field = u16_at(frame, ETHERNET_LEN - 2) <= 1500;
        // The last six bytes of an IPX address are the MAC address.
        if frame[..6] != to[4..] || has_length_field {
            return None;
        }
        assert!(
            frame.len() <= ETHERNET_LEN + self.mtu,
            "{} bytes",
            frame.len()
        );
        let (headers, rest) = frame.split_at(ETHERNET_LEN + IPX_LEN);
        // The IPX length field, at offset 2 of its header, excludes Ethernet's padding.
        let segment = &rest[..u16_at(frame, ETHERNET_LEN + 2) - IPX_LEN];
        let expected = wire::ipx_frame(from, to, [TCP_SOCKET; 2], segment);
        assert_eq!(headers, &expected[..headers.len()], "appendix A.1");
        assert_eq!(
            wire::tcp_checksum(from, to, segment),
            [0, 0],
            "appendix A.2"
        );
        if let Some(&mss) = self.offered_mss.get(&segment[..4]) {
            // RFC 6691: TCP options count against the MSS.
            let len = segment.len() - TCP_HEADER_LEN;
            assert!(len <= mss, "{len} bytes for an MSS of {mss}");
        }
        Some(wire::tcp_over_ipv4(self.stack.ip, self.linux.ip, segment))
    }
}

/// Whether a packet from a TUN device is TCP over IPv4. The kernel also sends others, such as IPv6
/// router solicitations.
pub(super) fn is_tcp(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4 && packet[9] == TCP
}

fn u16_at(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Validates a segment with `len` bytes of data on an MTU of 576, after Linux has offered `mss`.
    fn validate(mss: u16, len: usize, tamper: fn(&mut [u8])) {
        let [linux, stack] = [1, 2].map(|n| Addresses {
            ip: Ipv4Addr::from([n; 4]),
            ipx: [n; 10],
        });
        let mut translator = Translator::new(linux, stack, 576);
        let syn = wire::tcp_syn([0, 0], 0, mss);
        translator.frame_for(&mut wire::tcp_over_ipv4(linux.ip, stack.ip, &syn));
        let mut frame = wire::tcp_frame(stack.ipx, linux.ipx, &mut vec![0; TCP_HEADER_LEN + len]);
        tamper(&mut frame);
        translator.packet_for(&frame).unwrap();
    }

    #[test]
    fn validation_rejects_one_byte_too_many_or_one_wrong_byte() {
        let passes =
            |mss, len, tamper| std::panic::catch_unwind(|| validate(mss, len, tamper)).is_ok();
        // 526 bytes fill the MTU, after 30 bytes of IPX header and 20 of TCP header.
        assert!(passes(526, 526, |_| ()));
        // One byte over the MSS, and then one byte over the MTU.
        assert!(!passes(525, 526, |_| ()));
        assert!(!passes(1450, 527, |_| ()));
        // A wrong IPX packet type, and then a changed data byte, which the checksum reveals.
        assert!(!passes(526, 526, |frame| frame[19] = 5));
        assert!(!passes(526, 526, |frame| frame[100] = 1));
    }
}
