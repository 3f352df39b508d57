//! Snapshots, for people to look at: of one connection, and of what all of them use.

use std::time::Duration;

use super::connection::Connection;
use super::{Algorithm, State};
use crate::endpoint::Flow;

/// A snapshot of one connection. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Its state.
    pub state: State,
    /// Its two ends.
    pub flow: Flow,
    /// The data in a full segment, with options taken off.
    pub mss: usize,
    /// The smoothed round-trip time, or zero until one is measured.
    pub rtt: Duration,
    /// Its variation.
    pub rtt_var: Duration,
    /// The least round-trip time of late.
    pub min_rtt: Duration,
    /// The retransmission timeout, with its back-off.
    pub rto: Duration,
    /// The congestion control algorithm.
    pub congestion: Algorithm,
    /// The congestion window.
    pub cwnd: usize,
    /// The slow-start threshold, or `None` before the first loss.
    pub ssthresh: Option<usize>,
    /// The window that the peer offers.
    pub send_window: usize,
    /// The window that we offer.
    pub receive_window: usize,
    /// Written by the program and not yet acknowledged.
    pub send_queue: usize,
    /// The part of that which is not yet sent.
    pub unsent: usize,
    /// Received in order and not yet read.
    pub receive_queue: usize,
    /// Acknowledged by the peer so far.
    pub bytes_acked: u64,
    /// Received in order so far.
    pub bytes_received: u64,
    /// Segments received.
    pub segments_in: u64,
    /// Segments sent, retransmissions included.
    pub segments_out: u64,
    /// Segments retransmitted.
    pub retransmits: u64,
    /// Whether both ends use SACK.
    pub sack: bool,
    /// Whether both ends use timestamps.
    pub timestamps: bool,
    /// The peer's shift count and then ours, if both ends scale windows.
    pub window_scale: Option<(u8, u8)>,
}

impl Connection {
    pub fn info(&self) -> Info {
        Info {
            state: self.state,
            flow: self.flow,
            mss: self.mss(),
            rtt: self.rtt.smoothed().unwrap_or_default(),
            rtt_var: self.rtt.variation(),
            min_rtt: self.rtt.min(),
            rto: self.rtt.rto(),
            congestion: self.options.congestion,
            cwnd: self.congestion.cwnd,
            ssthresh: Some(self.congestion.ssthresh).filter(|&bytes| bytes != usize::MAX),
            send_window: self.snd.wnd,
            receive_window: self.window.offered(self.rcv.nxt()),
            send_queue: self.snd.buffer.len(),
            unsent: self.snd.unsent(),
            receive_queue: self.rcv.unread(),
            bytes_acked: self.snd.una.min(self.snd.end).since(self.snd.iss + 1),
            bytes_received: self.rcv.total(),
            segments_in: self.segments_in,
            segments_out: self.segments_out,
            retransmits: self.retransmits,
            sack: self.sack,
            timestamps: self.timestamps.enabled,
            window_scale: self.snd.shift.map(|theirs| (theirs, self.window.shift)),
        }
    }
}

/// How much of each limit is in use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Connections in any state.
    pub connections: usize,
    /// Listeners.
    pub listeners: usize,
    /// Passive opens that await their last ACK.
    pub half_open: usize,
    /// Connections in TIME-WAIT.
    pub time_wait: usize,
    /// Open connections whose program has gone.
    pub orphans: usize,
    /// The size of the buffers that connections hold.
    pub buffer_bytes: usize,
    /// Connections that have a timer running.
    pub timers: usize,
}
