//! TCP ports that are free both in the kernel and on the node.
//!
//! The kernel knows nothing of the node's connections, nor of its programs in other namespaces.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use ipxcontrol::{Reply, Request};

use crate::base::edge::{Result, Stop};
use crate::base::kernel;
use crate::process::session;

/// How many ports to try for one that both have free.
pub const TRIES: usize = 64;

const IN_USE: Stop = Stop::Fail(libc::EADDRINUSE);

/// Binds a TCP socket to an address that the node may come to serve.
pub fn bind_tcp(fd: BorrowedFd, address: SocketAddr) -> Result<()> {
    let bind =
        |port| -> Result<()> { Ok(rustix::net::bind(fd, &SocketAddr::new(address.ip(), port))?) };
    // With no daemon, the kernel's word is all there is.
    let free = |port| match session::ask_briefly(&Request::FreePort { port }) {
        Ok(Reply::Port(port)) => Ok(port),
        Err(IN_USE) => Err(IN_USE),
        _ => Ok(port),
    };
    let may_reuse = || {
        kernel::is_on(fd, libc::SOL_SOCKET, libc::SO_REUSEADDR)
            || kernel::shares_port(fd, libc::IPPROTO_TCP)
    };
    match address.port() {
        0 if kernel::is_on(fd, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT) => bind(0),
        0 => (0..TRIES)
            .map(|_| bind(free(0)?))
            .find(|bound| *bound != Err(IN_USE))
            .unwrap_or_else(|| bind(0)),
        // By the time it answers, the daemon has let go of the port of a connection that was closed.
        port if may_reuse() => bind(port).or_else(|stop| match stop {
            IN_USE => free(port).and_then(|_| bind(port)),
            stop => Err(stop),
        }),
        // RPC clients try one reserved port after another here, and do not expect `connect` to refuse it.
        port => free(port).and_then(bind),
    }
}
