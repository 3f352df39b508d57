//! The options of TCP sockets that the daemon keeps, and their values as it wants them.

use std::ffi::c_int;

use ipxcontrol::Setting;
use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};

use crate::edge::{Result, Stop};
use crate::kernel::{int_option, option};

/// What `TCP_MAXSEG` reads as on a socket that has neither been given one nor connected.
const UNSET_MAXSEG: c_int = 536;

/// These take effect in our TCP, so they go with a socket that is swapped.
const EFFECTIVE: [(c_int, c_int); 8] = [
    (SOL_SOCKET, libc::SO_KEEPALIVE),
    (SOL_SOCKET, libc::SO_LINGER),
    (IPPROTO_TCP, libc::TCP_NODELAY),
    (IPPROTO_TCP, libc::TCP_KEEPIDLE),
    (IPPROTO_TCP, libc::TCP_KEEPINTVL),
    (IPPROTO_TCP, libc::TCP_KEEPCNT),
    (IPPROTO_TCP, libc::TCP_USER_TIMEOUT),
    (IPPROTO_TCP, libc::TCP_MAXSEG),
];

/// These only tune, so they are accepted and read back. Any other is refused: a program must not
/// believe that it has, say, the kernel's TLS.
const INERT: [(c_int, c_int); 20] = [
    (SOL_SOCKET, libc::SO_SNDBUF),
    (SOL_SOCKET, libc::SO_RCVBUF),
    (SOL_SOCKET, libc::SO_REUSEADDR),
    (SOL_SOCKET, libc::SO_REUSEPORT),
    (SOL_SOCKET, libc::SO_BROADCAST),
    (SOL_SOCKET, libc::SO_OOBINLINE),
    (SOL_SOCKET, libc::SO_PRIORITY),
    (SOL_SOCKET, libc::SO_MARK),
    (SOL_SOCKET, libc::SO_MAX_PACING_RATE),
    (IPPROTO_TCP, libc::TCP_CORK),
    (IPPROTO_TCP, libc::TCP_QUICKACK),
    (IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT),
    (IPPROTO_TCP, libc::TCP_WINDOW_CLAMP),
    (IPPROTO_TCP, libc::TCP_SYNCNT),
    (IPPROTO_TCP, libc::TCP_LINGER2),
    (IPPROTO_IP, libc::IP_TOS),
    (IPPROTO_IP, libc::IP_TTL),
    (IPPROTO_IP, libc::IP_MTU_DISCOVER),
    (IPPROTO_IPV6, libc::IPV6_TCLASS),
    (IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS),
];

pub fn is_kept(level: c_int, name: c_int) -> bool {
    EFFECTIVE
        .iter()
        .chain(&INERT)
        .any(|&kept| kept == (level, name))
}

/// One option of a kernel socket.
pub fn read(fd: c_int, level: c_int, name: c_int) -> Result<Setting> {
    let value = match (level, name) {
        (SOL_SOCKET, libc::SO_LINGER) => match option(fd, level, name, [0, 0])? {
            [0, _] => -1,
            [_, seconds] => seconds,
        },
        (IPPROTO_TCP, libc::TCP_MAXSEG) => Some(int_option(fd, level, name)?)
            .filter(|&mss| mss != UNSET_MAXSEG)
            .unwrap_or(0),
        _ => int_option(fd, level, name)?,
    };
    Ok(Setting { level, name, value })
}

/// What the program has set on a kernel socket before it is swapped.
pub fn in_effect(fd: c_int) -> Vec<Setting> {
    let kernels_algorithm =
        option(fd, IPPROTO_TCP, libc::TCP_CONGESTION, [0u8; 16]).and_then(|name| algorithm(&name));
    let settings = EFFECTIVE.iter().map(|&(level, name)| read(fd, level, name));
    settings.chain([kernels_algorithm]).flatten().collect()
}

/// `TCP_CONGESTION`, by a name that may end with NULs.
pub fn algorithm(name: &[u8]) -> Result<Setting> {
    let name = name.split(|&byte| byte == 0).next();
    let index = Setting::ALGORITHMS
        .iter()
        .position(|known| Some(known.as_bytes()) == name);
    Ok(Setting {
        level: IPPROTO_TCP,
        name: libc::TCP_CONGESTION,
        value: index.ok_or(Stop::Fail(libc::ENOENT))? as c_int,
    })
}
