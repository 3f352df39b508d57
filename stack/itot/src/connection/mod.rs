//! The state of one transport connection, and the events that its user gets.

mod establish;
mod expedited;
mod network;
mod receive;
mod release;
mod timeouts;
mod transfer;

use ipxstack::Instant;

use crate::channel::PerChannel;
use crate::expedited::ExpeditedTracker;
use crate::reassembly::Reassembler;
use crate::receive_queue::ReceiveQueue;
use crate::release::ReleaseTracker;
use crate::tcp::TcpConnection;
use crate::timer::Timer;
use crate::wire::Connect;
use crate::{Channel, Event, Failure, Options, Release, Request, Terms};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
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

/// One transport connection.
///
/// Other calls only note what they are told. [`Connection::advance`] acts on it.
#[derive(Debug)]
pub struct Connection {
    options: Options,
    is_initiator: bool,
    state: State,
    reference: u16,
    peer_reference: u16,
    terms: Terms,
    /// What a responder's confirm will repeat, and the size that it will state.
    request: Request,
    confirmed_size: Connect<'static>,
    /// The connect data that waits for the reverse connection.
    connect_data: Vec<u8>,
    tcp: PerChannel<TcpConnection>,
    reassembly: PerChannel<Reassembler>,
    /// An event that comes before any data.
    setup_event: Option<Event>,
    receive_queue: ReceiveQueue,
    expedited: ExpeditedTracker,
    release: ReleaseTracker,
    timer: Timer,
    outcome: Result<Release, Failure>,
    has_reported_outcome: bool,
}

impl Connection {
    fn new(options: Options, state: State) -> Self {
        let mut tcp = PerChannel::<TcpConnection>::default();
        tcp.normal.on_opened();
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
            reassembly: PerChannel::default(),
            setup_event: None,
            receive_queue: ReceiveQueue::default(),
            expedited: ExpeditedTracker::default(),
            release: ReleaseTracker::default(),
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
        self.release.on_all_delivered();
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
