//! The sending half of an SPX connection: splits messages into packets, and retransmits those that
//! are lost.
//!
//! SPX specifies no congestion control. This sender uses NewReno (RFC 6582), counted in packets.

use std::collections::VecDeque;
use std::time::Duration;

use super::receiver::Record;
use super::{MAX_PACKET_DATA, Message};
use crate::Instant;

/// With this many packets queued, further messages must wait. A whole message is accepted while the
/// queue is below the limit, and the longest message takes 123 packets, so the queue can reach
/// nearly twice this length.
const MAX_PACKETS: usize = 128;

/// The initial congestion window, in packets. It is also the lowest slow-start threshold.
const INITIAL_WINDOW: usize = 2;

/// This many duplicate acknowledgements signal a loss.
pub(super) const DUP_ACK_THRESHOLD: u8 = 3;

#[derive(Default)]
pub(super) struct Sender {
    /// The data of all unacknowledged packets, including those not sent yet.
    bytes: VecDeque<u8>,
    /// The unacknowledged packets. Each has the offset of its data in the whole stream, and its
    /// length and flags.
    packets: VecDeque<(usize, Record)>,
    /// The offset in the whole stream of the first byte in `bytes`.
    acknowledged_bytes: usize,
    /// The sequence number of the first unacknowledged packet. `sent`, `in_flight`, `allowed` and
    /// `recovering` all count packets from this one.
    first: u16,
    /// The packets that have been sent at least once.
    sent: usize,
    /// The sent packets that are not presumed lost, which is also the index of the next packet to
    /// send. A timeout resets this to zero, so that all are sent again.
    in_flight: usize,
    /// The packets that fit the peer's receive window.
    allowed: usize,
    /// The congestion window, in packets.
    cwnd: usize,
    /// The fractional part of the congestion window, in units of 1/`cwnd` packet.
    cwnd_fraction: usize,
    ssthresh: usize,
    dup_acks: u8,
    /// How many of the packets that had been sent when a loss was detected are still
    /// unacknowledged. Loss recovery lasts until this is zero.
    recovering: usize,
    /// Whether the first unacknowledged packet must be retransmitted.
    first_is_lost: bool,
    /// The index of the packet whose round trip is being measured, and when it was sent.
    timed: Option<(usize, Instant)>,
}

/// The effect of an acknowledgement.
#[derive(Default)]
pub(super) struct Progress {
    /// Whether new data was acknowledged.
    pub has_advanced: bool,
    pub round_trip: Option<Duration>,
}

impl Sender {
    pub fn new() -> Self {
        Self {
            cwnd: INITIAL_WINDOW,
            ssthresh: MAX_PACKETS,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Whether `acknowledgement` covers every queued packet.
    pub fn is_covered_by(&self, acknowledgement: u16) -> bool {
        self.is_empty() || acknowledgement == self.first.wrapping_add(self.packets.len() as u16)
    }

    pub fn is_full(&self) -> bool {
        self.packets.len() >= MAX_PACKETS
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The sequence number of the next new packet.
    pub fn next_sequence(&self) -> u16 {
        self.first.wrapping_add(self.sent as u16)
    }

    pub fn push(&mut self, message: &Message) {
        let count = message.data.len().div_ceil(MAX_PACKET_DATA).max(1);
        for index in 0..count {
            let start = index * MAX_PACKET_DATA;
            let record = Record {
                packet_len: MAX_PACKET_DATA,
                len: MAX_PACKET_DATA.min(message.data.len() - start),
                datastream: message.datastream,
                is_end: message.is_end && index + 1 == count,
            };
            self.packets.push_back((
                self.acknowledged_bytes
                    .wrapping_add(self.bytes.len() + start),
                record,
            ));
        }
        self.bytes.extend(message.data);
    }

    /// The next packet to send, if any: its sequence number, its contents, and whether it is a
    /// retransmission.
    pub fn next(&mut self, now: Instant) -> Option<(u16, Message<'_>, bool)> {
        // A lost first packet is sent regardless of the windows. For other packets, each duplicate
        // acknowledgement, up to `DUP_ACK_THRESHOLD` of them, adds one to the congestion window,
        // because a packet has left the network.
        let index = if std::mem::take(&mut self.first_is_lost) {
            0
        } else if self.in_flight
            < self
                .packets
                .len()
                .min(self.allowed)
                .min(self.cwnd + usize::from(self.dup_acks))
        {
            self.in_flight += 1;
            self.in_flight - 1
        } else {
            return None;
        };
        let is_retransmission = index < self.sent;
        self.sent = self.sent.max(index + 1);
        // Karn's rule: do not time a retransmission, because its acknowledgement may be for either
        // copy. A retransmission also cancels any measurement in progress.
        self.timed = self
            .timed
            .or(Some((index, now)))
            .filter(|_| !is_retransmission);
        let (offset, record) = *self.packets.get(index)?;
        let data = &self.bytes.make_contiguous()[offset.wrapping_sub(self.acknowledged_bytes)..];
        Some((
            self.first.wrapping_add(index as u16),
            record.to_message(data),
            is_retransmission,
        ))
    }

    /// Processes the peer's acknowledgement number and its allocation number, which is the highest
    /// sequence number that it has room for. `is_pure_ack` means that the packet carried no data
    /// and, unlike a probe, did not ask for an acknowledgement. Only such a packet can count as a
    /// duplicate acknowledgement.
    pub fn acknowledge(
        &mut self,
        now: Instant,
        acknowledgement: u16,
        allocation: u16,
        is_pure_ack: bool,
    ) -> Progress {
        let count = usize::from(acknowledgement.wrapping_sub(self.first));
        if count > self.sent {
            return Progress::default();
        }
        // An allocation number below the acknowledgement number means that the window is closed.
        let allowed =
            usize::try_from(allocation.wrapping_sub(acknowledgement).wrapping_add(1) as i16)
                .unwrap_or(0);
        let is_dup_ack = count == 0 && is_pure_ack && self.in_flight > 0 && allowed == self.allowed;
        self.allowed = allowed;
        if is_dup_ack {
            self.on_dup_ack();
        }
        if count == 0 {
            return Progress::default();
        }

        let bytes: usize = self
            .packets
            .drain(..count)
            .map(|(_, record)| record.len)
            .sum();
        self.bytes.drain(..bytes);
        self.acknowledged_bytes = self.acknowledged_bytes.wrapping_add(bytes);
        (self.first, self.dup_acks) = (acknowledgement, 0);
        let was_recovering = self.recovering > 0;
        for counted in [&mut self.sent, &mut self.in_flight, &mut self.recovering] {
            *counted = counted.saturating_sub(count);
        }
        // A partial acknowledgement during fast recovery shows that the next packet was lost too.
        // `cwnd >= ssthresh` excludes the slow start after a timeout, which resends everything
        // anyway.
        self.first_is_lost =
            self.recovering > 0 && self.in_flight > 0 && self.cwnd >= self.ssthresh;
        if !was_recovering || self.cwnd < self.ssthresh {
            self.grow(count);
        }
        // If the timed packet is among those acknowledged, its measurement ends. Otherwise its
        // index moves down with the queue.
        let timed = self.timed.take();
        self.timed = timed.and_then(|(index, sent_at)| Some((index.checked_sub(count)?, sent_at)));
        Progress {
            has_advanced: true,
            round_trip: timed
                .filter(|_| self.timed.is_none())
                .map(|(_, sent_at)| now - sent_at),
        }
    }

    fn on_dup_ack(&mut self) {
        self.dup_acks = (self.dup_acks + 1).min(DUP_ACK_THRESHOLD);
        if self.dup_acks == DUP_ACK_THRESHOLD && self.recovering == 0 {
            self.reduce_ssthresh();
            (self.cwnd, self.first_is_lost) = (self.ssthresh, true);
        }
    }

    /// Starts loss recovery, and sets the slow-start threshold to half the packets outstanding.
    fn reduce_ssthresh(&mut self) {
        (self.ssthresh, self.recovering) = ((self.sent / 2).max(INITIAL_WINDOW), self.sent);
    }

    /// Grows the congestion window for `count` acknowledged packets: by one packet for each in slow
    /// start, and otherwise by one packet for each full window.
    fn grow(&mut self, count: usize) {
        self.cwnd_fraction += count
            * if self.cwnd < self.ssthresh {
                self.cwnd
            } else {
                1
            };
        let steps = self.cwnd_fraction / self.cwnd;
        self.cwnd_fraction %= self.cwnd;
        self.cwnd = (self.cwnd + steps).min(MAX_PACKETS);
    }

    /// Handles a retransmission timeout. Everything is sent again from the first packet, because
    /// some peers discard out-of-order packets. Returns whether the peer's window is open.
    pub fn on_timeout(&mut self) -> bool {
        if self.sent > 0 {
            self.reduce_ssthresh();
            (self.cwnd, self.in_flight, self.dup_acks, self.first_is_lost) = (1, 0, 0, false);
        }
        self.allowed > 0
    }
}
