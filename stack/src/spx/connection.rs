//! The state machine of one connection of SPX, Novell's reliable transport.
//!
//! SPX numbers packets, not bytes. A *system packet* carries no data and uses up no sequence
//! number: it is an acknowledgement, a connection request or a probe. Each end identifies the
//! connection by a 16-bit id of its own choice.

use std::time::Duration;

use super::join_timer::{Expiry, JoinTimer};
use super::receiver::Receiver;
use super::sender::{DUP_ACK_THRESHOLD, Sender};
use super::{Address, Counters, Message};
use crate::drops::DropReason;
use crate::tcp::rtt::RttEstimator;
use crate::wire::spx::{Control, END_OF_CONNECTION, END_OF_CONNECTION_ACK, Header, UNKNOWN_ID};
use crate::{Error, Instant};

/// The watchdog (SPX's keepalive) probes a peer that has been silent for this long. This constant,
/// `VERIFY_TIMEOUT` and `ABORT_TIMEOUT` have Novell's names and default values.
const LISTEN_TIMEOUT: Duration = Duration::from_secs(6);
/// The interval between further probes.
const VERIFY_TIMEOUT: Duration = Duration::from_secs(3);
/// The watchdog ends the connection when the peer has been silent for this long.
const ABORT_TIMEOUT: Duration = Duration::from_secs(30);

/// How long an abandoned connection (one that its program has closed) waits for a peer that answers
/// probes but accepts no data.
const ABANDONED_TIMEOUT: Duration = Duration::from_secs(300);

/// The state of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// We have sent a connection request, and the peer has not answered yet.
    Connecting,
    /// Both ends can send messages.
    Established,
    /// We are sending the remaining messages, and then the disconnect request.
    Disconnecting,
    /// The connection has ended, with this error. `None` means that the peer disconnected, and that
    /// no data was lost in either direction. After our own disconnect, the error is
    /// [`Error::Closed`].
    Ended(Option<Error>),
}

/// A snapshot of a connection's state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The state.
    pub state: State,
    /// The local address.
    pub local: Address,
    /// The peer's address.
    pub remote: Address,
    /// The number of bytes that the peer has not acknowledged.
    pub send_queue: usize,
    /// The number of received bytes that the program has not read.
    pub receive_queue: usize,
    /// The smoothed round-trip time.
    pub rtt: Option<Duration>,
}

pub(super) struct Connection {
    pub state: State,
    pub local: Address,
    pub remote: Address,
    pub local_id: u16,
    pub remote_id: u16,
    pub receiver: Receiver,
    pub sender: Sender,
    /// Decides when to deliver a message whose end the peer has not marked.
    join_timer: JoinTimer,
    /// The program has closed the connection, so received data is discarded.
    is_abandoned: bool,
    /// Whether some received data was discarded unread. Our disconnect request reports that to the
    /// peer.
    has_lost_input: bool,
    rtt: RttEstimator,
    /// How many acknowledgements to send. More than one is due only after data packets that were
    /// not the next in sequence.
    pending_acks: u8,
    /// Whether a control packet is due. Depending on the state, it is the connection request, the
    /// disconnect request or a watchdog probe.
    is_control_due: bool,
    /// The last allocation number that we sent: the right edge of our receive window.
    last_allocation: u16,
    retransmit_at: Option<Instant>,
    last_received: Instant,
    /// When the watchdog sends its next probe.
    probe_at: Instant,
    /// When the peer last acknowledged new data or, if that was later, when the connection was
    /// abandoned. [`ABANDONED_TIMEOUT`] counts from this time.
    last_progress: Instant,
}

impl Connection {
    /// Creates a connection. Without a `remote_id` this is an active open, so we send the request.
    pub fn new(
        now: Instant,
        local_id: u16,
        local: Address,
        remote: Address,
        remote_id: Option<u16>,
    ) -> Self {
        Self {
            state: remote_id.map_or(State::Connecting, |_| State::Established),
            local,
            remote,
            local_id,
            remote_id: remote_id.unwrap_or(UNKNOWN_ID),
            receiver: Receiver::default(),
            sender: Sender::new(),
            join_timer: JoinTimer::default(),
            is_abandoned: false,
            has_lost_input: false,
            rtt: RttEstimator::new(),
            pending_acks: 0,
            is_control_due: remote_id.is_none(),
            last_allocation: 0,
            retransmit_at: None,
            last_received: now,
            probe_at: now + LISTEN_TIMEOUT,
            last_progress: now,
        }
    }

    pub fn info(&self) -> Info {
        Info {
            state: self.state,
            local: self.local,
            remote: self.remote,
            send_queue: self.sender.len(),
            receive_queue: self.receiver.len(),
            rtt: self.rtt.smoothed(),
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended(_))
    }

    /// Records that the program has closed the connection. `left_unread` says that the caller (the
    /// daemon) had taken data from this connection which the program never read.
    pub fn abandon(&mut self, now: Instant, left_unread: bool) {
        (self.is_abandoned, self.last_progress) = (true, now);
        self.has_lost_input |= self.receiver.clear() || left_unread;
        self.queue_window_update();
    }

    /// Starts to close. The disconnect request is sent once all data is acknowledged.
    pub fn disconnect(&mut self) {
        if self.state == State::Established {
            self.state = State::Disconnecting;
            self.is_control_due |= self.sender.is_empty();
        }
    }

    fn end(&mut self, error: Option<Error>) {
        // All the data that we have acknowledged must reach the program before any error does. So
        // make any unfinished message readable.
        self.receiver.finish_part();
        (self.state, self.sender) = (State::Ended(error), Sender::new());
    }

    /// Processes a packet for this connection. `socket` is the source socket number (IPX's
    /// equivalent of a port) in its IPX header.
    pub fn receive(
        &mut self,
        now: Instant,
        socket: u16,
        header: &Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        (self.last_received, self.probe_at) = (now, now + LISTEN_TIMEOUT);
        // Any packet completes the handshake, because data can overtake the acknowledgement of our
        // request. Some servers reply from a different socket number, so send to that one from now
        // on.
        if self.state == State::Connecting {
            (self.state, self.remote_id, self.remote.1) =
                (State::Established, header.source_id, socket);
            (self.is_control_due, self.retransmit_at) = (false, None);
            self.rtt.on_handshake_without_sample();
        }
        let (is_system, wants_ack) = (
            header.control.contains(Control::SYSTEM),
            header.control.contains(Control::SEND_ACK),
        );
        // The datastream type is a byte with which the application tags its data, except that the
        // two highest values mark a disconnect request and the acknowledgement of one.
        match header.datastream {
            END_OF_CONNECTION => self.on_disconnect(header),
            END_OF_CONNECTION_ACK if self.is_sending_disconnect() => self.end(Some(Error::Closed)),
            END_OF_CONNECTION_ACK => return Err(DropReason::SpxUnexpectedAck),
            _ => {}
        }
        if header.datastream >= END_OF_CONNECTION {
            return Ok(());
        }

        let progress = self.sender.acknowledge(
            now,
            header.acknowledgement,
            header.allocation,
            is_system && !wants_ack,
        );
        if let Some(round_trip) = progress.round_trip {
            self.rtt.sample(now, round_trip);
        }
        if progress.has_advanced {
            (self.last_progress, self.retransmit_at) = (now, None);
            self.is_control_due |= self.is_sending_disconnect();
        }

        let packet = Message {
            datastream: header.datastream,
            is_end: header.control.contains(Control::END_OF_MESSAGE),
            data,
        };
        // `Ok(true)` means that the packet is the next data packet in sequence.
        let inserted = match is_system {
            true => Ok(false),
            false => self.receiver.insert(header.sequence, &packet),
        };
        let is_next = inserted == Ok(true);
        if is_system {
            let has_sent_more = self.receiver.lacks_packets_before(header.sequence);
            self.join_timer.on_system_packet(has_sent_more);
        } else if is_next {
            self.join_timer.on_data(now, self.receiver.is_joining());
        }
        self.pending_acks = match is_system || is_next {
            // One acknowledgement covers all in-order data. A system packet gets one only if it
            // asks for it.
            true => self.pending_acks.max((wants_ack || !is_system).into()),
            // A data packet that is out of order, repeated or beyond the window gets its own
            // acknowledgement, up to a limit. The duplicate acknowledgements tell the peer of any
            // gap.
            false => (self.pending_acks + 1).min(DUP_ACK_THRESHOLD + 1),
        };
        if self.is_abandoned {
            self.has_lost_input |= self.receiver.clear();
        }
        inserted.map(drop)
    }

    /// Handles the peer's disconnect request. The connection ends without an error only if each
    /// side has received all that the other sent.
    fn on_disconnect(&mut self, header: &Header) {
        let has_received_all = header.sequence == self.receiver.next;
        self.end(
            (!has_received_all || !self.sender.is_covered_by(header.acknowledgement))
                .then_some(Error::Reset),
        );
    }

    /// Whether all data is acknowledged, so that only the disconnect request remains.
    fn is_sending_disconnect(&self) -> bool {
        self.state == State::Disconnecting && self.sender.is_empty()
    }

    /// The allocation number to send: the highest sequence number that we have room for.
    fn allocation(&self) -> u16 {
        self.receiver
            .next
            .wrapping_add(self.receiver.room())
            .wrapping_sub(1)
    }

    /// Schedules a window update if we have more than twice the room that the peer knows about.
    pub fn queue_window_update(&mut self) {
        let advertised_room = self
            .last_allocation
            .wrapping_add(1)
            .wrapping_sub(self.receiver.next);
        if self.receiver.room() > advertised_room.saturating_mul(2) {
            self.pending_acks = self.pending_acks.max(1);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let watchdog = self.probe_at.min(self.last_received + ABORT_TIMEOUT);
        let others = [self.retransmit_at, self.join_timer.deadline()];
        (!self.has_ended()).then(|| others.into_iter().flatten().fold(watchdog, Instant::min))
    }

    /// Runs the timers that are due. Returns whether the connection has ended or data has become
    /// readable.
    pub fn run_timers(&mut self, now: Instant, counters: &mut Counters) -> bool {
        let is_stuck = self.is_abandoned && now >= self.last_progress + ABANDONED_TIMEOUT;
        if now >= self.last_received + ABORT_TIMEOUT || is_stuck {
            counters.timeouts += 1;
            self.end(Some(Error::TimedOut));
            return true;
        }
        if now >= self.probe_at {
            (self.is_control_due, self.probe_at) = (true, now + VERIFY_TIMEOUT);
        }
        if self.retransmit_at.take_if(|at| *at <= now).is_some() {
            self.rtt.back_off();
            // Retransmit the data or, if there is none, the control packet. `on_timeout` returns
            // false if the peer's window is closed. In that case send a probe, because the peer's
            // window update may have been lost.
            self.is_control_due |= self.sender.is_empty() || !self.sender.on_timeout();
        }
        let expiry = self.join_timer.poll(now, self.receiver.has_gap());
        match expiry {
            Some(Expiry::Probe) => self.is_control_due = true,
            Some(Expiry::Deliver) => self.receiver.stop_joining(),
            None => {}
        }
        expiry == Some(Expiry::Deliver)
    }

    /// The next packet to send, if there is one.
    pub fn next_packet(
        &mut self,
        now: Instant,
        counters: &mut Counters,
    ) -> Option<(Header, &[u8])> {
        if self.has_ended() {
            return None;
        }
        if self.state != State::Established || !self.sender.is_empty() {
            self.retransmit_at.get_or_insert(now + self.rtt.rto());
        }
        // If all the received data belongs to an unfinished message, the program has nothing to
        // read. Start the timer that limits that wait. `start` returns whether to probe at once.
        if self.receiver.is_holding_back() {
            self.is_control_due |= self.join_timer.start(now);
        }
        let header = Header {
            control: Control::SYSTEM,
            datastream: 0,
            source_id: self.local_id,
            destination_id: self.remote_id,
            sequence: self.sender.next_sequence(),
            acknowledgement: self.receiver.next,
            allocation: self.allocation(),
        };
        // Send acknowledgements first and as separate packets, as Novell's SPX does.
        let packet = if self.pending_acks > 0 {
            self.pending_acks -= 1;
            (header, &[][..])
        } else if std::mem::take(&mut self.is_control_due) {
            (self.control_header(header), &[][..])
        } else {
            let (sequence, part, is_retransmission) = self.sender.next(now)?;
            counters.retransmitted += u64::from(is_retransmission);
            let mut control = Control::SEND_ACK;
            control.set(Control::END_OF_MESSAGE, part.is_end);
            let header = Header {
                control,
                datastream: part.datastream,
                sequence,
                ..header
            };
            (header, part.data)
        };
        self.last_allocation = header.allocation;
        Some(packet)
    }

    /// Turns the header of a pure acknowledgement into the control packet that `is_control_due`
    /// asks for. A connection request and a probe have the same form: a system packet that asks for
    /// an acknowledgement.
    fn control_header(&self, header: Header) -> Header {
        match self.is_sending_disconnect() {
            // SPX has no reset. To report that received data was discarded unread, skip a sequence
            // number. The peer then sees a missing packet, and ends with an error.
            true => Header {
                control: Control::SEND_ACK,
                datastream: END_OF_CONNECTION,
                sequence: header.sequence.wrapping_add(self.has_lost_input.into()),
                ..header
            },
            false => Header {
                control: Control::SYSTEM | Control::SEND_ACK,
                ..header
            },
        }
    }
}
