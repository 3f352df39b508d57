//! The checks of `ipx check`, in the order in which they run.
//!
//! To add a check, copy a similar one in the file for its subject: [`udp`] has the simplest. Then
//! give the simulated peer in `check/tests/` a fault (a deliberate bug that can be switched on)
//! with the check's name. A test requires that each check fails when its fault is on.
//!
//! A check must accept every behaviour that the RFCs allow. It may assume an echo service, but not
//! that the peer supports a second connection, a window above 536 bytes, or any TCP option.

mod basic;
mod ipxf;
mod novell;
mod sent;
mod tcp_close;
mod tcp_extensions;
mod tcp_input;
mod tcp_open;
mod tcp_options;
mod tcp_timers;
mod tcp_window;
mod udp;

pub use self::basic::{ANSWERS, LIVENESS_CHECKS};
use super::script::Check;

/// Every check. Those in [`sent`] are last, because they judge the packets of all the others.
pub fn all() -> impl Iterator<Item = &'static Check> + Clone {
    [
        basic::CHECKS,
        udp::CHECKS,
        ipxf::CHECKS,
        tcp_open::CHECKS,
        tcp_input::CHECKS,
        tcp_options::CHECKS,
        tcp_window::CHECKS,
        tcp_close::CHECKS,
        tcp_timers::CHECKS,
        tcp_extensions::CHECKS,
        novell::CHECKS,
        sent::CHECKS,
    ]
    .into_iter()
    .flatten()
}
