//! Decides when to stop waiting for the rest of an SPX message, whose packets the receiver joins.
//!
//! A full-sized packet without the end-of-message bit is usually followed by more of its message.
//! But much old software never sets that bit, so the packet may also be the last of its message.
//! When the data pauses, the connection sends watchdog (keepalive) probes. The sequence number in
//! each answer shows whether the peer has sent more. That distinguishes a lost or late packet from
//! the end of the data.

use std::time::Duration;

use crate::Instant;

/// The shortest pause in the data that starts the probes.
const MIN_PAUSE: Duration = Duration::from_millis(125);

/// The longest wait before a probe.
const MAX_WAIT: Duration = Duration::from_secs(3);

/// How many answers must show that the peer has sent nothing more. One is too few: if our last
/// acknowledgement was lost, the peer may have more data but be waiting for that acknowledgement.
/// The first probe after the pause repeats the acknowledgement, so the further data may show only
/// in the second answer.
const IDLE_ANSWERS: u8 = 2;

/// If the peer has never answered a probe, the message is delivered after this many probes.
const PROBES_WITHOUT_ANSWER: u8 = 3;

/// What to do when the timer expires.
#[derive(PartialEq, Eq)]
pub(super) enum Expiry {
    /// Send a watchdog probe.
    Probe,
    /// Give the program the packets that have been joined so far.
    Deliver,
}

#[derive(Default)]
pub(super) struct JoinTimer {
    deadline: Option<Instant>,
    /// When the last packet was added to the unfinished message.
    last_data: Option<Instant>,
    /// The longest recent time between two packets of a message. So that it stays recent, it decays
    /// by an eighth with each packet. It is long on a slow WAN link, where the probes must
    /// therefore start later.
    gap: Duration,
    /// The probes sent since the last data.
    probes: u8,
    /// How many answers since the last data have shown that the peer has sent nothing more.
    idle_answers: u8,
    /// Whether the latest probe is still unanswered.
    is_answer_due: bool,
    /// Whether any probe has been sent on this connection.
    has_probed: bool,
    /// Whether the peer has ever answered a probe. If it has, a later silence means that packets
    /// are being lost, so the timer keeps waiting.
    peer_answers: bool,
}

impl JoinTimer {
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Starts the timer unless it is running. Returns whether to send a probe at once. That happens
    /// only once on each connection, to learn whether the peer answers probes at all.
    pub fn start(&mut self, now: Instant) -> bool {
        // The wait does not grow for the first probes, since `IDLE_ANSWERS` of them are needed in
        // any case. After those, the wait doubles with each probe.
        let backoff = 1 << self.probes.saturating_sub(IDLE_ANSWERS).min(8);
        let wait = (MIN_PAUSE.max(2 * self.gap) * backoff).min(MAX_WAIT);
        self.deadline.get_or_insert(now + wait);
        let is_first = !std::mem::replace(&mut self.has_probed, true);
        self.is_answer_due |= is_first;
        is_first
    }

    /// Stops the timer, because the next packet in sequence has arrived. `is_unfinished` says that
    /// the message is still incomplete.
    pub fn on_data(&mut self, now: Instant, is_unfinished: bool) {
        if let Some(last) = self.last_data {
            self.gap = (now - last).max(self.gap * 7 / 8);
        }
        self.last_data = is_unfinished.then_some(now);
        (self.deadline, self.probes, self.idle_answers) = (None, 0, 0);
    }

    /// Records a system packet (one without data, such as the answer to a probe). `has_sent_more`
    /// says that its sequence number is ahead of the data that we have.
    pub fn on_system_packet(&mut self, has_sent_more: bool) {
        let is_answer = std::mem::take(&mut self.is_answer_due);
        self.peer_answers |= is_answer || has_sent_more;
        self.idle_answers = match has_sent_more {
            true => 0,
            // The very first probe, which `start` asks for, is not counted in `probes`. It was sent
            // before any pause, so its answer does not show that the peer has stopped.
            false => (self.idle_answers).saturating_add((is_answer && self.probes > 0).into()),
        };
    }

    /// Returns what to do if the timer has expired. `has_gap` says that a packet is missing from
    /// the sequence. The peer is sure to retransmit it, so the message is not delivered yet.
    pub fn poll(&mut self, now: Instant, has_gap: bool) -> Option<Expiry> {
        self.deadline.take_if(|at| *at <= now)?;
        let ignores_probes = !self.peer_answers && self.probes >= PROBES_WITHOUT_ANSWER;
        if !has_gap && (self.idle_answers >= IDLE_ANSWERS || ignores_probes) {
            (self.last_data, self.probes, self.idle_answers) = (None, 0, 0);
            return Some(Expiry::Deliver);
        }
        (self.probes, self.is_answer_due) = (self.probes.saturating_add(1), true);
        Some(Expiry::Probe)
    }
}
