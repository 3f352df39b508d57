//! Waits for events: awake for a moment while they come quickly, and otherwise asleep.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

/// About what a peer on the same machine takes to answer. Waking a sleeping core takes a good part of that.
const BUSY_POLL_TIME: Duration = Duration::from_micros(50);

/// A moment that lasts this long has gone to a process that keeps the core for as long as it may.
/// An event would have woken a sleeping daemon ahead of that process.
const PREEMPTION_THRESHOLD: Duration = Duration::from_millis(1);

/// After a lost turn the daemon only sleeps, for this many times as long.
const BACKOFF_FACTOR: u32 = 50;

const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct BusyPoller {
    poll: Poll,
    /// The last wait was over in a moment.
    is_polling: bool,
    backoff_until: Instant,
}

impl BusyPoller {
    pub fn new(poll: Poll) -> Self {
        Self {
            poll,
            is_polling: false,
            backoff_until: Instant::now(),
        }
    }

    pub fn wait(&mut self, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return self.poll.poll(events, timeout);
        }
        let started = Instant::now();
        let mut waited = Duration::ZERO;
        while self.is_polling && started >= self.backoff_until && waited < BUSY_POLL_TIME {
            self.poll.poll(events, Some(Duration::ZERO))?;
            if !events.is_empty() {
                return Ok(());
            }
            // The program that is to answer may want this core.
            std::thread::yield_now();
            waited = started.elapsed();
        }
        if waited >= PREEMPTION_THRESHOLD {
            self.backoff_until = started + (waited * BACKOFF_FACTOR).min(MAX_BACKOFF);
        }
        let timeout = timeout.map(|timeout| timeout.saturating_sub(waited));
        self.poll.poll(events, timeout)?;
        self.is_polling = started.elapsed() < BUSY_POLL_TIME;
        Ok(())
    }
}
