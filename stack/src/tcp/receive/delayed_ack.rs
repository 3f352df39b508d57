//! Delayed ACKs: decides when to acknowledge data that arrives in order (RFC 9293 §3.8.6.3).

use std::time::Duration;

use crate::Instant;

pub const ACK_DELAY: Duration = Duration::from_millis(40);
/// How many ACKs are sent without delay when the peer's congestion window is likely to be small,
/// such as at the start or after a loss.
const QUICK_ACKS: u8 = 16;
/// The path is treated as lossy for this many segments after one arrives out of order.
const LOSSY_SEGMENTS: u8 = 64;

/// How soon an ACK must be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AckTiming {
    /// After [`ACK_DELAY`], unless a data segment carries the ACK sooner.
    Delayed,
    /// At the next poll, after the current batch of segments.
    AfterBatch,
    /// Before the next segment is processed.
    Immediate,
}

pub struct DelayedAck {
    /// Data segments received in order since our last ACK.
    unacknowledged: u8,
    /// How many more ACKs to send without delay.
    quick_acks: u8,
    /// For how many more segments the path is treated as lossy.
    lossy_segments: u8,
    last_data_at: Option<Instant>,
}

impl DelayedAck {
    pub fn new() -> Self {
        Self {
            unacknowledged: 0,
            quick_acks: QUICK_ACKS,
            lossy_segments: 0,
            last_data_at: None,
        }
    }

    /// Called for each data segment that arrives in order. Returns how soon to acknowledge it.
    pub fn on_data(&mut self, now: Instant) -> AckTiming {
        self.last_data_at = Some(now);
        self.unacknowledged = self.unacknowledged.saturating_add(1);
        self.lossy_segments = self.lossy_segments.saturating_sub(1);
        match self.unacknowledged {
            // On a lossy path, acknowledge every second segment. If a single ACK for the whole
            // batch were lost, the sender would stall.
            2.. if self.lossy_segments > 0 => AckTiming::Immediate,
            1 if self.quick_acks == 0 => AckTiming::Delayed,
            _ => AckTiming::AfterBatch,
        }
    }

    /// Called when a segment arrives out of order.
    pub fn on_gap(&mut self) {
        self.quick_acks = QUICK_ACKS;
        self.lossy_segments = LOSSY_SEGMENTS;
    }

    /// Called when the delayed-ACK timer expires. We had no data to carry the ACK, so the delay
    /// gained nothing, and the peer may have been waiting. So the next ACKs are not delayed.
    pub fn on_timeout(&mut self) {
        self.quick_acks = QUICK_ACKS;
    }

    /// `TCP_QUICKACK`. As in Linux, the choice is not permanent: later traffic changes it again.
    pub fn set_quick(&mut self, is_quick: bool) {
        self.quick_acks = if is_quick { QUICK_ACKS } else { 0 };
    }

    pub fn is_quick(&self) -> bool {
        self.quick_acks > 0
    }

    pub fn on_ack_sent(&mut self) {
        if std::mem::take(&mut self.unacknowledged) > 0 {
            self.quick_acks = self.quick_acks.saturating_sub(1);
        }
    }

    /// Called when we send data. Sending soon after receiving suggests request-response traffic. So
    /// the next ACKs are delayed, which lets our responses carry them.
    pub fn on_data_sent(&mut self, now: Instant) {
        if self.last_data_at.is_some_and(|last| now - last < ACK_DELAY) {
            self.quick_acks = 0;
        }
    }
}
