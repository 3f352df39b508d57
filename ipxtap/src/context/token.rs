//! Which descriptor an event is about.

use mio::Token;

/// Something that the loop waits on. The numbers are indexes into their owner's table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EventSource {
    Stop,
    Signals,
    ControlSocket,
    ControlConnection(usize),
    Link(usize),
    /// The daemon's end of a program's socket, by its tag.
    Pair(usize),
    /// The lease of a companion.
    LivenessPipe(usize),
    /// A gateway's device, or a sign of its program.
    Gateway(usize),
}

/// How much of a token says which kind it is.
pub(crate) const KIND_BITS: u32 = 3;
const KINDS: usize = 1 << KIND_BITS;

impl From<EventSource> for Token {
    fn from(source: EventSource) -> Self {
        let (kind, index) = match source {
            EventSource::Stop => (0, 0),
            EventSource::ControlSocket => (1, 0),
            EventSource::ControlConnection(index) => (2, index),
            EventSource::Link(index) => (3, index),
            EventSource::Pair(index) => (4, index),
            EventSource::LivenessPipe(index) => (5, index),
            EventSource::Signals => (6, 0),
            EventSource::Gateway(index) => (7, index),
        };
        Self(index * KINDS + kind)
    }
}

impl From<Token> for EventSource {
    fn from(Token(token): Token) -> Self {
        let index = token / KINDS;
        match token % KINDS {
            0 => Self::Stop,
            1 => Self::ControlSocket,
            2 => Self::ControlConnection(index),
            3 => Self::Link(index),
            4 => Self::Pair(index),
            5 => Self::LivenessPipe(index),
            6 => Self::Signals,
            _ => Self::Gateway(index),
        }
    }
}
