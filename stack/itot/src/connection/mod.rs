//! The state machine of one transport connection.
//!
//! [`Connection`] holds the protocol state. It coordinates parts that keep their own state and do
//! not refer back to `Connection`: a [`TcpConnection`] and a [`Reassembler`] for each channel (TCP
//! connection), the [`ReceiveQueue`], the [`ExpeditedTracker`], the [`ReleaseTracker`] and the
//! [`Timer`]. Start at [`Connection::advance`]. The [crate's documentation](crate) explains the
//! terms, such as TPDU, initiator, user and driver. The other files of this folder continue the
//! `impl` of `Connection`:
//!
//! | File | Subject |
//! |---|---|
//! | `network` | The driver's calls: TCP input and output |
//! | `receive` | Dispatch of each received TPDU |
//! | `establish` | Connect request and confirm |
//! | `transfer` | Normal data |
//! | `expedited` | Expedited data, and the second TCP connection |
//! | `release` | Disconnects and failures |
//! | `timeouts` | Which time-out applies, and what happens when it expires |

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
    /// A responder has accepted a TCP connection, and waits for the connect request.
    AwaitingRequest,
    /// A responder waits for its user (the application) to answer an [`Event::Connect`] or an
    /// [`Event::Join`]. `Join` means that this TCP connection seems to be the second one of an
    /// existing transport connection.
    AwaitingUser,
    /// A responder is opening the reverse connection (the second TCP connection, to the initiator),
    /// which must precede its connect confirm.
    OpeningReverse,
    /// An initiator has sent its connect request.
    AwaitingConfirm,
    /// An initiator has received the connect confirm, and waits to accept the reverse connection.
    AwaitingReverse,
    Open,
    /// One end has confirmed the other's orderly release (a close that loses no data). Data in
    /// transit is still delivered, until the TCP connections end.
    Releasing,
    /// This end has sent a disruptive disconnect request (DR), which drops data in transit, and
    /// ignores every packet but the peer's answer.
    Aborting,
    /// The connection has ended, but its last packet has yet to be written to TCP.
    Closing,
    Closed,
}

/// One transport connection.
///
/// Most methods only record a request or an input. Call [`Connection::advance`] afterwards to act
/// on them.
#[derive(Debug)]
pub struct Connection {
    options: Options,
    is_initiator: bool,
    state: State,
    /// The number by which this end identifies the connection in TPDUs.
    reference: u16,
    peer_reference: u16,
    /// What the two ends have agreed, or the defaults until then.
    terms: Terms,
    /// The TSAPs (service selectors) of the connect request, which a responder's confirm repeats.
    request: Request,
    /// The TPDU size parameters for a responder's confirm. The other fields of this `Connect` are
    /// unused.
    confirmed_size: Connect<'static>,
    /// The user data of the connect confirm that is to be sent or has been received. It is kept
    /// while the reverse connection is being opened.
    connect_data: Vec<u8>,
    tcp: PerChannel<TcpConnection>,
    reassembly: PerChannel<Reassembler>,
    /// A `Connect`, `Join` or `Confirm` event, which is reported before any data.
    setup_event: Option<Event>,
    receive_queue: ReceiveQueue,
    expedited: ExpeditedTracker,
    release: ReleaseTracker,
    timer: Timer,
    /// How the connection ends. It is reported only in [`State::Closed`].
    outcome: Result<Release, Failure>,
    /// Whether `next_event` has returned [`Event::Disconnect`].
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

    /// Processes received packets, the user's requests and the timer.
    pub fn advance(&mut self, now: Instant) {
        for channel in Channel::BOTH {
            if let Err(failure) = self.read(channel) {
                self.fail(failure);
            }
        }
        self.continue_release();
        self.update_timer(now);
    }

    /// Returns the next event. Calling this when no data is left also signals that the user has
    /// read everything, which lets this end confirm an orderly release that the peer has started.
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

    /// Returns the next expedited data, skipping any normal data that arrived before it.
    pub fn next_expedited(&mut self) -> Option<Vec<u8>> {
        self.receive_queue.pop_expedited()
    }

    /// Whether the user should call [`Connection::next_event`]: either it would return an event, or
    /// the peer's release can be confirmed only after that call.
    pub fn has_event(&self) -> bool {
        self.setup_event.is_some()
            || !self.receive_queue.is_empty()
            || self.state == State::Open && self.release.awaits_delivery()
            || self.state == State::Closed && !self.has_reported_outcome
    }

    /// Whether [`Connection::next_expedited`] would return data.
    pub fn has_expedited(&self) -> bool {
        self.receive_queue.has_expedited()
    }

    /// The class, TPDU size and options that the two ends have agreed. They are valid once the
    /// connection is open.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// How the connection ended, if it has. The driver must then close the TCP connections, and
    /// reset each one for which [`Connection::should_send_fin`] is false.
    pub fn outcome(&self) -> Option<Result<Release, Failure>> {
        (self.state == State::Closed).then_some(self.outcome)
    }
}
