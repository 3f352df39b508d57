//! Writes capture files in the pcap format.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

/// The snapshot length in the file's header: enough for any frame, and the most that libpcap reads.
const SNAP_LEN: u32 = 256 << 10;

/// Writes Ethernet frames in pcap's format.
pub struct CaptureWriter(PcapWriter<BufWriter<File>>);

impl CaptureWriter {
    /// Creates a file that only its owner can read, since it will hold every program's traffic.
    pub fn create(path: &Path) -> io::Result<Self> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(path)?;
        // `mode` has no effect on a file that already existed.
        if file.metadata()?.is_file() {
            file.set_permissions(Permissions::from_mode(0o600))?;
        }
        Self::new(file)
    }

    /// Starts a capture on a file or pipe that is already open.
    pub fn new(file: File) -> io::Result<Self> {
        let header = PcapHeader {
            snaplen: SNAP_LEN,
            ..PcapHeader::default()
        };
        let writer = PcapWriter::with_header(BufWriter::with_capacity(256 << 10, file), header);
        let mut capture = Self(writer.map_err(to_io_error)?);
        capture.flush()?;
        Ok(capture)
    }

    /// Adds a frame, with its time since the Unix epoch.
    pub fn write(&mut self, time: Duration, frame: &[u8]) -> io::Result<()> {
        self.write_start(time, frame, frame.len())
    }

    /// Like [`write`](Self::write), for a frame that may be truncated. `start` is the captured
    /// part, and `len` is the frame's original length.
    pub fn write_start(&mut self, time: Duration, start: &[u8], len: usize) -> io::Result<()> {
        let packet = PcapPacket::new(time, len as u32, start).map_err(to_io_error)?;
        self.0.write_packet(&packet).map(drop).map_err(to_io_error)
    }

    /// Writes out the buffered frames, so that a reader of the file sees them all.
    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush().map_err(to_io_error)
    }
}

/// Extracts the operating system's error from a pcap error, if there is one, since its message is
/// clearer.
fn to_io_error(error: impl Into<anyhow::Error>) -> io::Error {
    let error = error.into();
    let code = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
    code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
}

/// The `--pcap` file, with its path. It is `None` without that flag, or after a write has failed.
#[derive(Default)]
pub(crate) struct CaptureFile(Option<(PathBuf, CaptureWriter)>);

impl CaptureFile {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let writer = CaptureWriter::create(path)
            .with_context(|| format!("cannot write the --pcap file {}", path.display()))?;
        Ok(Self(Some((path.to_owned(), writer))))
    }

    pub fn is_open(&self) -> bool {
        self.0.is_some()
    }

    pub fn record(&mut self, time: Duration, frame: &[u8]) {
        self.write_or_close(|writer| writer.write(time, frame));
    }

    pub fn flush(&mut self) {
        self.write_or_close(CaptureWriter::flush);
    }

    fn write_or_close(&mut self, work: impl FnOnce(&mut CaptureWriter) -> io::Result<()>) {
        if let Some((path, writer)) = &mut self.0
            && let Err(error) = work(writer)
        {
            log::error!(
                "stopped capturing to {}, but the node keeps running: {error}; `ipx capture -w FILE` starts another",
                path.display()
            );
            self.0 = None;
        }
    }
}
