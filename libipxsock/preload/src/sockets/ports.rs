//! TCP ports that are free both in the kernel and on the node.
//!
//! The kernel knows nothing of the node's connections, nor of its programs in other namespaces.

use std::net::SocketAddr;

use ipxcontrol::{Reply, Request};

use crate::edge::{Result, Stop};
use crate::kernel::{KernelSocket, bind_to, int_option, once_port_is_free};
use crate::session;

const TRIES: usize = 64;

/// Binds a TCP socket to an address that the node may come to serve.
pub(super) fn bind_tcp(socket: &KernelSocket) -> Result<()> {
    let is_on = |level, name| int_option(socket.fd, level, name) == Ok(1);
    let bind = |port| {
        let mut address: SocketAddr = socket.address;
        address.set_port(port);
        bind_to(socket.fd, address)
    };
    // With no daemon, the kernel's word is all there is.
    let free = |port| match session::ask(&Request::FreePort { port }) {
        Ok(Reply::Port(port)) => Ok(port),
        Err(in_use @ Stop::Fail(libc::EADDRINUSE)) => Err(in_use),
        _ => Ok(port),
    };
    match socket.address.port() {
        0 if is_on(libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT) => bind(0),
        0 => {
            let mut attempts = (0..TRIES).map(|_| bind(free(0)?));
            attempts
                .find(|bound| *bound != Err(Stop::Fail(libc::EADDRINUSE)))
                .unwrap_or_else(|| bind(0))
        }
        port if is_on(libc::SOL_SOCKET, libc::SO_REUSEADDR) || socket.shares_port() => {
            once_port_is_free(port, || bind(port))
        }
        // RPC clients try one reserved port after another here, and do not expect `connect` to refuse it.
        port => free(port).and_then(|port| once_port_is_free(port, || bind(port))),
    }
    .map(drop)
}
