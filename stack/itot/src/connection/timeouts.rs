//! Chooses the time-out that applies in each state, and handles its expiry.

use std::time::Duration;

use ipxstack::Instant;

use super::{Connection, State};
use crate::tcp::Status;
use crate::timer::{LATE_FORWARD_TIMEOUT, SHORT_TIMEOUT, TimerStatus, Wait};
use crate::{Channel, Class, Failure};

impl Connection {
    /// When the driver (the code that does the I/O) must call [`Connection::advance`], if nothing
    /// else happens first.
    pub fn deadline(&self) -> Option<Instant> {
        self.timer.deadline()
    }

    /// Clears the timer, so that the next `advance` starts the time-out afresh. A listener calls
    /// this repeatedly for a TCP connection that may be a client's second one. Such a connection
    /// stays silent until the client has expedited (urgent) data, and must not time out meanwhile.
    pub fn restart_timer(&mut self) {
        self.timer.set(None);
    }

    /// Handles an expired timer, and restarts the timer if the connection now waits for something
    /// else.
    pub(super) fn update_timer(&mut self, now: Instant) {
        match self.timer.poll(now, self.current_wait()) {
            TimerStatus::Running => return,
            TimerStatus::Expired(wait) => {
                self.on_timeout(wait);
                self.continue_release();
            }
            TimerStatus::Stale => {}
        }
        let running = self
            .current_wait()
            .map(|wait| (wait, now + self.timeout_for(wait)));
        self.timer.set(running);
    }

    /// What the connection is waiting for now. `None` means that no time-out applies.
    fn current_wait(&self) -> Option<Wait> {
        // The time-outs of an orderly release do not run while the local application reads too
        // slowly, or while TCP does not take our output because the peer's application reads too
        // slowly. Neither is a failure of the peer. `DisconnectAfterLoss` stops only for the first
        // reason. The time-out starts afresh afterwards.
        let can_read = self.may_read(Channel::Normal) && self.may_read(Channel::Expedited);
        let is_only_peer_awaited = can_read && self.are_both_flushed();
        // With `non_blocking` (a protocol option, unrelated to `O_NONBLOCK`), expedited data
        // travels on both TCP connections. So nothing is lost if the second connection ends.
        let is_second_lost =
            self.tcp.expedited.status() == Status::Drained && !self.terms.non_blocking;
        match self.state {
            State::AwaitingRequest => Some(Wait::Request),
            State::AwaitingConfirm => Some(Wait::Confirm),
            State::OpeningReverse => Some(Wait::OwnReverse),
            State::AwaitingReverse => Some(Wait::PeerReverse),
            State::Open if self.expedited.awaits_ack() && !self.may_read(Channel::Normal) => {
                Some(Wait::AckBehindData)
            }
            State::Open if self.release.has_peer_started() => {
                (self.expedited.awaits_ack() && is_only_peer_awaited).then_some(Wait::LastAck)
            }
            State::Open if self.release.is_requested() => {
                is_only_peer_awaited.then_some(Wait::DisconnectConfirm)
            }
            State::Open => (is_second_lost && can_read).then_some(Wait::DisconnectAfterLoss),
            State::Releasing if self.tcp.normal.is_input_over() && self.expects_late_forward() => {
                is_only_peer_awaited.then_some(Wait::LateForward)
            }
            State::Releasing => is_only_peer_awaited.then_some(Wait::Fins),
            State::Aborting | State::Closing => Some(Wait::Close),
            State::AwaitingUser | State::Closed => None,
        }
    }

    fn timeout_for(&self, wait: Wait) -> Duration {
        let timeout = self.options.timeout;
        match wait {
            Wait::OwnReverse | Wait::DisconnectAfterLoss | Wait::Close => {
                timeout.min(SHORT_TIMEOUT)
            }
            // No more data can come on a second TCP connection, and the peer can no longer open
            // one. So only the peer's FIN on the connection for normal data is missing.
            Wait::Fins if self.tcp.expedited.is_input_over() && !self.may_be_joined() => {
                timeout.min(SHORT_TIMEOUT)
            }
            Wait::LateForward => LATE_FORWARD_TIMEOUT,
            Wait::DisconnectConfirm => self.options.release_timeout,
            _ => timeout,
        }
    }

    fn on_timeout(&mut self, wait: Wait) {
        // An arm that yields a text fails the connection with "timed out waiting for TEXT". The
        // arms that return early either recover, or end the connection in another way.
        let awaited = match wait {
            Wait::Request => "a connect request",
            Wait::Confirm => "a connect confirm",
            Wait::PeerReverse => "the reverse connection",
            Wait::DisconnectConfirm if self.expedited.awaits_ack() => {
                "an acknowledgement of expedited data"
            }
            Wait::DisconnectConfirm if self.terms.class == Class::Two => "a disconnect confirm",
            Wait::DisconnectConfirm => "the peer to close",
            Wait::AckBehindData => {
                "an acknowledgement of expedited data, behind 32 MiB of data that this end has not read"
            }
            Wait::Fins if !self.tcp.normal.input().is_empty() => "the rest of a packet",
            Wait::Fins | Wait::LateForward => return self.complete_release(),
            Wait::OwnReverse => return self.second_failed(),
            Wait::LastAck => return self.disconnect(),
            Wait::DisconnectAfterLoss => return self.fail(Failure::ExpeditedLost),
            Wait::Close => return self.reset(),
        };
        self.fail(Failure::TimedOut(awaited));
    }
}
