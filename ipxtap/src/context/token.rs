//! Encodes the source of an event as a mio [`Token`], and decodes it again.

use mio::Token;

/// A descriptor that the event loop waits on. Unless stated otherwise, a variant's number is an
/// index into the table of the module that owns the descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EventSource {
    /// The descriptor that tells the daemon to stop.
    Stop,
    /// The signalfd for SIGHUP and SIGCONT.
    Signals,
    /// The listening control socket.
    ControlSocket,
    /// A client's connection to the control socket.
    ControlConnection(usize),
    /// One of the descriptors that do a link's I/O, as numbered by
    /// [`Io::token`](crate::links::Io::token).
    Link(usize),
    /// The daemon's end of the Unix socket pair that carries the data of one of a program's
    /// sockets. The number is the `DaemonEnd::tag` that identifies that end.
    Pair(usize),
    /// A pipe that hangs up when a program closes a listener or UDP socket that serves both IP, in
    /// the kernel, and IPX, in the daemon.
    LivenessPipe(usize),
    /// A gateway's TUN device or, for a gateway that serves one program, one of the descriptors
    /// that show whether that program is still running.
    Gateway(usize),
    /// The daemon's end of a socket through which `ipx check` exchanges whole IPX packets.
    Divert(usize),
    /// The thread that reads the configuration file for a reload has finished.
    Reload,
}

/// The number of low bits of a token that hold the variant. The other bits hold the index.
pub(crate) const KIND_BITS: u32 = 4;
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
            EventSource::Divert(index) => (8, index),
            EventSource::Reload => (9, 0),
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
            8 => Self::Divert(index),
            9 => Self::Reload,
            _ => Self::Gateway(index),
        }
    }
}
