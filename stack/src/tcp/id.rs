//! The identifiers by which a program refers to its sockets, and the events that carry them. Here
//! the *program* is the code that calls the stack, such as the daemon.

slotmap::new_key_type! {
    /// Identifies a connection until its program closes or aborts it.
    pub struct StreamId;
    /// Identifies a listener until its program closes it.
    pub struct ListenerId;
}

/// Tells the program that a socket has changed, as epoll does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The connection has been established or has failed, has data or an end-of-file to read, has
    /// room in its send buffer, or has had its FIN acknowledged.
    Stream(StreamId),
    /// The listener has a connection to accept.
    Listener(ListenerId),
}
