//! Ending a connection, by an exchange of FINs or by a reset (RFC 9293 §3.6).

use std::time::Duration;

use super::{Connection, Context, Owner, Pending};
use crate::tcp::buffer::BufferPool;
use crate::tcp::seq::Seq;
use crate::tcp::timers::{Timer, Timers};
use crate::tcp::{Counters, State};
use crate::wire::tcp::Header;
use crate::{Error, Instant};

/// Once a connection in TIME-WAIT has received nothing for this long, a new connection's timestamps
/// are certain to be newer than the old connection's.
const TIME_WAIT_REUSE_DELAY: Duration = Duration::from_secs(1);
/// A connection that replaces one in TIME-WAIT starts this far above the old one's SND.NXT.
const SUCCESSOR_ISS_GAP: usize = 1 << 16;

impl Connection {
    // The program's calls.

    /// Queues a FIN behind the data. If the handshake is unfinished, the move to FIN-WAIT-1 waits
    /// until it completes.
    pub fn shutdown(&mut self) {
        self.sender.queue_fin();
        self.state = match self.state {
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            other => other,
        };
    }

    /// Makes the connection an orphan: the program has closed its socket and will read nothing
    /// more.
    pub fn disown(&mut self, pool: &mut BufferPool, counters: &mut Counters) {
        if self.owner.is_orphan() {
            return;
        }
        self.owner = Owner::Disowned;
        if !self.state.has_ended() {
            // `arm_timers` starts this timer again, with the timeout for an orphan.
            self.timers.stop(Timer::GiveUp);
            // RFC 9293 §3.6.1: a reset tells the peer that its data was not read.
            if self.receiver.buffer().holds_data() {
                self.reset(pool, counters, Error::Reset);
            }
        }
        self.receiver.discard_all(pool);
    }

    /// Makes the connection an orphan (see [`Connection::disown`]), queues a FIN and invalidates
    /// the program's `StreamId`. A connection that is still in SYN-SENT and has no data to send
    /// ends at once.
    pub fn close(&mut self, pool: &mut BufferPool, counters: &mut Counters) {
        self.disown(pool, counters);
        self.owner = Owner::Nobody;
        if self.state == State::SynSent && self.sender.buffered() == 0 {
            self.enter_closed(pool, counters, Some(Error::Closed));
        }
        self.shutdown();
    }

    /// Resets the connection unless it has already ended, drops its data and invalidates the
    /// program's `StreamId`.
    pub fn abort(&mut self, pool: &mut BufferPool, counters: &mut Counters) {
        if !self.state.has_ended() {
            self.reset(pool, counters, Error::Reset);
        }
        self.receiver.discard_all(pool);
        self.owner = Owner::Nobody;
    }

    // Changes of state.

    /// Called when the peer's FIN and all data before it have arrived, and for each repeated FIN.
    pub(super) fn on_fin(&mut self) {
        match self.state {
            State::Established => self.state = State::CloseWait,
            State::FinWait1 => self.state = State::Closing,
            State::FinWait2 | State::TimeWait => self.enter_time_wait(),
            _ => {}
        }
    }

    pub(super) fn on_fin_acknowledged(&mut self, cx: &mut Context) {
        self.has_event = true;
        match self.state {
            State::FinWait1 => self.state = State::FinWait2,
            State::Closing => self.enter_time_wait(),
            State::LastAck => self.enter_closed(cx.pool, cx.counters, None),
            _ => {}
        }
    }

    fn enter_time_wait(&mut self) {
        self.state = State::TimeWait;
        self.timers = Timers::default();
        self.free_spare_memory();
    }

    /// Enters CLOSED, and queues a reset if the peer knows of the connection.
    pub fn reset(&mut self, pool: &mut BufferPool, counters: &mut Counters, error: Error) {
        let peer_knows = self.state != State::SynSent && self.sender.nxt() > self.sender.iss();
        self.enter_closed(pool, counters, Some(error));
        self.pending.set(Pending::RESET, peer_knows);
    }

    /// Enters CLOSED without sending anything. The program can still read the in-order data.
    pub fn enter_closed(
        &mut self,
        pool: &mut BufferPool,
        counters: &mut Counters,
        error: Option<Error>,
    ) {
        match self.state {
            State::SynSent | State::SynReceived => counters.attempt_fails += 1,
            State::Established | State::CloseWait => counters.estab_resets += 1,
            _ => {}
        }
        self.state = State::Closed;
        self.error = error;
        self.has_event = true;
        self.pending = Pending::empty();
        self.timers = Timers::default();
        self.recovery.clear_scoreboard();
        self.sender.discard(pool);
        match self.handshake.is_complete() {
            true => self.receiver.discard_out_of_order(pool),
            false => self.receiver.discard_all(pool),
        }
    }

    /// Whether the connection can be freed: it is closed, has no owner and has nothing to send.
    pub fn is_finished(&self) -> bool {
        self.state == State::Closed && self.owner == Owner::Nobody && self.pending.is_empty()
    }

    // Leaving TIME-WAIT early.

    /// Goes from TIME-WAIT straight to CLOSED, but still acknowledges the peer's FIN.
    pub fn skip_time_wait(&mut self, pool: &mut BufferPool, counters: &mut Counters) {
        let last_ack = self.pending & (Pending::ACK | Pending::IMMEDIATE_ACK);
        self.enter_closed(pool, counters, None);
        self.pending = last_ack;
    }

    /// RFC 6191: a SYN that is not an old duplicate may replace a connection in TIME-WAIT. The
    /// SYN's timestamp or sequence number must show that it is new.
    pub fn is_reusable_by_syn(&self, now: Instant, syn: &Header) -> bool {
        let nxt = self.receiver.nxt();
        self.state == State::TimeWait
            && !self.timestamps.is_stale(now, syn)
            && (self.timestamps.is_newer(syn) || nxt.widen(syn.seq) >= nxt)
    }

    /// Our own `connect` may replace a connection in TIME-WAIT if timestamps (PAWS) will reject the
    /// old connection's segments.
    pub fn is_reusable_by_connect(&self, now: Instant) -> bool {
        self.state == State::TimeWait
            && self.timestamps.is_enabled()
            && now - self.last_received >= TIME_WAIT_REUSE_DELAY
    }

    /// The initial sequence number for the next connection with the same addresses and ports. RFC
    /// 9293 §3.6.1 requires it to be above every number that this connection sent.
    pub fn successor_iss(&self) -> Seq {
        Seq::initial((self.sender.nxt() + SUCCESSOR_ISS_GAP).wire())
    }
}
