//! Packet capture: copies the frames of every link to the `--pcap` file and to each `ipx capture`,
//! and the dropped packets to each `ipx capture --drops`.

mod file;

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::time::SystemTime;

use ipxcontrol::network::{Captured, Dropped};
use ipxcontrol::{Failure, encode};
use ipxstack::link::{Direction, Record};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

pub(crate) use self::file::CaptureFile;
pub use self::file::CaptureWriter;

/// The most `ipx capture` clients at a time. Each costs a copy and a system call for every frame.
const MAX_READERS: usize = 8;

/// The bytes that may be queued for one reader. A reader that falls further behind misses frames,
/// so it never blocks the node.
const SEND_BUFFER: usize = 8 << 20;

/// A running `ipx capture`, which gets one message for each frame.
struct Reader {
    socket: Socket,
    /// Whether the reader gets the dropped packets, instead of the links' traffic.
    wants_drops: bool,
    /// The number of frames that this reader has missed since the last one that it was sent.
    missed: u64,
}

/// Every destination of captured frames.
#[derive(Default)]
pub(crate) struct Capture {
    pub file: CaptureFile,
    readers: Vec<Reader>,
}

impl Capture {
    pub fn is_enabled(&self) -> bool {
        self.file.is_open() || !self.readers.is_empty()
    }

    /// Adds a reader, and returns the socket from which it reads the frames.
    pub fn add_reader(&mut self, wants_drops: bool) -> Result<Socket, Failure> {
        // A reader never writes, so if peeking gives anything but `WouldBlock`, the reader has
        // disconnected.
        let is_connected = |reader: &Reader| {
            reader
                .socket
                .peek(&mut [MaybeUninit::uninit()])
                .is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
        };
        self.readers.retain(is_connected);
        if self.readers.len() == MAX_READERS {
            return Err(Failure::new(
                libc::EBUSY,
                format!("{MAX_READERS} captures are running: end one"),
            ));
        }
        let (socket, reader_end) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        socket.set_nonblocking(true)?;
        // `SO_SNDBUFFORCE` may exceed `net.core.wmem_max`, but needs `CAP_NET_ADMIN`.
        if setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER).is_err() {
            socket.set_send_buffer_size(SEND_BUFFER)?;
        }
        self.readers.push(Reader {
            socket,
            wants_drops,
            missed: 0,
        });
        Ok(reader_end)
    }

    /// Copies a frame to the file and to each reader that wants it, and removes the readers that
    /// have disconnected.
    pub fn record(&mut self, link: &str, record: Record, frame: &[u8]) {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        // A record with `is_traffic` false only reports a drop, so leave it out of the file.
        if record.is_traffic {
            self.file.record(time, frame);
        }
        self.readers.retain_mut(|reader| {
            let is_wanted = match reader.wants_drops {
                true => record.drop.is_some(),
                false => record.is_traffic,
            };
            if !is_wanted {
                return true;
            }
            let captured = Captured {
                time,
                link: link.into(),
                is_outgoing: record.direction == Direction::Out,
                missed: reader.missed,
                frame: frame.to_vec(),
                drop: record.drop.map(|reason| Dropped {
                    reason: reason.name().into(),
                    detail: reason.to_string(),
                    endpoints: record.endpoints,
                }),
            };
            let sent = reader
                .socket
                .send_with_flags(&encode(&captured), libc::MSG_NOSIGNAL);
            reader.missed = if sent.is_ok() { 0 } else { reader.missed + 1 };
            !sent.is_err_and(|error| {
                matches!(
                    error.kind(),
                    ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
                )
            })
        });
    }
}
