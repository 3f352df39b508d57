//! The state of one transport connection, and the events that its user gets.

use super::receive_queue::ReceiveQueue;
use super::release::ReleaseProgress;
use super::tcp::{Status, TcpConnections};
use super::timer::Timer;
use super::{Channel, Failure, Options, Release, Terms, Tsdu};
use crate::wire::Connect;
use ipxstack::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// A responder has a TCP connection, and nothing on it yet.
    AwaitingRequest,
    /// Its user is to accept, refuse or join.
    AwaitingUser,
    /// It is making the reverse connection, which comes before its confirm.
    OpeningReverse,
    AwaitingConfirm,
    /// An initiator has the confirm, and has yet to accept the reverse connection.
    AwaitingReverse,
    Open,
    /// Both ends know of an orderly release. What is on its way is still delivered.
    Releasing,
    /// This end has sent a disruptive DR, and ignores all but its answer.
    Aborting,
    /// It is over but for a last packet.
    Closing,
    Closed,
}

/// What a caller asks for.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Request {
    /// The caller's TSAP.
    pub calling_tsap: Option<Vec<u8>>,
    /// The TSAP that it calls.
    pub called_tsap: Option<Vec<u8>>,
    /// Its connect data.
    pub data: Vec<u8>,
}

/// An indication or a confirmation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// A call that the options allow. Answer with [`Connection::accept`] or [`Connection::refuse`].
    Connect(Request),
    /// This is no call, but claims to be the forward connection of the transport connection with
    /// that reference. Answer with [`Connection::join`] or [`Connection::refuse_join`].
    Join(u16),
    /// The connection is open. An initiator gets the responder's connect data.
    Confirm(Vec<u8>),
    /// Normal or expedited data.
    Data(Tsdu),
    /// The last event.
    Disconnect(Result<Release, Failure>),
}

/// One transport connection.
///
/// Other calls only note what they are told. [`Connection::advance`] acts on it.
#[derive(Debug)]
pub struct Connection {
    pub(super) options: Options,
    pub(super) is_initiator: bool,
    pub(super) state: State,
    pub(super) reference: u16,
    pub(super) peer_reference: u16,
    pub(super) terms: Terms,
    /// What a responder's confirm will repeat, and the size that it will state.
    pub(super) request: Request,
    pub(super) confirmed_size: Connect<'static>,
    /// The connect data that waits for the reverse connection.
    pub(super) connect_data: Vec<u8>,
    pub(super) tcp: TcpConnections,
    /// An event that comes before any data.
    pub(super) setup_event: Option<Event>,
    pub(super) receive_queue: ReceiveQueue,
    pub(super) expedited_sent: u64,
    pub(super) awaits_ack: bool,
    pub(super) release: ReleaseProgress,
    pub(super) timer: Timer,
    pub(super) outcome: Result<Release, Failure>,
    has_reported_outcome: bool,
}

impl Connection {
    pub(super) fn new(options: Options, state: State) -> Self {
        let mut tcp = TcpConnections::default();
        tcp.normal.status = Status::Open;
        Self {
            options,
            is_initiator: state == State::AwaitingConfirm,
            state,
            reference: 0,
            peer_reference: 0,
            terms: Terms::DEFAULT,
            request: Request::default(),
            confirmed_size: Connect::default(),
            connect_data: Vec::new(),
            tcp,
            setup_event: None,
            receive_queue: ReceiveQueue::default(),
            expedited_sent: 0,
            awaits_ack: false,
            release: ReleaseProgress::default(),
            timer: Timer::default(),
            outcome: Ok(Release::Orderly),
            has_reported_outcome: false,
        }
    }

    /// Acts on what has arrived, on what the user has asked, and on the time.
    pub fn advance(&mut self, now: Instant) {
        for channel in Channel::BOTH {
            if let Err(failure) = self.read(channel) {
                self.fail(failure);
            }
        }
        self.continue_release();
        self.update_timer(now);
    }

    /// The next event. To ask when there is none tells an end that waits in a non-disruptive
    /// disconnect that all has been delivered.
    pub fn next_event(&mut self) -> Option<Event> {
        let event = (self.setup_event.take()).or_else(|| self.receive_queue.pop().map(Event::Data));
        if event.is_some() {
            return event;
        }
        self.release.is_all_delivered |= self.release.theirs.is_some() && !self.release.is_delayed;
        let outcome = self.outcome().filter(|_| !self.has_reported_outcome)?;
        self.has_reported_outcome = true;
        Some(Event::Disconnect(outcome))
    }

    /// The next expedited data, whatever normal data has come before it.
    pub fn next_expedited(&mut self) -> Option<Vec<u8>> {
        self.receive_queue.pop_expedited()
    }

    /// Whether [`Connection::next_event`] has something to give or to do.
    pub fn has_event(&self) -> bool {
        self.setup_event.is_some()
            || !self.receive_queue.is_empty()
            || self.state == State::Open && self.release.awaits_delivery()
            || self.state == State::Closed && !self.has_reported_outcome
    }

    /// Whether [`Connection::next_expedited`] has something to give.
    pub fn has_expedited(&self) -> bool {
        self.receive_queue.has_expedited()
    }

    /// What has been agreed, once the connection is open.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// How the connection ended, if it has. Then the driver closes its TCP connections, and resets
    /// any that it was not told to [finish](Connection::is_finished).
    pub fn outcome(&self) -> Option<Result<Release, Failure>> {
        (self.state == State::Closed).then_some(self.outcome)
    }
}
