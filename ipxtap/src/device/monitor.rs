//! A netlink socket that becomes readable when any network interface appears, disappears or
//! changes. A change of IP address does not count.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;

use mio::{Registry, Token};
use nix::sys::socket::{NetlinkAddr, bind};
use socket2::{Domain, Socket, Type};

use crate::context::registry::RegistryExt;

pub(crate) struct Monitor(Socket);

impl Monitor {
    pub fn open(registry: &Registry, token: Token) -> io::Result<Self> {
        let (domain, protocol) = (Domain::from(libc::AF_NETLINK), libc::NETLINK_ROUTE.into());
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        bind(
            socket.as_raw_fd(),
            &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32),
        )?;
        registry.register_readable(&socket, token)?;
        Ok(Self(socket))
    }

    /// Discards the pending messages. Netlink may drop messages, so those that arrive may not show
    /// an interface's latest state: query the interface afterwards instead.
    pub fn drain(&mut self) {
        // 4096 exceeds the number of messages that the socket's buffer holds. A read of one byte
        // discards a whole message.
        for _ in 0..4096 {
            if self
                .0
                .read(&mut [0])
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            {
                return;
            }
        }
    }
}
