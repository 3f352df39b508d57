//! What changes about one of our sockets, kept where every holder of it can see.
//!
//! A label cannot be rewritten. `SO_MAX_PACING_RATE` can, and means nothing on a Unix socket.

use std::ffi::c_int;

use crate::kernel::{int_option, set_option};

pub const CONNECTED: c_int = 1 << 0;
/// Its peer is an ordinary IP host, which takes slightly longer datagrams.
pub const KERNEL_PEER: c_int = 1 << 1;
pub const IP_PKTINFO: c_int = 1 << 2;
pub const IPV6_PKTINFO: c_int = 1 << 3;
/// The program shut it down, which otherwise looks like the daemon's death.
pub const SHUT_DOWN: c_int = 1 << 4;
pub const BROADCAST: c_int = 1 << 5;
/// A plain IPX socket's `IPX_FRAGMENT`.
pub const MAY_FRAGMENT: c_int = 1 << 6;
/// The program has shut a connection down for reading.
pub const READ_SHUT: c_int = 1 << 7;
/// `IPX_TYPE`, or on an SPX socket `SPX_DATASTREAM`.
pub const PACKET_TYPE: c_int = 0xff << 8;

pub fn packet_type(flags: c_int) -> u8 {
    ((flags & PACKET_TYPE) >> PACKET_TYPE.trailing_zeros()) as u8
}

/// They are stored inverted, since the option starts as all ones.
pub fn of(fd: c_int) -> c_int {
    int_option(fd, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE).map_or(0, |stored| !stored)
}

pub fn set(fd: c_int, flags: c_int, on: bool) {
    let flags = if on { of(fd) | flags } else { of(fd) & !flags };
    let _ = set_option(fd, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, !flags);
}

/// Copies from the kernel's socket the options that the library acts on.
pub fn copy_from_kernel(kernel: c_int, fd: c_int) {
    set(
        fd,
        BROADCAST,
        int_option(kernel, libc::SOL_SOCKET, libc::SO_BROADCAST) == Ok(1),
    );
    set(
        fd,
        IP_PKTINFO,
        int_option(kernel, libc::IPPROTO_IP, libc::IP_PKTINFO) == Ok(1),
    );
    set(
        fd,
        IPV6_PKTINFO,
        int_option(kernel, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO) == Ok(1),
    );
}
