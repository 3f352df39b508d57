//! Numbers expedited data, tracks its acknowledgement, and detects duplicates (RFC 2126 §4.2.2).
//!
//! An ED is a protocol packet (TPDU) with expedited (urgent) data, and an EA acknowledges one. An
//! ISO transport connection has a TCP connection for normal data, and may have a second one for
//! expedited data. Each of these is a *channel*. In *non-blocking* mode, which is unrelated to
//! `O_NONBLOCK`, each ED is sent on both channels.

use crate::channel::PerChannel;
use crate::{Channel, Terms};

/// The number in an ED or EA TPDU has seven bits.
const MODULUS: u64 = 128;

#[derive(Debug, Default)]
pub(crate) struct ExpeditedTracker {
    /// How many EDs this end has sent.
    sent: u64,
    awaits_ack: bool,
    /// How many EDs have arrived on each TCP connection.
    received: PerChannel<u64>,
}

impl ExpeditedTracker {
    /// The number for the next ED that this end sends.
    pub fn next_number(&self) -> u8 {
        (self.sent % MODULUS) as u8
    }

    pub fn on_sent(&mut self, terms: Terms) {
        self.sent += 1;
        self.awaits_ack = terms.acknowledged;
    }

    /// Handles an EA. In non-blocking mode, only an EA with the latest ED's number ends the wait
    /// for an acknowledgement. Otherwise any EA does.
    pub fn on_ack(&mut self, terms: Terms, number: u8) {
        // In non-blocking mode a peer may acknowledge both copies of an ED. The later EA must not
        // be taken as the acknowledgement of the next ED.
        let is_latest = u64::from(number) == self.sent.wrapping_sub(1) % MODULUS;
        self.awaits_ack &= terms.non_blocking && !is_latest;
    }

    /// Whether the last ED that was sent still needs its EA.
    pub fn awaits_ack(&self) -> bool {
        self.awaits_ack
    }

    /// Whether this end has sent an ED that the peer is not known to have received.
    pub fn has_unconfirmed(&self, terms: Terms) -> bool {
        match terms.acknowledged {
            true => self.awaits_ack,
            false => self.sent > 0,
        }
    }

    /// Counts an ED from `channel`, and returns whether to deliver it.
    ///
    /// In non-blocking mode each ED arrives on both channels. A copy is the first to arrive only if
    /// it raises its channel's count above the other channel's.
    pub fn on_received(&mut self, terms: Terms, channel: Channel) -> bool {
        let highest = self.received.normal.max(self.received.expedited);
        self.received[channel] += 1;
        !terms.non_blocking || self.received[channel] > highest
    }
}
