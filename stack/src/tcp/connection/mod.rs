//! The state machine of one connection.
//!
//! [`Connection`] is RFC 9293's transmission control block. It keeps the connection's state, and
//! passes each event on to its parts, which are listed in [`crate::tcp`]. A program's calls are in
//! this file, except for those that close the connection. The other events each have a file:
//!
//! | File | Handles |
//! |---|---|
//! | [`open`] | The handshake |
//! | [`input`] | An arriving segment or ICMP error. Start at [`Connection::on_segment`]. |
//! | [`output`] | Sending and retransmitting. Start at [`Connection::transmit`]. |
//! | [`timeouts`] | Setting the timers, and their expiry |
//! | [`close`] | FINs, resets and TIME-WAIT |

mod close;
mod input;
mod open;
mod output;
mod timeouts;

use crate::endpoint::Flow;
use crate::network::{LinkId, Network};
use crate::tcp::buffer::BufferPool;
use crate::tcp::congestion::{Congestion, ShortRttClamp, slow_route};
use crate::tcp::handshake::{Handshake, InitialNumbers};
use crate::tcp::receive::Receiver;
use crate::tcp::recovery::{LossRecovery, RecoveryContext};
use crate::tcp::rtt::RttEstimator;
use crate::tcp::send::{Mss, Pacer, Segmenter, Sender};
use crate::tcp::timers::{Timer, Timers};
use crate::tcp::timestamps::Timestamps;
use crate::tcp::{Counters, Info, Limits, ListenerId, Options, State};
use crate::{Error, Instant, RateLimiter};

/// One TCP connection.
pub struct Connection {
    flow: Flow,
    state: State,
    owner: Owner,
    options: Options,
    /// Why the connection failed, if it did.
    error: Option<Error>,
    /// An ICMP or routing error to report in place of a timeout (RFC 9293 §3.9.2.2).
    soft_error: Option<Error>,
    /// The program should get an [`Event`](crate::tcp::Event) for this connection.
    has_event: bool,
    pending: Pending,
    /// When the last acceptable segment arrived.
    last_received: Instant,
    /// Whether both ends use SACK. It starts as true, so that our SYN offers the option.
    sack: bool,

    handshake: Handshake,
    mss: Mss,
    sender: Sender,
    pacer: Pacer,
    receiver: Receiver,
    recovery: LossRecovery,
    congestion: Congestion,
    rtt: RttEstimator,
    timestamps: Timestamps,
    timers: Timers,
    challenge_ack_limiter: RateLimiter,

    segments_in: u64,
    segments_out: u64,
    retransmits: u64,
}

/// The time, and the node-wide state that a connection uses while it handles an event.
pub struct Context<'a> {
    pub now: Instant,
    pub pool: &'a mut BufferPool,
    pub counters: &'a mut Counters,
    pub clamp: &'a ShortRttClamp,
}

/// Who owns a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// A listener owns it until the handshake ends and any wait for `TCP_DEFER_ACCEPT` is over.
    Listener(ListenerId),
    /// A listener's queue of connections that wait for `accept`.
    AcceptQueue(ListenerId),
    /// A program that has the connection's socket open.
    Program,
    /// The program has closed its socket, but the stack's caller (the daemon) may still have to
    /// pass the program's last bytes to the send buffer. So the `StreamId` is still valid.
    Disowned,
    /// The `StreamId` is no longer valid. The connection is freed when it reaches CLOSED.
    Nobody,
}

impl Owner {
    /// Whether the stack's caller (the daemon) may still use the connection's
    /// [`StreamId`](crate::tcp::StreamId).
    pub fn holds_id(self) -> bool {
        matches!(self, Self::Program | Self::Disowned)
    }

    /// Whether no program will ever read from the connection again. Linux calls this an orphan.
    pub fn is_orphan(self) -> bool {
        matches!(self, Self::Disowned | Self::Nobody)
    }
}

bitflags::bitflags! {
    /// What the next [`Connection::transmit`] must send, besides the data that the windows allow.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    struct Pending: u8 {
        const SYN = 1 << 0;
        const ACK = 1 << 1;
        /// An ACK that `on_segment` sends at once, because the peer's loss recovery counts ACKs.
        /// Waiting for the next `transmit` could merge the ACKs of several segments into one.
        const IMMEDIATE_ACK = 1 << 2;
        const RESET = 1 << 3;
        /// A keep-alive or zero-window probe.
        const PROBE = 1 << 4;
        /// A tail loss probe (RFC 8985 §7).
        const LOSS_PROBE = 1 << 5;
        /// A segment of whatever size fits the peer's window. Avoidance of the silly window
        /// syndrome (SWS), or `TCP_CORK`, has held a small segment back for long enough.
        const SWS_OVERRIDE = 1 << 6;
    }
}

/// The link's queue is full, so the segment was not sent.
pub struct LinkBusy(pub LinkId);

impl Connection {
    /// A connection in SYN-SENT, which has yet to send its SYN.
    pub fn new(
        pool: &BufferPool,
        flow: Flow,
        initial: InitialNumbers,
        owner: Owner,
        options: Options,
    ) -> Self {
        let mut receiver = Receiver::new(pool, options.receive_limit());
        receiver.set_quick_ack(!options.delay_first_acks);
        Self {
            flow,
            state: State::SynSent,
            owner,
            options,
            error: None,
            soft_error: None,
            has_event: false,
            pending: Pending::SYN,
            last_received: Instant::ZERO,
            sack: true,
            handshake: Handshake::default(),
            mss: Mss::new(flow),
            sender: Sender::new(initial.iss),
            pacer: Pacer::default(),
            receiver,
            recovery: LossRecovery::default(),
            congestion: Congestion::new(options.congestion),
            rtt: RttEstimator::new(),
            timestamps: Timestamps::new(initial.timestamp_offset),
            timers: Timers::default(),
            challenge_ack_limiter: RateLimiter::default(),
            segments_in: 0,
            segments_out: 0,
            retransmits: 0,
        }
    }

    // For the connection tables and the scheduler, in `tcp/sockets/`.

    pub fn flow(&self) -> Flow {
        self.flow
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn owner(&self) -> Owner {
        self.owner
    }

    pub fn set_owner(&mut self, owner: Owner) {
        self.owner = owner;
    }

    /// Whether this is a passive open whose handshake is unfinished, or that
    /// [is deferred](Connection::is_deferred). No program knows of it yet.
    pub fn is_half_open(&self) -> bool {
        matches!(self.owner, Owner::Listener(_))
    }

    /// Whether `TCP_DEFER_ACCEPT` keeps this established connection out of the accept queue.
    pub fn is_deferred(&self) -> bool {
        self.options.defer_accept_seconds.is_some()
            && self.is_half_open()
            && self.state == State::Established
            && self.receiver.buffer().unread() == 0
    }

    /// Lets the connection enter the accept queue without waiting for data.
    pub fn stop_deferring(&mut self) {
        self.options.defer_accept_seconds = None;
    }

    pub fn all_acknowledged(&self) -> bool {
        self.sender.all_acknowledged()
    }

    /// Whether the connection counts as a bulk sender with a very short RTT. Such connections
    /// divide one limit on their congestion windows among them. See [`ShortRttClamp`].
    pub fn is_bulk_sender(&self) -> bool {
        ShortRttClamp::is_bulk_sender(&self.rtt, self.sender.buffered(), self.sender.wnd())
    }

    pub fn segments_out(&self) -> u64 {
        self.segments_out
    }

    /// Returns whether the program needs an event, and clears that flag.
    pub fn take_event(&mut self) -> bool {
        std::mem::take(&mut self.has_event)
    }

    /// Looks up the path MTU and the route's delay, which change when the route does.
    pub fn refresh_path(&mut self, network: &impl Network) {
        let peer = self.flow.remote.host;
        (self.rtt).refresh_route_min_rto(|| slow_route::min_rto(network.path_delay(peer)));
        (self.mss).set_path(network.max_payload(peer), self.options.max_segment);
    }

    // For the program.

    /// Whether the handshake has completed, or why the connection failed.
    pub fn status(&self) -> Result<bool, Error> {
        self.error.map_or(Ok(self.handshake.is_complete()), Err)
    }

    /// How many more bytes the program may write.
    pub fn send_room(&self, pool: &BufferPool) -> usize {
        if !self.is_open_for_writing() {
            return 0;
        }
        let (cwnd, mut limit) = (self.congestion.cwnd(), self.options.send_limit());
        if let Some(unsent) = self.options.unsent_limit {
            let sendable = cwnd.min(self.sender.wnd());
            limit = limit.min(sendable + Limits::MIN_BUFFER.max(unsent.get() as usize));
        }
        self.sender.room(pool, cwnd, limit)
    }

    /// Lets `fill` append up to `max_len` bytes to the send buffer.
    pub fn write_with(
        &mut self,
        pool: &mut BufferPool,
        max_len: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> usize,
    ) -> Result<usize, Error> {
        if !self.is_open_for_writing() {
            return Err(self.error.unwrap_or(Error::Closed));
        }
        let room = self.send_room(pool);
        if room == 0 {
            return Err(Error::WouldBlock);
        }
        let written = self.sender.write_with(pool, room.min(max_len), fill);
        // The buffer is full, so the program cannot fill up a segment that `TCP_CORK` holds back.
        // Release that segment. The 0 means that no bytes beyond those written are released.
        if self.options.cork && written == room {
            self.sender.push(0);
        }
        Ok(written)
    }

    /// See [`Tcp::push`](crate::tcp::Tcp::push).
    pub fn push(&mut self, upcoming: usize) {
        self.sender.push(upcoming);
    }

    /// See [`Tcp::set_urgent`](crate::tcp::Tcp::set_urgent).
    pub fn set_urgent(&mut self, upcoming: Option<usize>) {
        self.sender.set_urgent(upcoming);
    }

    pub fn bytes_before_urgent(&self) -> Option<usize> {
        self.receiver.bytes_before_urgent()
    }

    pub fn is_quick_ack(&self) -> bool {
        self.receiver.is_quick_ack()
    }

    /// See [`Tcp::set_quick_ack`](crate::tcp::Tcp::set_quick_ack).
    pub fn set_quick_ack(&mut self, is_quick: bool) {
        self.receiver.set_quick_ack(is_quick);
        if is_quick && self.timers.deadline(Timer::DelayedAck).is_some() {
            self.pending |= Pending::ACK;
        }
    }

    /// Offers the unread bytes to `take`, and returns how many it took. `None` is end-of-file.
    pub fn read_with(
        &mut self,
        pool: &mut BufferPool,
        take: impl FnOnce([&[u8]; 2]) -> usize,
    ) -> Result<Option<usize>, Error> {
        if self.owner.is_orphan() {
            return Err(self.error.unwrap_or(Error::Closed));
        }
        if self.handshake.is_complete() && self.receiver.buffer().unread() > 0 {
            Ok(Some(self.receiver.read_with(pool, take)))
        } else if self.receiver.buffer().is_complete() {
            Ok(None)
        } else {
            Err(self.error.unwrap_or(Error::WouldBlock))
        }
    }

    #[cfg(test)]
    pub fn options(&self) -> Options {
        self.options
    }

    pub fn set_options(&mut self, pool: &BufferPool, options: Options) {
        let old_room = self.send_room(pool);
        let old = std::mem::replace(&mut self.options, options);
        self.has_event |= self.send_room(pool) > old_room;
        self.receiver.set_limit(options.receive_limit());
        if options.max_pacing_rate != old.max_pacing_rate {
            self.pacer = Pacer::default();
        }
        if options.congestion != old.congestion {
            self.congestion.set_algorithm(options.congestion);
            // Undoing a spurious window reduction would restore the old algorithm's state.
            self.recovery.forget_undo();
        }
        let has_new_timeout = options.user_timeout != old.user_timeout
            || (options.syn_retries != old.syn_retries && self.state.is_opening());
        if has_new_timeout && !self.state.has_ended() {
            // `arm_timers` starts the timer again, with the new timeout.
            self.timers.stop(Timer::GiveUp);
        }
    }

    pub fn info(&self) -> Info {
        let our_shift = self.receiver.window().shift();
        Info {
            state: self.state,
            flow: self.flow,
            mss: self.mss(),
            rtt: self.rtt.smoothed().unwrap_or_default(),
            rtt_var: self.rtt.variation(),
            min_rtt: self.rtt.min(),
            rto: self.rtt.rto(),
            congestion: self.options.congestion,
            cwnd: self.congestion.cwnd(),
            ssthresh: Some(self.congestion.ssthresh()).filter(|&bytes| bytes != usize::MAX),
            send_window: self.sender.wnd(),
            receive_window: self.receiver.advertised_window(),
            send_queue: self.sender.buffered(),
            unsent: self.sender.unsent(),
            receive_queue: self.receiver.buffer().unread(),
            buffer_memory: self.sender.buffer_capacity() + self.receiver.buffer().capacity(),
            bytes_acked: self.sender.bytes_acknowledged(),
            bytes_received: self.receiver.buffer().bytes_received(),
            segments_in: self.segments_in,
            segments_out: self.segments_out,
            retransmits: self.retransmits,
            sack: self.sack,
            timestamps: self.timestamps.is_enabled(),
            window_scale: (self.sender.window_shift()).map(|theirs| (theirs, our_shift)),
        }
    }

    // Helpers for the other files of this folder.

    fn is_open_for_writing(&self) -> bool {
        !self.sender.is_fin_queued() && self.state != State::Closed
    }

    /// The bytes of data in a full segment.
    fn mss(&self) -> usize {
        self.mss.effective(self.timestamps.option_len())
    }

    fn segmenter(&self) -> Segmenter<'_> {
        let outstanding = self.recovery.scoreboard().len();
        Segmenter::new(&self.sender, self.mss(), &self.options, outstanding)
    }

    /// Borrows loss recovery together with the parts that it works on.
    fn recovery_and_context<'a>(
        &'a mut self,
        cx: &'a mut Context,
    ) -> (&'a mut LossRecovery, RecoveryContext<'a>) {
        let context = RecoveryContext {
            now: cx.now,
            mss: self.mss(),
            sack: self.sack,
            sender: &self.sender,
            rtt: &self.rtt,
            timestamps: &self.timestamps,
            congestion: &mut self.congestion,
            timers: &mut self.timers,
            counters: cx.counters,
        };
        (&mut self.recovery, context)
    }
}
