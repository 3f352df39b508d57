//! Decides which of a connection's timers should be running, and handles each one's expiry.
//!
//! An *orphan* is a connection whose program has closed its socket. It has shorter timeouts. A
//! *half-open* connection is a passive open that has not reached its listener's accept queue. A
//! *deferred* connection is a half-open one whose handshake is complete, but which
//! `TCP_DEFER_ACCEPT` keeps out of that queue while it waits for data.

use std::time::Duration;

use super::{Connection, Context, Pending};
use crate::tcp::State;
use crate::tcp::timers::Timer;
use crate::{Error, Instant};

/// RFC 9293 §3.8.3 requires that a SYN be retransmitted for at least three minutes.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(180);
/// Long enough for five retransmissions of a SYN-ACK.
const HALF_OPEN_TIMEOUT: Duration = Duration::from_secs(63);
/// R2 in RFC 9293 §3.8.3: how long data may stay unacknowledged.
const DATA_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// How long an orphan's data may stay unacknowledged, even if the peer answers with a zero window.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(4 * 60);
/// How long an orphan waits for the peer's FIN.
const ORPHAN_FIN_WAIT_2: Duration = Duration::from_secs(60);
/// Twice the maximum segment lifetime, which like Linux we take to be 30 seconds.
const TIME_WAIT: Duration = Duration::from_secs(60);
/// How long a closed connection waits for room in a link's queue for its reset or its last ACK.
const FINAL_SEGMENT_TIMEOUT: Duration = Duration::from_secs(10);
/// RFC 9293 §3.8.6.2.1: the longest that avoidance of the silly window syndrome (SWS) holds back a
/// small segment.
const SWS_OVERRIDE_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest that `TCP_CORK` holds back a small segment, as in Linux.
const CORK_TIMEOUT: Duration = Duration::from_millis(200);
/// After this long without a segment, a connection frees the memory that it needed while busy.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// A *thin* stream has at most this many segments in flight, too few to cause a fast retransmit.
const THIN_STREAM_SEGMENTS: usize = 3;

fn seconds(count: impl Into<u64>) -> Duration {
    Duration::from_secs(count.into())
}

impl Connection {
    /// The earliest deadline of the running timers.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Starts the timers that the current state needs, and stops the others. The delayed-ACK,
    /// pacing and reordering timers are set elsewhere.
    ///
    /// This runs after every [`Connection::transmit`], and `start_or_stop` does not change the
    /// deadline of a running timer. So other code restarts a timer simply by stopping it. Also, a
    /// state that needs a timer gets it however that state was reached, so a connection cannot get
    /// stuck for lack of one.
    pub fn arm_timers(&mut self, now: Instant) {
        let give_up = self.give_up_timeout().map(|timeout| now + timeout);
        self.timers.start_or_stop(Timer::GiveUp, give_up);
        if self.state.has_ended() {
            return;
        }

        // The persist timer has three uses. It probes a closed window, and it ends the wait of a
        // small segment that either SWS avoidance or `TCP_CORK` holds back.
        let is_blocked = self.handshake.is_complete() && self.segmenter().is_window_blocked();
        let persist = is_blocked.then(|| match self.sender.wnd() {
            0 => now + self.rtt.rto_doubled(self.timers.window_probes()),
            _ => now + self.rtt.rto().min(SWS_OVERRIDE_TIMEOUT),
        });
        let uncork = self.is_cork_blocked().then(|| now + CORK_TIMEOUT);
        (self.timers).start_or_stop(Timer::Persist, persist.or(uncork));

        let awaits_ack = self.sender.flight_size() > 0 && !is_blocked;
        let retransmit = awaits_ack.then(|| now + self.rtt.rto());
        self.timers.start_or_stop(Timer::Retransmit, retransmit);

        let loss_probe = (self.timers.deadline(Timer::Retransmit))
            .filter(|_| self.sack && !self.pending.contains(Pending::LOSS_PROBE))
            .and_then(|retransmit| {
                let timeout = self.recovery.probe_timeout(&self.rtt, &self.timers)?;
                Some(retransmit.min(now + timeout))
            });
        self.timers.start_or_stop(Timer::LossProbe, loss_probe);

        match self.options.keep_alive {
            Some(settings) if self.sender.all_acknowledged() => {
                (self.timers).arm_keep_alive(now, self.last_received, settings);
            }
            _ => self.timers.stop(Timer::KeepAlive),
        }

        let can_shrink = self.recovery.has_spare_memory() || self.receiver.window().has_grown();
        let idle = can_shrink.then(|| self.last_received + IDLE_TIMEOUT);
        self.timers.set(Timer::Idle, idle);
    }

    /// How long the current state may last without progress, or `None` for no limit.
    fn give_up_timeout(&self) -> Option<Duration> {
        let is_orphan = self.owner.is_orphan();
        let default = match self.state {
            State::Closed => return (!self.pending.is_empty()).then_some(FINAL_SEGMENT_TIMEOUT),
            State::TimeWait => return Some(TIME_WAIT),
            State::FinWait2 => {
                let chosen = self.options.fin_wait_2_seconds.map(seconds);
                return is_orphan.then_some(chosen.unwrap_or(ORPHAN_FIN_WAIT_2));
            }
            _ if self.is_deferred() => {
                return (self.options.defer_accept_seconds).map(|time| seconds(time.get()));
            }
            _ if self.is_half_open() => {
                let chosen = self.syn_retries_timeout();
                return Some(chosen.map_or(HALF_OPEN_TIMEOUT, |time| time.min(HALF_OPEN_TIMEOUT)));
            }
            _ if self.state.is_opening() => self.syn_retries_timeout().unwrap_or(CONNECT_TIMEOUT),
            _ if self.sender.all_acknowledged() || self.is_cork_blocked() => return None,
            _ => DATA_TIMEOUT,
        };
        let timeout = self.options.user_timeout().unwrap_or(default);
        Some(match is_orphan {
            true => timeout.min(ORPHAN_TIMEOUT),
            false => timeout,
        })
    }

    /// If `TCP_SYNCNT` is set, the time from the first SYN until its last retransmission times out.
    fn syn_retries_timeout(&self) -> Option<Duration> {
        let retries = u32::from(self.options.syn_retries?.get());
        Some((0..=retries).map(|n| self.rtt.rto_doubled(n)).sum())
    }

    fn is_cork_blocked(&self) -> bool {
        self.options.cork && self.handshake.is_complete() && self.segmenter().is_cork_blocked()
    }

    /// Handles every timer that has expired. Nothing is sent until [`Connection::transmit`].
    pub fn expire_timers(&mut self, cx: &mut Context) {
        self.timers.discount_suspended_time(cx.now);
        for timer in Timer::ALL {
            if self.timers.take_expired(timer, cx.now) {
                self.on_timer(cx, timer);
            }
        }
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        match timer {
            Timer::GiveUp if self.is_deferred() => self.stop_deferring(),
            Timer::GiveUp => self.give_up(cx),
            Timer::Reorder => {
                let (recovery, mut recovery_cx) = self.recovery_and_context(cx);
                recovery.on_reorder_timeout(&mut recovery_cx);
            }
            Timer::LossProbe => {
                self.pending |= Pending::LOSS_PROBE;
                self.timers.stop(Timer::Retransmit);
            }
            Timer::Retransmit => self.on_retransmit_timeout(cx),
            Timer::Persist if self.sender.wnd() > 0 => self.pending |= Pending::SWS_OVERRIDE,
            Timer::Persist => {
                cx.counters.window_probes += 1;
                self.timers.count_window_probe();
                self.pending |= Pending::PROBE;
                // If the peer shrank its window to zero, it dropped the data that was in flight.
                self.recovery.mark_all_lost();
            }
            // The next `transmit` sends the segment that pacing held back.
            Timer::Pacing => {}
            Timer::DelayedAck => {
                self.receiver.on_delayed_ack_timeout();
                self.pending |= Pending::ACK;
            }
            Timer::KeepAlive => self.on_keep_alive_timeout(cx),
            Timer::Idle => self.free_spare_memory(),
        }
    }

    fn on_retransmit_timeout(&mut self, cx: &mut Context) {
        cx.counters.timeouts += 1;
        let is_thin = self.state == State::Established
            && self.recovery.scoreboard().len() <= THIN_STREAM_SEGMENTS;
        match self.options.thin_linear_timeouts && is_thin {
            true => self.rtt.back_off_late(),
            false => self.rtt.back_off(),
        }
        self.pending.remove(Pending::LOSS_PROBE);
        if self.state.is_opening() {
            self.pending |= Pending::SYN;
        } else {
            let (recovery, mut recovery_cx) = self.recovery_and_context(cx);
            recovery.on_retransmit_timeout(&mut recovery_cx);
        }
    }

    fn on_keep_alive_timeout(&mut self, cx: &mut Context) {
        let Some(keep_alive) = self.options.keep_alive else {
            return;
        };
        let (sent, silence) = (self.timers.keep_alive_probes(), cx.now - self.last_received);
        // A segment may have arrived since the timer was set.
        if sent == 0 && silence < keep_alive.idle {
            return;
        }
        // As in Linux, a user timeout replaces the limit on the number of probes.
        let timeout = self.options.user_timeout();
        if sent > 0 && timeout.map_or(sent >= keep_alive.probes, |timeout| silence >= timeout) {
            return self.give_up(cx);
        }
        cx.counters.keep_alives += 1;
        self.timers.count_keep_alive_probe();
        self.pending |= Pending::PROBE;
    }

    fn give_up(&mut self, cx: &mut Context) {
        if self.state.has_ended() {
            return self.enter_closed(cx.pool, cx.counters, self.error);
        }
        cx.counters.given_up += 1;
        let error = self.soft_error.unwrap_or(Error::TimedOut);
        // Two cases get no reset. A half-open connection may have a forged source address. In
        // FIN-WAIT-2 the peer has all our data, and a reset could make it discard the part that its
        // program has not read. A program can still ask for that reset, by setting
        // `fin_wait_2_seconds` (`TCP_LINGER2`) to zero.
        let wants_reset = self.options.fin_wait_2_seconds == Some(0);
        match self.is_half_open() || (self.state == State::FinWait2 && !wants_reset) {
            true => self.enter_closed(cx.pool, cx.counters, Some(error)),
            false => self.reset(cx.pool, cx.counters, error),
        }
    }

    /// Frees the memory that the connection needed only while it was busy.
    pub(super) fn free_spare_memory(&mut self) {
        self.recovery.free_spare_memory();
        self.receiver.reset_auto_tuning();
    }
}
