//! Counts the connections of each class that has a limit, so that nothing has to scan for them.

use super::State;
use super::connection::{Connection, Owner};

/// Which limit a connection counts against.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Ordinary,
    HalfOpen,
    Orphan {
        unfinished: bool,
    },
    TimeWait,
}

impl Class {
    pub fn of(connection: &Connection) -> Self {
        match connection.state {
            State::Closed => Self::Ordinary,
            State::TimeWait => Self::TimeWait,
            _ if connection.is_half_open() => Self::HalfOpen,
            _ if connection.owner.is_gone() => Self::Orphan {
                unfinished: connection.owner == Owner::Nobody && !connection.snd.all_acknowledged(),
            },
            _ => Self::Ordinary,
        }
    }
}

/// How many connections are in each class.
#[derive(Default)]
pub struct Census {
    pub half_open: usize,
    pub orphans: usize,
    pub unfinished_orphans: usize,
    pub time_wait: usize,
    /// These are also in one of the classes.
    pub near_bulk_senders: usize,
}

impl Census {
    pub fn count(&mut self, class: Class, change: isize) {
        let add = |count: &mut usize| *count = count.wrapping_add_signed(change);
        match class {
            Class::Ordinary => {}
            Class::HalfOpen => add(&mut self.half_open),
            Class::TimeWait => add(&mut self.time_wait),
            Class::Orphan { unfinished } => {
                add(&mut self.orphans);
                if unfinished {
                    add(&mut self.unfinished_orphans);
                }
            }
        }
    }
}
