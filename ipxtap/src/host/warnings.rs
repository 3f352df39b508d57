//! Keeps a peer or a program from filling the log.

use std::fmt::Arguments;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(5);

/// Lets one warning through every few seconds, and counts the rest.
#[derive(Default)]
pub(crate) struct Warnings {
    last: Option<Instant>,
    held_back: u64,
}

impl Warnings {
    pub fn warn(&mut self, message: Arguments) {
        if self.last.is_some_and(|last| last.elapsed() < INTERVAL) {
            self.held_back += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.held_back) {
            0 => log::warn!("{message}"),
            more => log::warn!("{message} (and {more} more like it)"),
        }
    }
}
