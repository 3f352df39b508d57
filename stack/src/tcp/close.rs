//! Ending a connection, well or badly (RFC 9293 §3.6).

use std::time::Duration;

use super::buffer::Pool;
use super::connection::{Connection, Due, Owner};
use super::recovery::scoreboard::Scoreboard;
use super::seq::Seq;
use super::timers::{Timer, Timers};
use super::{Context, Counters, State};
use crate::wire::tcp::Header;
use crate::{Error, Instant};

/// By now the timestamps of a new connection are well clear of the old one's.
const REUSE_AFTER: Duration = Duration::from_secs(1);

impl Connection {
    /// Queues a FIN behind the data. During the handshake, the change of state waits for its end.
    pub fn shutdown(&mut self) {
        self.snd.closed = true;
        self.state = match self.state {
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            other => other,
        };
    }

    /// The program has gone, so nothing more will be read.
    pub fn disown(&mut self, pool: &mut Pool, counters: &mut Counters) {
        if self.owner.is_gone() {
            return;
        }
        self.owner = Owner::Departed;
        if !self.state.is_over() {
            self.timers.stop(Timer::GiveUp);
            // §3.6.1: a reset tells the peer that data was lost.
            if self.rcv.holds_data() {
                self.reset(pool, counters, Error::Reset);
            }
        }
        self.rcv.discard(pool);
    }

    pub fn close(&mut self, pool: &mut Pool, counters: &mut Counters) {
        self.disown(pool, counters);
        self.owner = Owner::Nobody;
        if self.state == State::SynSent && self.snd.buffer.len() == 0 {
            self.end(pool, counters, Some(Error::Closed));
        }
        self.shutdown();
    }

    pub fn abort(&mut self, pool: &mut Pool, counters: &mut Counters) {
        if !self.state.is_over() {
            self.reset(pool, counters, Error::Reset);
        }
        self.rcv.discard(pool);
        self.owner = Owner::Nobody;
    }

    /// The peer's FIN, with everything before it, has arrived or arrived again.
    pub fn on_fin(&mut self) {
        match self.state {
            State::Established => self.state = State::CloseWait,
            State::FinWait1 => self.state = State::Closing,
            State::FinWait2 | State::TimeWait => self.enter_time_wait(),
            _ => {}
        }
    }

    pub fn on_fin_acknowledged(&mut self, cx: &mut Context) {
        self.news = true;
        match self.state {
            State::FinWait1 => self.state = State::FinWait2,
            State::Closing => self.enter_time_wait(),
            State::LastAck => self.end(cx.pool, cx.counters, None),
            _ => {}
        }
    }

    fn enter_time_wait(&mut self) {
        self.state = State::TimeWait;
        self.timers = Timers::default();
        self.shrink();
    }

    /// Ends the connection, and tells the peer if it knows of it.
    pub fn reset(&mut self, pool: &mut Pool, counters: &mut Counters, error: Error) {
        let peer_knows = self.state != State::SynSent && self.snd.nxt > self.snd.iss;
        self.end(pool, counters, Some(error));
        self.due.set(Due::RESET, peer_knows);
    }

    /// Enters CLOSED. Data that arrived in order stays for the program to read.
    pub fn end(&mut self, pool: &mut Pool, counters: &mut Counters, error: Option<Error>) {
        match self.state {
            State::SynSent | State::SynReceived => counters.attempt_fails += 1,
            State::Established | State::CloseWait => counters.estab_resets += 1,
            _ => {}
        }
        self.state = State::Closed;
        self.error = error;
        self.news = true;
        self.due = Due::empty();
        self.timers = Timers::default();
        self.scoreboard = Scoreboard::default();
        self.snd.buffer.truncate(pool, 0);
        self.rcv.drop_islands(pool);
        if !self.handshake.complete {
            self.rcv.discard(pool);
        }
    }

    /// RFC 6191: a SYN may end TIME-WAIT if its timestamp, or failing that its sequence number,
    /// shows that it is no old duplicate.
    pub fn yields_to_syn(&self, now: Instant, syn: &Header) -> bool {
        let nxt = self.rcv.nxt();
        self.state == State::TimeWait
            && !self.timestamps.is_stale(now, syn)
            && (self.timestamps.is_fresh(syn) || nxt.widen(syn.seq) >= nxt)
    }

    /// Our own `connect` may end TIME-WAIT if timestamps will keep the old segments out.
    pub fn yields_to_connect(&self, now: Instant) -> bool {
        self.state == State::TimeWait
            && self.timestamps.enabled
            && now - self.last_heard >= REUSE_AFTER
    }

    /// RFC 9293 §3.6.1: the next connection on this flow starts beyond all that this one sent.
    pub fn successor_iss(&self) -> Seq {
        Seq::initial((self.snd.nxt + (1 << 16)).wire())
    }
}
