//! The mutable state of a socket, stored on its pair so that every process that has the socket sees
//! it.
//!
//! The metadata in a pair's address cannot be changed. These flags are kept in
//! `SO_MAX_PACING_RATE`, which can be changed and has no effect on a Unix socket. Each constant
//! below is a mask: one bit for a flag, or several bits for a field that holds a value.
//!
//! The [crate root](crate) defines *node*, *pair*, *holder*, *metadata* and *SPX*.

use std::os::fd::BorrowedFd;

use libc::{SO_MAX_PACING_RATE, SOL_SOCKET};

use crate::sys::kernel::{option, set_option};

/// A datagram socket is connected to a remote address that is reached through the node.
pub const CONNECTED: u64 = 1 << 0;
/// The program has shut the socket down for reading. Without this flag, the resulting end-of-file
/// would look as if the daemon had exited.
pub const READ_SHUT: u64 = 1 << 1;
/// The program has shut an `AF_IPX` datagram socket down for writing.
pub const WRITE_SHUT: u64 = 1 << 2;
/// A call has returned the error that ended the connection. As in the kernel, it is reported only
/// once, except that every read reports the loss of the daemon.
pub const ERROR_REPORTED: u64 = 1 << 3;
/// The program has set `SO_BROADCAST`.
pub const BROADCAST: u64 = 1 << 4;
/// The program has set `IPX_FRAGMENT` on a raw IPX socket, so long datagrams may be fragmented.
pub const MAY_FRAGMENT: u64 = 1 << 5;
/// A `connect` call has returned the result of the attempt, or is blocked now and will return it. A
/// further call therefore fails with `EISCONN`.
pub const CONNECT_REPORTED: u64 = 1 << 6;
/// This pair is a UDP socket's [companion](crate::sockets::companion), and is already bound to that
/// socket's port on the node. So datagrams can be sent without first asking the daemon to bind it.
/// An `AF_IPX` datagram socket has this flag once it is bound.
pub const ON_NODE: u64 = 1 << 7;
/// The value of `IPX_TYPE`, which is the packet type for the IPX header. On an SPX socket, the
/// value of `SPX_DATASTREAM`, which is a byte that labels the program's messages.
pub const PACKET_TYPE: u64 = 0xff << 8;
/// A bit for each kind of ancillary message (`cmsg`) that a UDP socket has asked for.
pub const ANCILLARY: u64 = 0xffff << 16;
/// This TCP pair's connection has ended or failed, and one holder is replacing the pair by a kernel
/// socket. Other holders that see this flag go back to the [original](super::original) kernel
/// socket, if they have it. TCP has no ancillary messages, so this shares a bit with [`ANCILLARY`].
pub const MAY_RECONNECT: u64 = 1 << 16;
/// `IP_TOS`, `IP_TTL` (0 for the default) and `IP_MTU_DISCOVER`'s Don't Fragment, on an `AF_UNSPEC`
/// datagram socket (one that serves both IPX and the stack's own IPv4). They share bits with
/// [`ANCILLARY`] and [`CONNECT_REPORTED`], which such a socket does not use.
pub const TYPE_OF_SERVICE: u64 = 0xff << 16;
pub const TIME_TO_LIVE: u64 = 0xff << 24;
pub const DONT_FRAGMENT: u64 = 1 << 6;
/// The `SO_SNDBUF` to apply when the handshake completes, or 0 for the default. Until then the
/// pair's send buffer is kept small and full, so that the socket is not writable.
pub const SEND_BUFFER: u64 = 0xffff_ffff << 32;

/// Reads the flags. They are stored inverted, because the option's initial value is all ones.
pub fn load(fd: BorrowedFd) -> u64 {
    !option(fd, SOL_SOCKET, SO_MAX_PACING_RATE, u64::MAX).unwrap_or(u64::MAX)
}

/// Extracts the value in the bits of `mask`.
pub fn field(flags: u64, mask: u64) -> u64 {
    (flags & mask) >> mask.trailing_zeros()
}

/// Returns `flags` with `value` in the bits of `mask`.
pub fn with_field(flags: u64, mask: u64, value: u64) -> u64 {
    flags & !mask | (value << mask.trailing_zeros()) & mask
}

/// Overwrites all the flags.
pub fn store(fd: BorrowedFd, flags: u64) {
    let _ = set_option(fd, SOL_SOCKET, SO_MAX_PACING_RATE, !flags);
}

/// Stores `value` in the bits of `mask`. The load and the store are separate system calls, so this
/// is not atomic between holders of the socket: if two holders update different flags at the same
/// time, one update can be lost.
pub fn set_field(fd: BorrowedFd, mask: u64, value: u64) {
    let old = load(fd);
    if with_field(old, mask, value) != old {
        store(fd, with_field(old, mask, value));
    }
}

pub fn set(fd: BorrowedFd, flag: u64, on: bool) {
    set_field(fd, flag, if on { u64::MAX } else { 0 });
}
