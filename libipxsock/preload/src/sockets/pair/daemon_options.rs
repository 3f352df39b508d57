//! The socket options that the daemon stores, and how to read them from a kernel socket that is
//! about to be replaced.
//!
//! The [crate root](crate) defines *node*, *pair*, *holder* and *private*.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::Relaxed;

use ipxcontrol::{SocketOption, SocketOptions};
use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use rustix::net::sockopt::{Timeout, socket_timeout};

use crate::process::daemon;
use crate::process::table::{Slot, Socket};
use crate::sys::kernel::{int_option, option, set_option};
use crate::sys::result::{CallError, Result};

/// The value of `TCP_MAXSEG` on an unconnected socket on which the program has not set it.
const UNSET_MAXSEG: c_int = 536;

/// What Linux reports by default for a socket on which the program has not set `TCP_SYNCNT`.
const UNSET_SYNCNT: SocketOption = SocketOption {
    level: IPPROTO_TCP,
    name: libc::TCP_SYNCNT,
    value: 6,
};

/// Reports which of `SO_SNDBUF` and `SO_RCVBUF` a program has set. Linux has had this option since
/// 5.14.
const SO_BUF_LOCK: c_int = 72;

/// The options that a connection on the node accepts, besides the [`pair_options`], which
/// are set on its pair. Any other option is refused, so that a program cannot believe that it has
/// enabled a feature such as kernel TLS.
const SUPPORTED: [(c_int, c_int); 40] = [
    // These take effect in the daemon's TCP.
    (SOL_SOCKET, libc::SO_SNDBUF),
    (SOL_SOCKET, libc::SO_RCVBUF),
    (SOL_SOCKET, libc::SO_KEEPALIVE),
    (SOL_SOCKET, libc::SO_LINGER),
    (IPPROTO_TCP, libc::TCP_NODELAY),
    (IPPROTO_TCP, libc::TCP_KEEPIDLE),
    (IPPROTO_TCP, libc::TCP_KEEPINTVL),
    (IPPROTO_TCP, libc::TCP_KEEPCNT),
    (IPPROTO_TCP, libc::TCP_USER_TIMEOUT),
    (IPPROTO_TCP, libc::TCP_MAXSEG),
    (IPPROTO_TCP, libc::TCP_CONGESTION),
    (IPPROTO_TCP, libc::TCP_CORK),
    (IPPROTO_TCP, libc::TCP_QUICKACK),
    (IPPROTO_TCP, libc::TCP_WINDOW_CLAMP),
    (IPPROTO_TCP, libc::TCP_SYNCNT),
    (IPPROTO_TCP, libc::TCP_LINGER2),
    (IPPROTO_TCP, libc::TCP_DEFER_ACCEPT),
    (IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT),
    (IPPROTO_TCP, libc::TCP_THIN_LINEAR_TIMEOUTS),
    (SOL_SOCKET, libc::SO_MAX_PACING_RATE),
    // These take effect in the stack's own IPv4.
    (IPPROTO_IP, libc::IP_TOS),
    (IPPROTO_IP, libc::IP_TTL),
    (IPPROTO_IP, libc::IP_MTU_DISCOVER),
    // These have no effect in the daemon's TCP, but are accepted and can be read back.
    (SOL_SOCKET, libc::SO_REUSEADDR),
    (SOL_SOCKET, libc::SO_REUSEPORT),
    (SOL_SOCKET, libc::SO_BROADCAST),
    (SOL_SOCKET, libc::SO_PRIORITY),
    (SOL_SOCKET, libc::SO_MARK),
    (SOL_SOCKET, libc::SO_DEBUG),
    (SOL_SOCKET, libc::SO_DONTROUTE),
    (SOL_SOCKET, libc::SO_BUSY_POLL),
    (IPPROTO_IP, libc::IP_PKTINFO),
    (IPPROTO_IP, libc::IP_RECVERR),
    (IPPROTO_IP, libc::IP_FREEBIND),
    (IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT),
    (IPPROTO_IPV6, libc::IPV6_TCLASS),
    (IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS),
    (IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER),
    (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
    (IPPROTO_IPV6, libc::IPV6_RECVERR),
];

/// The bits for `SO_SNDBUF` and `SO_RCVBUF` in a mask of options, where bit N stands for entry N of
/// [`SUPPORTED`]. These two come first there, so they have the same bits as in `SO_BUF_LOCK`.
const BUFFERS: u64 = 0b11;

fn position(level: c_int, name: c_int) -> Option<usize> {
    SUPPORTED
        .iter()
        .position(|&supported| supported == (level, name))
}

pub fn is_supported(level: c_int, name: c_int) -> bool {
    position(level, name).is_some()
}

pub fn is_buffer(level: c_int, name: c_int) -> bool {
    level == SOL_SOCKET && [libc::SO_SNDBUF, libc::SO_RCVBUF].contains(&name)
}

/// Whether an option lets other sockets bind the same port.
pub fn is_sharing(level: c_int, name: c_int) -> bool {
    level == SOL_SOCKET && [libc::SO_REUSEADDR, libc::SO_REUSEPORT].contains(&name)
}

/// Whether an option sets a field of the IPv4 headers that the node sends. A node without an
/// `ipv4=` subnet sends none, so this then returns false.
pub fn is_header_field(level: c_int, name: c_int) -> bool {
    level == IPPROTO_IP
        && [libc::IP_TOS, libc::IP_TTL, libc::IP_MTU_DISCOVER].contains(&name)
        && daemon::has_ipv4_subnet()
}

/// Maps `SO_SNDBUFFORCE` and `SO_RCVBUFFORCE` to their unprivileged equivalents.
pub fn unprivileged_name(level: c_int, name: c_int) -> c_int {
    match (level, name) {
        (SOL_SOCKET, libc::SO_SNDBUFFORCE) => libc::SO_SNDBUF,
        (SOL_SOCKET, libc::SO_RCVBUFFORCE) => libc::SO_RCVBUF,
        _ => name,
    }
}

/// Records that the program has set an option on a kernel socket.
pub fn record_option(slot: &Slot, level: c_int, name: c_int) {
    if let Some(bit) = position(level, name) {
        slot.options_set.fetch_or(1 << bit, Relaxed);
    }
}

/// Whether the program may have set an option on a kernel socket.
pub fn may_be_set(slot: &Slot, level: c_int, name: c_int) -> bool {
    let seen = slot.options_set.load(Relaxed);
    !slot.is_private() || position(level, name).is_none_or(|bit| seen >> bit & 1 != 0)
}

/// Reads one option of a kernel socket, in the form that the daemon stores, which is a single
/// integer. `SO_LINGER` is -1 when it is off, `TCP_MAXSEG` is 0 when it is unset, and
/// `TCP_CONGESTION` is an index in `SocketOption::ALGORITHMS`.
pub fn read(fd: BorrowedFd, level: c_int, name: c_int) -> Result<SocketOption> {
    let value = match (level, name) {
        (SOL_SOCKET, libc::SO_LINGER) => match option(fd, level, name, [0, 0])? {
            [0, _] => -1,
            [_, seconds] => seconds,
        },
        (IPPROTO_TCP, libc::TCP_MAXSEG) => Some(int_option(fd, level, name)?)
            .filter(|&mss| mss != UNSET_MAXSEG)
            .unwrap_or(0),
        (IPPROTO_TCP, libc::TCP_CONGESTION) => {
            return algorithm(&option(fd, level, name, [0u8; 16])?);
        }
        // The kernel reports twice the size that was set.
        _ if is_buffer(level, name) => int_option(fd, level, name)? / 2,
        _ => int_option(fd, level, name)?,
    };
    Ok(SocketOption { level, name, value })
}

/// Reads the options that the program may have set on a kernel socket.
pub fn of(socket: Socket) -> SocketOptions {
    let seen = socket.slot.options_set.load(Relaxed);
    // If the socket is not private, another holder may have set any option, so read them all. The
    // exception is a buffer size that nobody has set: the kernel's default would be stored as if
    // the program had chosen it.
    let set = match socket.slot.is_private() {
        true => seen,
        false => {
            !BUFFERS
                | int_option(socket.fd, SOL_SOCKET, SO_BUF_LOCK).map_or(seen, |locks| locks as u64)
        }
    };
    (SUPPORTED.iter().enumerate())
        .filter(|(bit, _)| set >> bit & 1 != 0)
        .filter_map(|(bit, &(level, name))| {
            let option = read(socket.fd, level, name).ok()?;
            // Omit a `TCP_SYNCNT` that only shows the kernel's default, because the daemon's TCP by
            // default keeps trying for longer.
            (option != UNSET_SYNCNT || seen >> bit & 1 != 0).then_some(option)
        })
        .collect()
}

/// Reads from `fd` those options that the kernel, and not the daemon, implements for a pair. The
/// timeouts are in milliseconds. The daemon needs these options only for a listener, whose
/// connections inherit them.
pub fn pair_options(fd: BorrowedFd) -> impl Iterator<Item = SocketOption> {
    let millis = |direction| {
        let time = socket_timeout(fd, direction)?.unwrap_or_default();
        Ok(time.as_millis().try_into().unwrap_or(c_int::MAX))
    };
    let mark = int_option(fd, SOL_SOCKET, libc::SO_RCVLOWAT);
    [
        (libc::SO_RCVTIMEO, millis(Timeout::Recv)),
        (libc::SO_SNDTIMEO, millis(Timeout::Send)),
        (libc::SO_RCVLOWAT, mark),
        (
            libc::SO_OOBINLINE,
            int_option(fd, SOL_SOCKET, libc::SO_OOBINLINE),
        ),
    ]
    .into_iter()
    .filter_map(|(name, value)| {
        Some(SocketOption {
            level: SOL_SOCKET,
            name,
            value: value.ok()?,
        })
    })
}

/// Like [`of`], with any [`pair_options`] that the program has set.
pub fn of_listener(socket: Socket) -> SocketOptions {
    // The default is 1 for `SO_RCVLOWAT`, and 0 for the others.
    let is_set = |option: &SocketOption| option.value > (option.name == libc::SO_RCVLOWAT).into();
    let mut options = of(socket);
    options.extend(pair_options(socket.fd).filter(is_set));
    options
}

/// Sets `options` on a kernel socket. This is the reverse of [`read`]. An option that the kernel
/// refuses keeps its default.
pub fn apply(fd: BorrowedFd, options: &SocketOptions) {
    for &option @ SocketOption { level, name, value } in options {
        // Skip an option that already has this value, because once an option is set it no longer
        // follows changes to the kernel's default. A buffer size is never skipped, because setting
        // it also stops the kernel from tuning it.
        if !is_buffer(level, name) && read(fd, level, name) == Ok(option) {
            continue;
        }
        let _ = match (level, name) {
            (SOL_SOCKET, libc::SO_LINGER) => set_option(fd, level, name, linger(value)),
            (IPPROTO_TCP, libc::TCP_CONGESTION) => {
                set_option(fd, level, name, algorithm_name(value))
            }
            _ => set_option(fd, level, name, value),
        };
    }
}

/// The `struct linger` for a stored `SO_LINGER`.
pub fn linger(seconds: c_int) -> [c_int; 2] {
    [(seconds >= 0).into(), seconds.max(0)]
}

/// The NUL-padded name for a stored `TCP_CONGESTION`.
pub fn algorithm_name(index: c_int) -> [u8; 16] {
    let name = SocketOption::ALGORITHMS.get(index as usize).unwrap_or(&"");
    std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0))
}

/// Converts the name of a congestion control algorithm, which may be padded with NULs, to an
/// option.
pub fn algorithm(name: &[u8]) -> Result<SocketOption> {
    let name = name.split(|&byte| byte == 0).next();
    let index = SocketOption::ALGORITHMS
        .iter()
        .position(|known| Some(known.as_bytes()) == name);
    Ok(SocketOption {
        level: IPPROTO_TCP,
        name: libc::TCP_CONGESTION,
        value: index.ok_or(CallError::Errno(libc::ENOENT))? as c_int,
    })
}
