//! The limits on waiting for the peer. There is one wait at a time, and the state tells which.

use std::time::Duration;

use super::connection::State;
use super::tcp::Status;
use super::{Channel, Class, Connection, Failure};
use ipxstack::Instant;

/// The longest wait for something that the outcome hardly depends on.
const SHORT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a forward connection may lag behind the end of the first.
const LATE_FORWARD_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Wait {
    Request,
    Confirm,
    OwnReverse,
    PeerReverse,
    /// For the answer to our DR, or in class 0 to our FIN.
    DisconnectConfirm,
    /// For an EA from a peer that is leaving.
    LastAck,
    /// For room to read on to an EA.
    AckBehindData,
    /// For a forward connection that was made before the release, and has yet to be joined.
    LateForward,
    /// For a disconnect that would explain the end of the second connection.
    DisconnectAfterLoss,
    /// For the peer's FINs after an orderly release.
    Fins,
    /// For the end of an abort, or for TCP to take a last packet.
    Close,
}

#[derive(Debug, Default)]
pub(super) struct Timer {
    running: Option<(Wait, Instant)>,
    /// Bytes have moved since the last look.
    pub has_progressed: bool,
}

impl Connection {
    /// When to [advance](Connection::advance), if nothing else happens first.
    pub fn deadline(&self) -> Option<Instant> {
        self.timer.running.map(|(_, deadline)| deadline)
    }

    /// Starts the present wait again. A forward connection may be silent for as long as it likes.
    pub fn restart_timer(&mut self) {
        self.timer.running = None;
    }

    pub(super) fn update_timer(&mut self, now: Instant) {
        let has_progressed = std::mem::take(&mut self.timer.has_progressed);
        match self.timer.running {
            // A release waits for silence. The other waits are in all, or a trickle could prolong them.
            Some((Wait::DisconnectConfirm | Wait::Fins | Wait::DisconnectAfterLoss, _))
                if has_progressed => {}
            Some((wait, deadline)) if Some(wait) == self.wait() => {
                if now < deadline {
                    return;
                }
                self.on_timeout(wait);
                self.continue_release();
            }
            _ => {}
        }
        self.timer.running = self.wait().map(|wait| (wait, now + self.limit(wait)));
    }

    fn wait(&self) -> Option<Wait> {
        // The peer is not to blame while our user reads slowly, and its own user may do the same.
        let is_reading = self.may_read(Channel::Normal) && self.may_read(Channel::Expedited);
        let is_idle = is_reading && self.tcp.are_flushed();
        let is_second_lost =
            self.tcp.expedited.status == Status::Drained && !self.terms.non_blocking;
        match self.state {
            State::AwaitingRequest => Some(Wait::Request),
            State::AwaitingConfirm => Some(Wait::Confirm),
            State::OpeningReverse => Some(Wait::OwnReverse),
            State::AwaitingReverse => Some(Wait::PeerReverse),
            State::Open if self.awaits_ack && !self.may_read(Channel::Normal) => {
                Some(Wait::AckBehindData)
            }
            State::Open if self.release.theirs.is_some() => {
                (self.awaits_ack && is_idle).then_some(Wait::LastAck)
            }
            State::Open if self.release.is_asked => is_idle.then_some(Wait::DisconnectConfirm),
            State::Open => (is_second_lost && is_reading).then_some(Wait::DisconnectAfterLoss),
            State::Releasing if self.tcp.normal.has_no_input() && self.expects_late_forward() => {
                is_idle.then_some(Wait::LateForward)
            }
            State::Releasing => is_idle.then_some(Wait::Fins),
            State::Aborting | State::Closing => Some(Wait::Close),
            State::AwaitingUser | State::Closed => None,
        }
    }

    fn limit(&self, wait: Wait) -> Duration {
        let timeout = self.options.timeout;
        match wait {
            Wait::OwnReverse | Wait::DisconnectAfterLoss | Wait::Close => {
                timeout.min(SHORT_TIMEOUT)
            }
            Wait::Fins if self.tcp.expedited.has_no_input() && !self.may_be_joined() => {
                timeout.min(SHORT_TIMEOUT)
            }
            Wait::LateForward => LATE_FORWARD_TIMEOUT,
            Wait::DisconnectConfirm => self.options.release_timeout,
            _ => timeout,
        }
    }

    fn on_timeout(&mut self, wait: Wait) {
        let awaited = match wait {
            Wait::Request => "a connect request",
            Wait::Confirm => "a connect confirm",
            Wait::PeerReverse => "the reverse connection",
            Wait::DisconnectConfirm if self.awaits_ack => "an acknowledgement of expedited data",
            Wait::DisconnectConfirm if self.terms.class == Class::Two => "a disconnect confirm",
            Wait::DisconnectConfirm => "the peer to close",
            Wait::AckBehindData => {
                "an acknowledgement of expedited data, behind 32 MiB of unread data"
            }
            Wait::Fins if !self.tcp.normal.input.is_empty() => "the rest of a packet",
            Wait::Fins | Wait::LateForward => return self.complete_release(),
            Wait::OwnReverse => return self.second_failed(),
            Wait::LastAck => return self.disconnect(),
            Wait::DisconnectAfterLoss => return self.fail(Failure::ExpeditedLost),
            Wait::Close => return self.reset(),
        };
        self.fail(Failure::TimedOut(awaited));
    }
}
