//! Counts the connections of each class that has a limit, so that checking a limit needs no scan.

use crate::tcp::State;
use crate::tcp::connection::{Connection, Owner};

/// Which of the [`Limits`](crate::tcp::Limits) a connection counts against.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Class {
    /// Only against the limit on all connections.
    #[default]
    Ordinary,
    /// A passive open that has not reached its listener's accept queue.
    HalfOpen,
    /// An open connection whose program has closed its socket.
    Orphan {
        /// The stack's caller (the daemon) has written the program's last byte and released the
        /// `StreamId`, but the peer has not yet acknowledged all data and the FIN. This has no
        /// limit of its own: a daemon that is stopping waits a while for such connections.
        unfinished: bool,
    },
    TimeWait,
}

impl Class {
    pub fn of(connection: &Connection) -> Self {
        match connection.state() {
            State::Closed => Self::Ordinary,
            State::TimeWait => Self::TimeWait,
            _ if connection.is_half_open() => Self::HalfOpen,
            _ if connection.owner().is_orphan() => Self::Orphan {
                unfinished: connection.owner() == Owner::Nobody && !connection.all_acknowledged(),
            },
            _ => Self::Ordinary,
        }
    }
}

/// How many connections are in each class.
#[derive(Default)]
pub struct ConnectionCounts {
    half_open: usize,
    orphans: usize,
    unfinished_orphans: usize,
    time_wait: usize,
}

impl ConnectionCounts {
    pub fn half_open(&self) -> usize {
        self.half_open
    }

    pub fn orphans(&self) -> usize {
        self.orphans
    }

    pub fn unfinished_orphans(&self) -> usize {
        self.unfinished_orphans
    }

    pub fn time_wait(&self) -> usize {
        self.time_wait
    }

    pub fn add(&mut self, class: Class) {
        self.change(class, 1);
    }

    pub fn remove(&mut self, class: Class) {
        self.change(class, -1);
    }

    fn change(&mut self, class: Class, by: isize) {
        let apply = |count: &mut usize| *count = count.wrapping_add_signed(by);
        match class {
            Class::Ordinary => {}
            Class::HalfOpen => apply(&mut self.half_open),
            Class::TimeWait => apply(&mut self.time_wait),
            Class::Orphan { unfinished } => {
                apply(&mut self.orphans);
                if unfinished {
                    apply(&mut self.unfinished_orphans);
                }
            }
        }
    }
}
