//! Copies between stdio and a UDP socket.

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Context;
use ipxsock::{Endpoint, UdpSocket};
use nix::poll::PollFlags;

use super::stdio::{read_input, wait_for, write_output};

/// Sends stdin to `peer`, or to the latest sender once a datagram has arrived. After the end of
/// stdin, it returns when nothing has arrived for `idle_timeout`, if one is given.
pub(super) fn relay(
    socket: &UdpSocket,
    mut peer: Option<Endpoint>,
    idle_timeout: Option<Duration>,
) -> anyhow::Result<()> {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    let mut is_sending = true;
    loop {
        let timeout = idle_timeout.filter(|_| !is_sending);
        let ready = wait_for(
            is_sending && peer.is_some(),
            socket.as_fd(),
            PollFlags::POLLIN,
            timeout,
        )?;
        if ready.socket {
            let (len, sender) = socket
                .recv_from(&mut buffer)
                .context("cannot exchange datagrams")?;
            write_output(&buffer[..len])?;
            peer = Some(sender);
        }
        match peer.filter(|_| ready.stdin) {
            Some(peer) => match read_input(&mut buffer[..UdpSocket::MAX_DATA])? {
                0 => is_sending = false,
                len => socket.send_to(&buffer[..len], peer)?,
            },
            None if !ready.socket => return Ok(()),
            None => {}
        }
    }
}
