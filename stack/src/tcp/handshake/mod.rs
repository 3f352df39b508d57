//! The state and the secrets of the three-way handshake (RFC 9293 §3.5).
//!
//! [`Handshake`] tracks our SYN, and [`PeerSyn`] holds what the peer's SYN offered. [`Secrets`]
//! chooses initial sequence numbers, and [`cookies`] encodes a [`PeerSyn`] in such a number. The
//! changes of state are in `connection/open.rs`.

pub mod cookies;
mod peer_syn;
mod secrets;

use std::time::Duration;

pub use self::peer_syn::PeerSyn;
pub use self::secrets::{InitialNumbers, Secrets};
use crate::Instant;

/// The progress of one connection's handshake. "SYN" includes a SYN-ACK here.
#[derive(Default)]
pub struct Handshake {
    /// How many times our SYN has been sent, including the first.
    syns_sent: u32,
    last_syn_at: Instant,
    complete: bool,
}

impl Handshake {
    /// Whether the connection ever reached ESTABLISHED. This stays true after it closes.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    pub fn complete(&mut self) {
        self.complete = true;
    }

    pub fn has_sent_syn(&self) -> bool {
        self.syns_sent > 0
    }

    pub fn on_syn_sent(&mut self, now: Instant) {
        self.syns_sent = self.syns_sent.saturating_add(1);
        self.last_syn_at = now;
    }

    /// The RTT, if our SYN is acknowledged at `now`. By Karn's rule there is no sample if the SYN
    /// was retransmitted, because the ACK could be for either copy.
    pub fn rtt_sample(&self, now: Instant) -> Option<Duration> {
        (self.syns_sent == 1).then(|| now - self.last_syn_at)
    }

    /// Whether our SYN was retransmitted more than once. One lost SYN may be chance, but more are a
    /// sign of congestion (RFC 6928 §2).
    pub fn suggests_congestion(&self) -> bool {
        self.syns_sent > 2
    }
}
