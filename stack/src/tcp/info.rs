//! Statistics for tools such as `ipx sockets`: [`Info`] for one connection, [`Usage`] for all.

use std::time::Duration;

use super::{Algorithm, State};
use crate::endpoint::Flow;

/// A snapshot of one connection. Sizes are in bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The connection's state.
    pub state: State,
    /// The local and remote addresses and ports.
    pub flow: Flow,
    /// The data in a full segment, not counting options.
    pub mss: usize,
    /// The smoothed round-trip time, or zero until one is measured.
    pub rtt: Duration,
    /// The variation of the round-trip time (RTTVAR).
    pub rtt_var: Duration,
    /// The smallest recent round-trip time, or zero until one is measured.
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
    /// The bytes that the program has written and the peer has not yet acknowledged.
    pub send_queue: usize,
    /// The part of `send_queue` that has not been sent yet.
    pub unsent: usize,
    /// The bytes received in order and not yet read.
    pub receive_queue: usize,
    /// The memory of the send and receive buffers, which also hold out-of-order data.
    pub buffer_memory: usize,
    /// The bytes that the peer has acknowledged so far.
    pub bytes_acked: u64,
    /// The bytes received in order so far.
    pub bytes_received: u64,
    /// Segments received.
    pub segments_in: u64,
    /// Segments sent, retransmissions included.
    pub segments_out: u64,
    /// Segments retransmitted.
    pub retransmits: u64,
    /// Whether both ends use SACK. Until the peer's SYN arrives, this is `true`.
    pub sack: bool,
    /// Whether both ends use timestamps. Until the peer's SYN arrives, this is `true`.
    pub timestamps: bool,
    /// The peer's shift count and then ours, if both ends use window scaling.
    pub window_scale: Option<(u8, u8)>,
}

/// The resources that TCP has in use. [`Limits`](super::Limits) bounds most of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Connections in any state.
    pub connections: usize,
    /// Listeners.
    pub listeners: usize,
    /// Passive opens that wait for the handshake's last ACK or, with `TCP_DEFER_ACCEPT`, for data.
    pub half_open: usize,
    /// Connections in TIME-WAIT.
    pub time_wait: usize,
    /// Open connections whose program has closed its socket.
    pub orphans: usize,
    /// The memory of all send and receive buffers.
    pub buffer_bytes: usize,
    /// Connections that have a timer running.
    pub timers: usize,
}
