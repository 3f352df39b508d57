//! The interface to the network and the clock, and the ways in which the script of a check can end.

use std::io;
use std::time::Duration;

/// Carries whole IPX packets to and from the peer.
pub trait Wire {
    /// The time since the run began.
    fn now(&self) -> Duration;

    fn send(&mut self, packet: &[u8]) -> io::Result<()>;

    /// Waits for a packet until `now()` reaches `deadline`, and returns `None` if none comes. A
    /// packet that has already arrived is returned even if that time has passed.
    fn receive(&mut self, deadline: Duration) -> io::Result<Option<Vec<u8>>>;
}

/// The result of one step of a script, or of a whole script.
pub type Step<T = ()> = Result<T, Stop>;

/// Why a script ended early.
#[derive(Debug)]
pub enum Stop {
    Fail {
        expected: String,
        got: String,
    },
    /// The check does not apply to this peer, for the given reason.
    Skip(String),
    /// The whole run cannot go on.
    Io(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

pub fn fail<T>(expected: impl Into<String>, got: impl Into<String>) -> Step<T> {
    Err(Stop::Fail {
        expected: expected.into(),
        got: got.into(),
    })
}

pub fn skip<T>(reason: impl Into<String>) -> Step<T> {
    Err(Stop::Skip(reason.into()))
}

/// Fails unless `holds`.
pub fn require(holds: bool, expected: impl Into<String>, got: impl Into<String>) -> Step {
    if holds { Ok(()) } else { fail(expected, got) }
}
