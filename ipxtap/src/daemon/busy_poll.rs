//! Waits for events: busy-polls briefly while they arrive in quick succession, and sleeps
//! otherwise.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

/// How long to busy-poll before sleeping. A peer on the same machine answers in about this time,
/// and waking a sleeping core would lengthen that round trip considerably.
const BUSY_POLL_TIME: Duration = Duration::from_micros(50);

/// If the busy-polling of one wait takes this long, the scheduler gave our core to a CPU-bound
/// process. Sleeping is then faster: when an event wakes the daemon, the kernel lets it preempt
/// that process.
const PREEMPTION_THRESHOLD: Duration = Duration::from_millis(1);

/// After the daemon has lost its core during a busy-poll, busy-polling is suspended for the time
/// that this poll took, multiplied by this factor, but at most for `MAX_BACKOFF`.
const BACKOFF_FACTOR: u32 = 50;

const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct BusyPoller {
    poll: Poll,
    /// The previous wait ended within [`BUSY_POLL_TIME`], so the next one starts by busy-polling.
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
            // The program whose answer we are waiting for may need this core.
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
