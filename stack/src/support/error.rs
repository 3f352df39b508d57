//! The error type of every socket call.

/// Why a socket call failed, or a connection ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Another socket or a [gateway](crate::gateway) (a TUN device) holds the port, or already uses
    /// this combination of local and remote addresses and ports.
    #[error("the port is in use")]
    AddressInUse,
    /// The address is not one of this node's, or no port is free. This error also reports an
    /// attempt to send to an IPX socket number that the stack uses for TCP, UDP or fragments, to
    /// send an SPX message with a reserved datastream type (the tag of a message), or to open a
    /// divert socket whose peer is this node or a broadcast address.
    #[error("the address is not available")]
    AddressNotAvailable,
    /// There is no route to the address, ICMP or ARP has reported it unreachable, or a TCP or SPX
    /// connection was requested to a broadcast address.
    #[error("no route to the host")]
    Unreachable,
    /// The peer has no socket on the port.
    #[error("connection refused")]
    Refused,
    /// The peer or this node reset the TCP connection, or an SPX peer disconnected before each side
    /// had received all that the other sent.
    #[error("connection reset by the peer")]
    Reset,
    /// The peer stopped answering.
    #[error("connection timed out")]
    TimedOut,
    /// The datagram is larger than the network layer can carry, or the SPX message is too long.
    #[error("the datagram is too long")]
    TooLong,
    /// A table or buffer is at its limit.
    #[error("a limit of the stack was reached")]
    Exhausted,
    /// A queue or buffer is full, or there is nothing to read yet. Try again later.
    #[error("the call would block")]
    WouldBlock,
    /// The socket, or this direction of it, was closed by its owner. Sending on an SPX connection
    /// also gives this error after the peer has disconnected without loss of data.
    #[error("the socket is closed")]
    Closed,
}
