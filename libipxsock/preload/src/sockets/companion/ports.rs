//! TCP ports that are free both in the kernel and on the node.
//!
//! The kernel knows nothing of the node's connections, nor of its programs in other namespaces.

use std::os::fd::BorrowedFd;

use ipxcontrol::Request;
use rustix::net::Shutdown;

use crate::process::daemon;
use crate::sys::kernel::{self, KernelSocket};
use crate::sys::result::{CallError, Result};

/// How many ports to try for one that both have free.
pub const TRIES: usize = 64;

const IN_USE: CallError = CallError::Errno(libc::EADDRINUSE);

/// With no daemon, the kernel's word is all there is.
fn is_free_on_the_node(port: u16, including_listeners: bool) -> bool {
    let request = Request::FreePort {
        port,
        including_listeners,
    };
    daemon::request_optional(&request) != Err(IN_USE)
}

/// Binds a TCP socket to an address that the node may come to serve. `kernel_bind` makes the call.
pub fn bind_tcp(fd: BorrowedFd, port: u16, kernel_bind: impl Fn() -> Result<()>) -> Result<()> {
    let may_reuse = || {
        kernel::is_on(fd, libc::SOL_SOCKET, libc::SO_REUSEADDR)
            || kernel::shares_port(fd, libc::IPPROTO_TCP)
    };
    match port {
        0 => take_any_port(fd, kernel_bind),
        // By the time it answers, the daemon has let go of the port of a connection that was closed.
        _ if may_reuse() => kernel_bind().or_else(|error| match error {
            IN_USE if is_free_on_the_node(port, false) => kernel_bind(),
            error => Err(error),
        }),
        // RPC clients try one reserved port after another here, and do not expect `connect` to refuse it.
        _ if is_free_on_the_node(port, false) => kernel_bind(),
        _ => Err(IN_USE),
    }
}

/// Repeats `call`, in which the kernel chooses a port, until the node has that free as well.
pub fn take_any_port(fd: BorrowedFd, call: impl Fn() -> Result<()>) -> Result<()> {
    for _ in 0..TRIES {
        call()?;
        // With `IP_BIND_ADDRESS_NO_PORT` it has none yet.
        let port = KernelSocket::of(fd)?.address.port();
        if port == 0 || is_free_on_the_node(port, true) {
            return Ok(());
        }
        // A listener that is shut down gives back a port which the kernel chose.
        rustix::net::listen(fd, 0)?;
        rustix::net::shutdown(fd, Shutdown::Read)?;
    }
    Err(IN_USE)
}
