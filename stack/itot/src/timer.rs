//! The limits on waiting for the peer. There is one wait at a time, and the state tells which.

use std::time::Duration;

use super::connection::State;
use super::line::Status;
use super::{Channel, Class, Connection, Failure};
use ipxstack::Instant;

/// The longest wait for something that the outcome hardly depends on.
const SHORT: Duration = Duration::from_secs(5);

/// How long a forward connection may lag behind the end of the first.
const STRAGGLE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Wait {
    Request,
    Confirm,
    OwnCallBack,
    PeersCallBack,
    /// For the answer to our DR, or in class 0 to our FIN.
    Answer,
    /// For an EA from a peer that is leaving.
    LastAck,
    /// For room to read on to an EA.
    BuriedAck,
    /// For a forward connection that was made before the release, and has yet to be joined.
    Straggler,
    /// For a disconnect that would explain the end of the second connection.
    Explanation,
    /// For the peer's FINs after an orderly release.
    Fins,
    /// For the end of an abort, or for TCP to take a last packet.
    Farewell,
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
    pub fn wait_longer(&mut self) {
        self.timer.running = None;
    }

    pub(super) fn keep_time(&mut self, now: Instant) {
        let has_progressed = std::mem::take(&mut self.timer.has_progressed);
        match self.timer.running {
            // A release waits for silence. The other waits are in all, or a trickle could prolong them.
            Some((Wait::Answer | Wait::Fins | Wait::Explanation, _)) if has_progressed => {}
            Some((wait, deadline)) if Some(wait) == self.wait() => {
                if now < deadline {
                    return;
                }
                self.give_up(wait);
                self.continue_release();
            }
            _ => {}
        }
        self.timer.running = self.wait().map(|wait| (wait, now + self.limit(wait)));
    }

    fn wait(&self) -> Option<Wait> {
        // The peer is not to blame while our user reads slowly, and its own user may do the same.
        let is_reading = self.may_read(Channel::Normal) && self.may_read(Channel::Expedited);
        let is_idle = is_reading && self.lines.are_flushed();
        let is_second_lost =
            self.lines.expedited.status == Status::Drained && !self.terms.non_blocking;
        match self.state {
            State::AwaitingRequest => Some(Wait::Request),
            State::AwaitingConfirm => Some(Wait::Confirm),
            State::CallingBack => Some(Wait::OwnCallBack),
            State::AwaitingCallBack => Some(Wait::PeersCallBack),
            State::Open if self.awaits_ack && !self.may_read(Channel::Normal) => {
                Some(Wait::BuriedAck)
            }
            State::Open if self.leaving.theirs.is_some() => {
                (self.awaits_ack && is_idle).then_some(Wait::LastAck)
            }
            State::Open if self.leaving.is_asked => is_idle.then_some(Wait::Answer),
            State::Open => (is_second_lost && is_reading).then_some(Wait::Explanation),
            State::Releasing if self.lines.normal.is_silent() && self.expects_straggler() => {
                is_idle.then_some(Wait::Straggler)
            }
            State::Releasing => is_idle.then_some(Wait::Fins),
            State::Aborting | State::Closing => Some(Wait::Farewell),
            State::AwaitingUser | State::Closed => None,
        }
    }

    fn limit(&self, wait: Wait) -> Duration {
        let timeout = self.options.timeout;
        match wait {
            Wait::OwnCallBack | Wait::Explanation | Wait::Farewell => timeout.min(SHORT),
            Wait::Fins if self.lines.expedited.is_silent() && !self.may_be_joined() => {
                timeout.min(SHORT)
            }
            Wait::Straggler => STRAGGLE,
            Wait::Answer => self.options.release_timeout,
            _ => timeout,
        }
    }

    fn give_up(&mut self, wait: Wait) {
        let awaited = match wait {
            Wait::Request => "a connect request",
            Wait::Confirm => "a connect confirm",
            Wait::PeersCallBack => "the reverse connection",
            Wait::Answer if self.awaits_ack => "an acknowledgement of expedited data",
            Wait::Answer if self.terms.class == Class::Two => "a disconnect confirm",
            Wait::Answer => "the peer to close",
            Wait::BuriedAck => "an acknowledgement of expedited data, behind 32 MiB of unread data",
            Wait::Fins if !self.lines.normal.inbox.is_empty() => "the rest of a packet",
            Wait::Fins | Wait::Straggler => return self.complete_release(),
            Wait::OwnCallBack => return self.second_failed(),
            Wait::LastAck => return self.disconnect(),
            Wait::Explanation => return self.fail(Failure::ExpeditedLost),
            Wait::Farewell => return self.reset(),
        };
        self.fail(Failure::TimedOut(awaited));
    }
}
