//! When to acknowledge data that arrives in order (RFC 9293 §3.8.6.3).

use std::time::Duration;

use crate::Instant;

pub const ACK_DELAY: Duration = Duration::from_millis(40);
/// How many ACKs go without delay when the peer's congestion window is likely to be small.
const QUICK_ACKS: u8 = 16;
/// For how many segments after a gap the path counts as lossy.
const WARY_SEGMENTS: u8 = 64;

/// How soon an ACK must go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// After [`ACK_DELAY`], unless data carries it first.
    Delayed,
    /// When this batch of segments is done.
    AfterBatch,
    /// Before the next segment is looked at.
    AtOnce,
}

pub struct DelayedAck {
    unacknowledged: u8,
    quick: u8,
    wary: u8,
    last_data: Option<Instant>,
}

impl DelayedAck {
    pub fn new() -> Self {
        Self {
            unacknowledged: 0,
            quick: QUICK_ACKS,
            wary: 0,
            last_data: None,
        }
    }

    pub fn on_data(&mut self, now: Instant) -> Urgency {
        self.last_data = Some(now);
        self.unacknowledged = self.unacknowledged.saturating_add(1);
        self.wary = self.wary.saturating_sub(1);
        match self.unacknowledged {
            // One ACK for a whole flight is cheap, but if it is lost the sender stalls.
            2.. if self.wary > 0 => Urgency::AtOnce,
            1 if self.quick == 0 => Urgency::Delayed,
            _ => Urgency::AfterBatch,
        }
    }

    pub fn on_gap(&mut self) {
        self.quick = QUICK_ACKS;
        self.wary = WARY_SEGMENTS;
    }

    /// Waiting gained nothing, and the peer may have been waiting for us.
    pub fn on_timeout(&mut self) {
        self.quick = QUICK_ACKS;
    }

    pub fn on_ack_sent(&mut self) {
        if std::mem::take(&mut self.unacknowledged) > 0 {
            self.quick = self.quick.saturating_sub(1);
        }
    }

    /// A prompt reply shows a dialogue, in which the next reply can carry the ACK.
    pub fn on_data_sent(&mut self, now: Instant) {
        if self.last_data.is_some_and(|last| now - last < ACK_DELAY) {
            self.quick = 0;
        }
    }
}
