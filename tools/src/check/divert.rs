//! How `ipx check` reaches a real peer: implements [`Wire`] with a divert socket of the daemon, and
//! the system's clock.
//!
//! A divert socket exchanges whole IPX packets with one peer, bypassing the daemon's own TCP and
//! UDP.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant, SystemTime};

use ipxcontrol::network::{Diversion, NetworkReply, NetworkRequest};
use ipxcontrol::{Failure, FdKind, Reply, Request};
use ipxstack::address::IpxAddress;
use ipxstack::link::{Packet, Payload};
use ipxtap::CaptureWriter;
use socket2::Socket;

use super::script::Wire;
use crate::diagnostics::daemon::DaemonConnection;
use crate::diagnostics::interrupt::{Interrupt, WaitResult};

/// Larger than any packet, even with its frame's padding.
const BUFFER_LEN: usize = 128 << 10;

pub struct DivertSocket {
    socket: Socket,
    interrupt: Interrupt,
    capture: Option<CaptureWriter>,
    started: Instant,
    buffer: Vec<u8>,
}

impl DivertSocket {
    /// Opens a socket for `peer`, and returns it with the address, ports and MTUs that the checks
    /// must use. `create_capture` is called only once the daemon has agreed, so that a refusal does
    /// not truncate an existing capture file.
    pub fn open(
        peer: IpxAddress,
        create_capture: impl FnOnce() -> anyhow::Result<Option<CaptureWriter>>,
    ) -> anyhow::Result<(Self, Diversion)> {
        let request = Request::Network(NetworkRequest::Divert { peer });
        let (reply, mut attachments) = DaemonConnection::open()?.request(&request)?;
        let (Reply::Network(NetworkReply::Diverting(diversion)), Some(socket)) =
            (reply, attachments.take(FdKind::ProgramEnd))
        else {
            return Err(Failure::unexpected().into());
        };
        let socket = Self {
            socket: OwnedFd::from(socket).into(),
            capture: create_capture()?,
            // Catch Ctrl-C, so that the current check can reset its TCP connection to the peer
            // before the program exits.
            interrupt: Interrupt::catch()?,
            started: Instant::now(),
            buffer: vec![0; BUFFER_LEN],
        };
        Ok((socket, diversion))
    }

    /// Writes `packet` to the capture file, if `--write` named one.
    fn record(&mut self, packet: &[u8]) -> io::Result<()> {
        let Some(capture) = &mut self.capture else {
            return Ok(());
        };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let frame = Packet::unaddressed(Payload::Ipx, packet).as_ethernet();
        (capture.write(time, &frame).and_then(|()| capture.flush()))
            .map_err(|error| io::Error::other(format!("cannot write the capture: {error}")))
    }
}

impl Wire for DivertSocket {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn send(&mut self, packet: &[u8]) -> io::Result<()> {
        self.socket.send(packet).map_err(|_| daemon_stopped())?;
        self.record(packet)
    }

    fn receive(&mut self, deadline: Duration) -> io::Result<Option<Vec<u8>>> {
        let timeout = deadline.saturating_sub(self.now());
        match self.interrupt.wait(&self.socket, Some(timeout))? {
            WaitResult::Interrupted => {
                Err(io::Error::other("interrupted before all checks had run"))
            }
            WaitResult::TimedOut => Ok(None),
            WaitResult::Readable => {
                let len = self
                    .socket
                    .read(&mut self.buffer)
                    .ok()
                    .filter(|&len| len > 0);
                let packet = self.buffer[..len.ok_or_else(daemon_stopped)?].to_vec();
                self.record(&packet)?;
                Ok(Some(packet))
            }
        }
    }
}

fn daemon_stopped() -> io::Error {
    io::Error::other("the daemon has stopped")
}
