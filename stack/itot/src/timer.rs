//! The single timer of a connection. A connection waits for at most one thing at a time.

use std::time::Duration;

use ipxstack::Instant;

/// A cap on the configured time-out (`Options::timeout`), for waits after which the connection can
/// continue another way, or is ending anyway.
pub(crate) const SHORT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long the client's second (forward) TCP connection, for expedited data, may still arrive
/// after the connection for normal data has ended.
pub(crate) const LATE_FORWARD_TIMEOUT: Duration = Duration::from_secs(1);

/// What the connection is waiting for. A *release* is the closing of the transport connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    /// The peer's connect request.
    Request,
    /// The peer's connect confirm.
    Confirm,
    /// The second (reverse) TCP connection that this end, the server, is opening.
    OwnReverse,
    /// The reverse connection that the peer must open.
    PeerReverse,
    /// The answer to our disconnect request (DR) or, in class 0, to our FIN.
    DisconnectConfirm,
    /// An acknowledgement of expedited data (EA) from a peer that has already started its release.
    LastAck,
    /// Room in the full receive queue, which the local application must make by reading. Until
    /// then we cannot reach the EA that we need, which may be behind more normal data.
    AckBehindData,
    /// A second (forward) TCP connection that the peer, a client, may have opened before the
    /// release, and that the listener has not matched to this connection yet.
    LateForward,
    /// A DR on the TCP connection for normal data, after the second TCP connection has ended. The
    /// DR would show that the peer closed the second connection on purpose.
    DisconnectAfterLoss,
    /// The peer's FINs after an orderly release.
    Fins,
    /// The answer to a disruptive DR (an abort), or room in TCP for our last packet.
    Close,
}

impl Wait {
    /// Whether the time-out counts from the last traffic, as it does for most waits during a
    /// release. The other time-outs limit the total time, so that a peer cannot extend them by
    /// sending slowly.
    fn restarts_on_traffic(self) -> bool {
        matches!(
            self,
            Self::DisconnectConfirm | Self::Fins | Self::DisconnectAfterLoss
        )
    }
}

pub(crate) enum TimerStatus {
    Running,
    Expired(Wait),
    /// The timer is stopped or out of date. Call [`Timer::set`].
    Stale,
}

#[derive(Debug, Default)]
pub(crate) struct Timer {
    /// What is awaited, and the deadline for it.
    running: Option<(Wait, Instant)>,
    /// Bytes were sent or received since the last [`poll`](Self::poll).
    has_seen_traffic: bool,
}

impl Timer {
    pub fn set(&mut self, running: Option<(Wait, Instant)>) {
        self.running = running;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.running.map(|(_, deadline)| deadline)
    }

    pub fn on_traffic(&mut self, len: usize) {
        self.has_seen_traffic |= len > 0;
    }

    /// Checks the timer. `current` is what the connection is waiting for now. The timer is stale if
    /// it was set for another wait, or if traffic has restarted its time-out.
    pub fn poll(&mut self, now: Instant, current: Option<Wait>) -> TimerStatus {
        let has_seen_traffic = std::mem::take(&mut self.has_seen_traffic);
        match self.running {
            Some((wait, _)) if has_seen_traffic && wait.restarts_on_traffic() => TimerStatus::Stale,
            Some((wait, deadline)) if Some(wait) == current => match now < deadline {
                true => TimerStatus::Running,
                false => TimerStatus::Expired(wait),
            },
            _ => TimerStatus::Stale,
        }
    }
}
