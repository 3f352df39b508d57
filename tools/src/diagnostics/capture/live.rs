//! Reads packets from the daemon, as it captures them.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;

use anyhow::ensure;
use ipxcontrol::network::{Captured, NetworkRequest};
use ipxcontrol::{Failure, FdKind, Request};

use super::packet::Packet;
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::interrupt::{Interrupt, WaitResult};

pub struct LiveCapture {
    socket: File,
    buffer: Vec<u8>,
    /// The number of packets that have been read.
    count: u64,
    /// Ctrl-C has arrived, and only the packets that were already queued remain to be read.
    is_stopping: bool,
}

impl LiveCapture {
    /// Asks the daemon for its links' traffic or, with `drops`, for the packets that it drops.
    pub fn start(drops: bool) -> anyhow::Result<Self> {
        let request = match drops {
            true => NetworkRequest::CaptureDrops,
            false => NetworkRequest::Capture,
        };
        let (_, mut attachments) = DaemonConnection::open()?.request(&Request::Network(request))?;
        let socket = (attachments.take(FdKind::ProgramEnd)).ok_or_else(Failure::unexpected)?;
        Ok(Self {
            socket: OwnedFd::from(socket).into(),
            buffer: vec![0; Captured::MAX_LEN],
            count: 0,
            is_stopping: false,
        })
    }

    /// Waits for the next packet. After Ctrl-C, returns the packets that were already queued, and
    /// then `None`.
    pub fn next_packet(&mut self, interrupt: &Interrupt) -> anyhow::Result<Option<Packet>> {
        if !self.is_stopping && interrupt.wait(&self.socket, None)? == WaitResult::Interrupted {
            // After the shutdown, reads return the frames that are already queued, and then
            // end-of-file.
            socket2::SockRef::from(&self.socket).shutdown(std::net::Shutdown::Read)?;
            self.is_stopping = true;
        }
        let len = self.socket.read(&mut self.buffer)?;
        if len == 0 {
            let count = self.count;
            ensure!(
                self.is_stopping,
                "the daemon has stopped, after {count} packets"
            );
            return Ok(None);
        }
        self.count += 1;
        let captured: Captured = ipxcontrol::decode(&self.buffer[..len])?;
        Ok(Some(Packet {
            time: captured.time,
            number: None,
            link: Some(captured.link),
            is_outgoing: Some(captured.is_outgoing),
            missed: captured.missed,
            len: captured.frame.len(),
            frame: captured.frame,
            drop: captured.drop,
        }))
    }
}
