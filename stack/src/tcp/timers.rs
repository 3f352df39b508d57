//! A connection's timers: which should be running, and what each does when it expires.

use std::time::Duration;

use super::connection::{Connection, Due};
use super::{Context, State};
use crate::{Error, Instant};

/// RFC 9293 §3.8.3 wants a SYN retried for three minutes.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(180);
/// Time for five retransmissions of a SYN-ACK.
const HALF_OPEN_TIMEOUT: Duration = Duration::from_secs(63);
/// R2: how long data may go unacknowledged.
const DATA_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// The same once the program has gone, even if the peer answers with a closed window.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(4 * 60);
const ORPHAN_FIN_WAIT_2: Duration = Duration::from_secs(60);
/// Twice the maximum segment lifetime, which like Linux we take to be 30 seconds.
const TIME_WAIT: Duration = Duration::from_secs(60);
/// How long a closed connection's reset or last ACK waits for room on a busy link.
const LAST_WORD_TIMEOUT: Duration = Duration::from_secs(10);
/// RFC 9293 §3.8.6.2.1: the longest that a sliver is held back.
const SLIVER_TIMEOUT: Duration = Duration::from_secs(1);
/// The silence after which a connection gives back what it grew.
const IDLE: Duration = Duration::from_secs(5);

/// Timers that expire together are handled in this order.
#[derive(Debug, Clone, Copy)]
pub enum Timer {
    /// The present state has lasted too long.
    GiveUp,
    /// RACK has a segment in doubt.
    Reorder,
    LossProbe,
    Retransmit,
    /// The peer's window is closed, or too small to use.
    Persist,
    DelayedAck,
    KeepAlive,
    Idle,
}

impl Timer {
    const ALL: [Self; 8] = [
        Self::GiveUp,
        Self::Reorder,
        Self::LossProbe,
        Self::Retransmit,
        Self::Persist,
        Self::DelayedAck,
        Self::KeepAlive,
        Self::Idle,
    ];
}

#[derive(Default)]
pub struct Timers {
    deadlines: [Option<Instant>; Timer::ALL.len()],
    /// Zero-window probes since the window closed.
    window_probes: u32,
    /// Keep-alive probes since the peer was last heard.
    pub keep_alives: u32,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, deadline: Option<Instant>) {
        self.deadlines[timer as usize] = deadline;
    }

    /// A timer that is already running keeps its deadline.
    pub fn start(&mut self, timer: Timer, deadline: Instant) {
        self.deadlines[timer as usize].get_or_insert(deadline);
    }

    pub fn stop(&mut self, timer: Timer) {
        self.set(timer, None);
    }

    pub fn stop_persisting(&mut self) {
        self.stop(Timer::Persist);
        self.window_probes = 0;
    }

    pub fn is_running(&self, timer: Timer) -> bool {
        self.deadlines[timer as usize].is_some()
    }

    pub fn earliest(&self) -> Option<Instant> {
        self.deadlines.iter().flatten().copied().min()
    }

    /// A retransmission or a probe is overdue only if this node was not running, as after SIGSTOP.
    /// The peer was not asked in that time, so it does not count against the peer.
    fn excuse_absence(&mut self, now: Instant) {
        let asks = [Timer::Retransmit, Timer::Persist].map(|timer| self.deadlines[timer as usize]);
        if let Some(due) = asks.into_iter().flatten().min()
            && let Some(give_up) = &mut self.deadlines[Timer::GiveUp as usize]
        {
            *give_up += now - due;
        }
    }

    /// Starts the timer if it is wanted, and stops it if not.
    fn keep(&mut self, timer: Timer, wanted: Option<Instant>) {
        match wanted {
            Some(deadline) => self.start(timer, deadline),
            None => self.stop(timer),
        }
    }
}

impl Connection {
    /// Makes the timers fit the state. This ends every turn, so other code need only stop a timer
    /// to restart it, and no state can be left without a way out.
    pub fn arm_timers(&mut self, now: Instant) {
        let give_up = self.patience().map(|patience| now + patience);
        self.timers.keep(Timer::GiveUp, give_up);
        if self.state.is_over() {
            return;
        }

        let blocked = self.handshake.complete && self.is_window_blocked();
        let persist = blocked.then(|| match self.snd.wnd {
            0 => now + self.rtt.rto_doubled(self.timers.window_probes),
            _ => now + self.rtt.rto().min(SLIVER_TIMEOUT),
        });
        self.timers.keep(Timer::Persist, persist);

        let awaits_ack = self.snd.flight() > 0 && !blocked;
        let retransmit = awaits_ack.then(|| now + self.rtt.rto());
        self.timers.keep(Timer::Retransmit, retransmit);
        let probe = (self.timers.deadlines[Timer::Retransmit as usize])
            .filter(|_| !self.due.contains(Due::LOSS_PROBE))
            .and_then(|retransmit| Some(retransmit.min(now + self.probe_timeout()?)));
        self.timers.keep(Timer::LossProbe, probe);

        match self
            .options
            .keep_alive
            .filter(|_| self.snd.all_acknowledged())
        {
            None => self.timers.stop(Timer::KeepAlive),
            Some(keep_alive) if self.timers.keep_alives == 0 => {
                self.timers
                    .set(Timer::KeepAlive, Some(self.last_heard + keep_alive.idle));
            }
            Some(keep_alive) => self
                .timers
                .start(Timer::KeepAlive, now + keep_alive.interval),
        }

        let slack =
            self.scoreboard.has_slack() || self.window.has_grown() || self.recovery.has_slack();
        self.timers
            .set(Timer::Idle, slack.then(|| self.last_heard + IDLE));
    }

    /// How long the present state may last without progress.
    fn patience(&self) -> Option<Duration> {
        let orphan = self.owner.is_gone();
        let default = match self.state {
            State::Closed => return (!self.due.is_empty()).then_some(LAST_WORD_TIMEOUT),
            State::TimeWait => return Some(TIME_WAIT),
            State::FinWait2 => return orphan.then_some(ORPHAN_FIN_WAIT_2),
            _ if self.is_half_open() => return Some(HALF_OPEN_TIMEOUT),
            _ if self.state.is_opening() => CONNECT_TIMEOUT,
            _ if self.snd.all_acknowledged() => return None,
            _ => DATA_TIMEOUT,
        };
        let patience = self.options.user_timeout().unwrap_or(default);
        Some(if orphan {
            patience.min(ORPHAN_TIMEOUT)
        } else {
            patience
        })
    }

    pub fn expire_timers(&mut self, cx: &mut Context) {
        self.timers.excuse_absence(cx.now);
        for timer in Timer::ALL {
            let deadline = &mut self.timers.deadlines[timer as usize];
            if deadline.take_if(|deadline| *deadline <= cx.now).is_some() {
                self.on_timer(cx, timer);
            }
        }
    }

    fn on_timer(&mut self, cx: &mut Context, timer: Timer) {
        match timer {
            Timer::GiveUp => self.give_up(cx),
            Timer::Reorder => self.on_reorder_timeout(cx),
            Timer::LossProbe => {
                self.due |= Due::LOSS_PROBE;
                self.timers.stop(Timer::Retransmit);
            }
            Timer::Retransmit => {
                cx.counters.timeouts += 1;
                self.rtt.back_off();
                self.due.remove(Due::LOSS_PROBE);
                match self.state.is_opening() {
                    true => self.due |= Due::SYN,
                    false => self.on_retransmit_timeout(cx),
                }
            }
            Timer::Persist if self.snd.wnd > 0 => self.due |= Due::SLIVER,
            Timer::Persist => {
                cx.counters.window_probes += 1;
                self.timers.window_probes = self.timers.window_probes.saturating_add(1);
                self.due |= Due::PROBE;
                // If the window shrank, the peer has dropped what lay beyond it.
                self.scoreboard.mark_all_lost();
            }
            Timer::DelayedAck => {
                self.delayed_ack.on_timeout();
                self.due |= Due::ACK;
            }
            Timer::KeepAlive => self.on_keep_alive(cx),
            Timer::Idle => self.shrink(),
        }
    }

    fn on_keep_alive(&mut self, cx: &mut Context) {
        let Some(keep_alive) = self.options.keep_alive else {
            return;
        };
        // Anything heard since the timer was set has bought more time.
        let (sent, silence) = (self.timers.keep_alives, cx.now - self.last_heard);
        if sent == 0 && silence < keep_alive.idle {
            return;
        }
        // As in Linux, a user timeout takes the place of the count.
        let timeout = self.options.user_timeout();
        if sent > 0 && timeout.map_or(sent >= keep_alive.probes, |timeout| silence >= timeout) {
            return self.give_up(cx);
        }
        cx.counters.keep_alives += 1;
        self.timers.keep_alives = sent.saturating_add(1);
        self.due |= Due::PROBE;
    }

    fn give_up(&mut self, cx: &mut Context) {
        if self.state.is_over() {
            return self.end(cx.pool, cx.counters, self.error);
        }
        cx.counters.given_up += 1;
        let error = self.soft_error.unwrap_or(Error::TimedOut);
        // The source of a half-open connection may be forged. In FIN-WAIT-2 the peer has all of
        // our data, and a reset could make it throw away what its program has not yet read.
        match self.is_half_open() || self.state == State::FinWait2 {
            true => self.end(cx.pool, cx.counters, Some(error)),
            false => self.reset(cx.pool, cx.counters, error),
        }
    }

    /// Gives back what a busy spell made the connection grow.
    pub fn shrink(&mut self) {
        self.scoreboard.shrink();
        self.recovery.shrink();
        self.window.shrink();
    }
}
