//! Names for the one or two TCP connections that carry an ISO transport connection.
//!
//! *Expedited data* is a short, urgent message. The *driver* is the code that does a connection's
//! socket I/O.

use std::ops::{Index, IndexMut};

/// Which of the two TCP connections is meant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    /// The first connection, which carried the connect request.
    Normal,
    /// The second connection, for expedited data. Only [class 2](crate::Class::Two) can have this
    /// connection.
    Expedited,
}

impl Channel {
    /// Both channels. The one for expedited data comes first, so that loops serve it first.
    pub const BOTH: [Self; 2] = [Self::Expedited, Self::Normal];
}

/// How the driver must set up the second TCP connection. The driver reports the result with
/// [`second_opened`](crate::Connection::second_opened) or
/// [`second_failed`](crate::Connection::second_failed).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SecondConnection {
    /// Connect to the remote address and port of the first connection.
    Connect,
    /// Accept the connection on the local port of the first connection, and only from the host at
    /// the first connection's other end. The driver must be listening there before it sends the
    /// connect request.
    Accept,
}

/// One `T` for each channel.
#[derive(Debug, Default)]
pub(crate) struct PerChannel<T> {
    pub normal: T,
    pub expedited: T,
}

impl<T> PerChannel<T> {
    pub fn both(&mut self) -> [&mut T; 2] {
        [&mut self.normal, &mut self.expedited]
    }
}

impl<T> Index<Channel> for PerChannel<T> {
    type Output = T;

    fn index(&self, channel: Channel) -> &T {
        match channel {
            Channel::Normal => &self.normal,
            Channel::Expedited => &self.expedited,
        }
    }
}

impl<T> IndexMut<Channel> for PerChannel<T> {
    fn index_mut(&mut self, channel: Channel) -> &mut T {
        match channel {
            Channel::Normal => &mut self.normal,
            Channel::Expedited => &mut self.expedited,
        }
    }
}
