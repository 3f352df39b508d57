//! The maximum segment size (MSS), from the peer's option and the path MTU (RFC 9293 §3.7.1).

use ipxaddress::Family;

use crate::endpoint::Flow;
use crate::wire::tcp::HEADER_LEN;

/// An ICMP error is easy to forge, so it cannot lower the MSS below this.
const MIN_MSS_FROM_ICMP: usize = 256;

/// The MSS of a peer whose SYN has no MSS option: a packet of 576 bytes, less TCP's header and the
/// network header, which is 30 bytes in IPX and 20 in IPv4.
pub fn default_mss(flow: Flow) -> usize {
    match flow.remote.host.family() {
        Family::Ipx => 526,
        Family::Inet => 536,
    }
}

pub struct Mss {
    /// RFC 9293's SendMSS: the peer's MSS option, lowered by any ICMP error.
    peer: usize,
    /// The MSS that fits the path MTU, lowered by `TCP_MAXSEG`.
    path: usize,
}

impl Mss {
    pub fn new(flow: Flow) -> Self {
        Self {
            peer: default_mss(flow),
            path: default_mss(flow),
        }
    }

    /// RFC 9293's Eff.snd.MSS: the data in a full segment that has `options_len` bytes of options.
    pub fn effective(&self, options_len: usize) -> usize {
        self.peer.min(self.path).saturating_sub(options_len).max(1)
    }

    /// The value of the MSS option in our SYN.
    pub fn advertised(&self) -> u16 {
        self.path as u16
    }

    pub fn set_peer(&mut self, mss: usize) {
        self.peer = mss;
    }

    /// `max_payload` is the longest segment that the path carries, with its TCP header.
    /// `max_segment` is the program's `TCP_MAXSEG`.
    pub fn set_path(&mut self, max_payload: usize, max_segment: Option<u16>) {
        let limit = max_segment.filter(|&mss| mss > 0).unwrap_or(u16::MAX);
        self.path = max_payload.saturating_sub(HEADER_LEN).min(limit.into());
    }

    /// Handles an ICMP "fragmentation needed" error. Returns whether the MSS became smaller.
    pub fn on_too_big(&mut self, max_payload: usize) -> bool {
        let mss = (max_payload.saturating_sub(HEADER_LEN)).max(MIN_MSS_FROM_ICMP);
        let is_smaller = mss < self.peer.min(self.path);
        if is_smaller {
            self.peer = mss;
        }
        is_smaller
    }
}
