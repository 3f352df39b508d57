//! Socket options, as the daemon keeps them.

use arrayvec::ArrayVec;
use serde::{Deserialize, Serialize};

/// The options that have been set on a socket. The capacity limits how many one socket can have.
pub type SocketOptions = ArrayVec<SocketOption, 48>;

/// A socket option with an integer value. `level` and `name` are the arguments of `setsockopt`.
///
/// The value of `SO_LINGER` is the time in seconds, or -1 for off. The value of `TCP_CONGESTION` is
/// an index into [`SocketOption::ALGORITHMS`]. `SO_RCVTIMEO` and `SO_SNDTIMEO` are in milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SocketOption {
    /// Such as `IPPROTO_TCP`.
    pub level: i32,
    /// Such as `TCP_NODELAY`.
    pub name: i32,
    /// The value.
    pub value: i32,
}

impl SocketOption {
    /// Linux's names for the congestion control algorithms, the default first.
    pub const ALGORITHMS: [&str; 2] = ["cubic", "reno"];

    /// The value of IPv4's Don't Fragment flag under this `mode` of `IP_MTU_DISCOVER`, or `None` if
    /// the mode leaves the choice to the stack.
    pub fn dont_fragment(mode: i32) -> Option<bool> {
        match mode {
            libc::IP_PMTUDISC_WANT => None,
            _ => Some([libc::IP_PMTUDISC_DO, libc::IP_PMTUDISC_PROBE].contains(&mode)),
        }
    }
}
