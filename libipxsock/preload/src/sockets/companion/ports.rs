//! Finds TCP ports that are free both in the kernel and on the node.
//!
//! The kernel does not know about the node's connections, nor about programs that use the node from
//! other network namespaces.
//!
//! The [crate root](crate) defines *node*.

use std::os::fd::BorrowedFd;

use ipxcontrol::Request;
use rustix::net::Shutdown;

use crate::process::daemon;
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result};

/// How many ephemeral ports to try before giving up.
pub const TRIES: usize = 64;

const IN_USE: CallError = CallError::Errno(libc::EADDRINUSE);

/// Asks the daemon whether a port is free. A listener's port counts as taken only with
/// `including_listeners`. If the daemon does not answer, the port counts as free.
fn is_free_on_the_node(port: u16, including_listeners: bool) -> bool {
    let request = Request::FreePort {
        port,
        including_listeners,
    };
    daemon::request_optional(&request) != Err(IN_USE)
}

/// Binds a TCP socket to a wildcard address or to the node's own address. If the program then
/// listens, the socket also gets clients through the node. `kernel_bind` makes the program's
/// original call.
pub fn bind_tcp(fd: BorrowedFd, port: u16, kernel_bind: impl Fn() -> Result<()>) -> Result<()> {
    let may_reuse = || {
        kernel::is_on(fd, libc::SOL_SOCKET, libc::SO_REUSEADDR)
            || kernel::shares_port(fd, libc::IPPROTO_TCP)
    };
    match port {
        0 => take_any_port(fd, kernel_bind),
        // With address reuse, the kernel's `bind` is tried first. When a bound socket connects
        // through the node, the daemon holds the program's kernel socket to keep the port taken. So
        // `bind` can fail if such a connection has just been closed and the daemon has not yet
        // noticed. The daemon closes that kernel socket before it answers whether the port is free,
        // so try again after that answer.
        _ if may_reuse() => kernel_bind().or_else(|error| match error {
            IN_USE if is_free_on_the_node(port, false) => kernel_bind(),
            error => Err(error),
        }),
        // If a connection on the node uses the port, `bind` must fail now. RPC clients try local
        // ports until `bind` succeeds, and do not expect `EADDRINUSE` from the later `connect`. The
        // `false` ignores the node's listeners: a conflict with one of them is found at `listen`.
        _ if is_free_on_the_node(port, false) => kernel_bind(),
        _ => Err(IN_USE),
    }
}

/// Repeats `call`, in which the kernel chooses a port, until that port is free on the node too.
pub fn take_any_port(fd: BorrowedFd, call: impl Fn() -> Result<()>) -> Result<()> {
    for _ in 0..TRIES {
        call()?;
        // With `IP_BIND_ADDRESS_NO_PORT`, the socket has no port yet, so there is none to check.
        // The `true` counts the ports of the node's listeners as taken too.
        let port = KernelSocket::of(fd)?.address.port();
        if port == 0 || is_free_on_the_node(port, true) {
            return Ok(());
        }
        // Release the port. There is no call that undoes `bind`, but shutting down a listener frees
        // a port that the kernel chose, so listen first.
        rustix::net::listen(fd, 0)?;
        rustix::net::shutdown(fd, Shutdown::Read)?;
    }
    Err(IN_USE)
}
