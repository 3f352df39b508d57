//! The states of a TCP connection.

use std::fmt;

/// The states of RFC 9293 §3.3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum State {
    /// Waiting for a SYN. No connection is in this state: listeners are a type of their own.
    Listen,
    /// Our SYN awaits the peer's.
    SynSent,
    /// Both SYNs are sent, and ours awaits its ACK.
    SynReceived,
    /// Data flows both ways.
    Established,
    /// We have closed, and our FIN is not yet acknowledged.
    FinWait1,
    /// Our FIN is acknowledged, and the peer may still send.
    FinWait2,
    /// The peer has closed, and we may still send.
    CloseWait,
    /// Both ends closed at the same time, and our FIN is not yet acknowledged.
    Closing,
    /// We closed second, and our FIN is not yet acknowledged.
    LastAck,
    /// Both have closed. The peer may repeat its FIN, and old segments may still be in the network.
    TimeWait,
    /// There is no connection.
    Closed,
}

impl State {
    pub(super) fn is_opening(self) -> bool {
        matches!(self, Self::SynSent | Self::SynReceived)
    }

    /// Whether no more data will pass between the two ends. The program may still have data to
    /// read.
    pub(super) fn has_ended(self) -> bool {
        matches!(self, Self::TimeWait | Self::Closed)
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Listen => "LISTEN",
            Self::SynSent => "SYN-SENT",
            Self::SynReceived => "SYN-RECEIVED",
            Self::Established => "ESTABLISHED",
            Self::FinWait1 => "FIN-WAIT-1",
            Self::FinWait2 => "FIN-WAIT-2",
            Self::CloseWait => "CLOSE-WAIT",
            Self::Closing => "CLOSING",
            Self::LastAck => "LAST-ACK",
            Self::TimeWait => "TIME-WAIT",
            Self::Closed => "CLOSED",
        })
    }
}
