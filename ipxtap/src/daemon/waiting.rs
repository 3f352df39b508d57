//! Waits for events: awake for a moment while they come quickly, and otherwise asleep.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

/// About what a peer on the same machine takes to answer. Waking a sleeping core takes a good part of that.
const MOMENT: Duration = Duration::from_micros(50);

pub(super) struct Waiter {
    poll: Poll,
    /// The last wait was over in a moment.
    is_brisk: bool,
}

impl Waiter {
    pub fn new(poll: Poll) -> Self {
        Self {
            poll,
            is_brisk: false,
        }
    }

    pub fn wait(&mut self, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
        if timeout == Some(Duration::ZERO) {
            return self.poll.poll(events, timeout);
        }
        let started = Instant::now();
        while self.is_brisk && started.elapsed() < MOMENT {
            self.poll.poll(events, Some(Duration::ZERO))?;
            if !events.is_empty() {
                return Ok(());
            }
            // The program that is to answer may want this core.
            std::thread::yield_now();
        }
        self.poll.poll(events, timeout)?;
        self.is_brisk = started.elapsed() < MOMENT;
        Ok(())
    }
}
