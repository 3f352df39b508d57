//! The deadlines of one connection's timers. `connection/timeouts.rs` sets most of the timers, and
//! handles their expiry.

use crate::Instant;
use crate::tcp::KeepAlive;

/// A connection's timers. Those that expire together are handled in this order.
#[derive(Debug, Clone, Copy)]
pub enum Timer {
    /// The connection has made no progress for too long, or TIME-WAIT or the wait of
    /// `TCP_DEFER_ACCEPT` is over.
    GiveUp,
    /// RACK's reordering window has passed for a segment that may be lost (RFC 8985 §6.3).
    Reorder,
    /// A tail loss probe is due (RFC 8985 §7.2).
    LossProbe,
    /// The retransmission timeout (RFC 6298).
    Retransmit,
    /// The peer's window is zero, or too small to use (RFC 9293 §3.8.6). As in Linux, this timer
    /// also limits how long `TCP_CORK` holds data back.
    Persist,
    /// `SO_MAX_PACING_RATE` allows the next segment.
    Pacing,
    DelayedAck,
    KeepAlive,
    /// The connection is idle, and can free the memory that it needed while busy.
    Idle,
}

impl Timer {
    pub const ALL: [Self; 9] = [
        Self::GiveUp,
        Self::Reorder,
        Self::LossProbe,
        Self::Retransmit,
        Self::Persist,
        Self::Pacing,
        Self::DelayedAck,
        Self::KeepAlive,
        Self::Idle,
    ];
}

/// The deadlines, and the probe counts that decide the next persist and keep-alive deadlines.
#[derive(Default)]
pub struct Timers {
    deadlines: [Option<Instant>; Timer::ALL.len()],
    /// Zero-window probes sent since the peer's window closed.
    window_probes: u32,
    /// Keep-alive probes sent since the peer's last segment.
    keep_alive_probes: u32,
}

impl Timers {
    pub fn deadline(&self, timer: Timer) -> Option<Instant> {
        self.deadlines[timer as usize]
    }

    pub fn earliest(&self) -> Option<Instant> {
        self.deadlines.iter().flatten().copied().min()
    }

    /// Replaces the timer's deadline. `None` stops the timer.
    pub fn set(&mut self, timer: Timer, deadline: Option<Instant>) {
        self.deadlines[timer as usize] = deadline;
    }

    /// Starts the timer. If it is already running, it keeps its deadline.
    pub fn start(&mut self, timer: Timer, deadline: Instant) {
        self.deadlines[timer as usize].get_or_insert(deadline);
    }

    pub fn stop(&mut self, timer: Timer) {
        self.set(timer, None);
    }

    /// Like [`Timers::start`] if there is a deadline, and like [`Timers::stop`] if not.
    pub fn start_or_stop(&mut self, timer: Timer, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => self.start(timer, deadline),
            None => self.stop(timer),
        }
    }

    /// Stops the timer if it has expired, and returns whether it had.
    pub fn take_expired(&mut self, timer: Timer, now: Instant) -> bool {
        let deadline = &mut self.deadlines[timer as usize];
        deadline.take_if(|deadline| *deadline <= now).is_some()
    }

    /// Postpones [`Timer::GiveUp`] by the time for which a retransmission or a window probe is
    /// overdue. They are overdue only if this process was not running, as after SIGSTOP. We sent
    /// the peer nothing to answer in that time, so its silence proves nothing.
    pub fn discount_suspended_time(&mut self, now: Instant) {
        let send_deadlines = [Timer::Retransmit, Timer::Persist].map(|timer| self.deadline(timer));
        if let Some(due) = send_deadlines.into_iter().flatten().min()
            && let Some(give_up) = &mut self.deadlines[Timer::GiveUp as usize]
        {
            *give_up += now - due;
        }
    }

    pub fn window_probes(&self) -> u32 {
        self.window_probes
    }

    pub fn count_window_probe(&mut self) {
        self.window_probes = self.window_probes.saturating_add(1);
    }

    /// Stops the persist timer and resets its back-off.
    pub fn on_window_opened(&mut self) {
        self.stop(Timer::Persist);
        self.window_probes = 0;
    }

    pub fn keep_alive_probes(&self) -> u32 {
        self.keep_alive_probes
    }

    pub fn count_keep_alive_probe(&mut self) {
        self.keep_alive_probes = self.keep_alive_probes.saturating_add(1);
    }

    pub fn reset_keep_alive_probes(&mut self) {
        self.keep_alive_probes = 0;
    }

    /// Schedules the next keep-alive probe. The wait for the first probe counts from the peer's
    /// last segment, and the wait for a later one counts from `now`.
    pub fn arm_keep_alive(&mut self, now: Instant, last_received: Instant, settings: KeepAlive) {
        match self.keep_alive_probes {
            0 => self.set(Timer::KeepAlive, Some(last_received + settings.idle)),
            _ => self.start(Timer::KeepAlive, now + settings.interval),
        }
    }
}
