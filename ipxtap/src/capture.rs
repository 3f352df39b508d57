//! `--pcap`: the frames of every link, in one file.

use std::fs::{File, Permissions};
use std::io::BufWriter;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use ipxstack::link::Direction;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

/// Enough for any frame, and the most that libpcap reads.
const SNAP_LEN: u32 = 256 << 10;

/// A capture file, or nothing if none was asked for or it could not be written.
#[derive(Default)]
pub(crate) struct Capture {
    file: Option<(PathBuf, PcapWriter<BufWriter<File>>)>,
}

impl Capture {
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let create = || {
            // It will hold every program's traffic.
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(path)?;
            if file.metadata()?.is_file() {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            let header = PcapHeader {
                snaplen: SNAP_LEN,
                ..PcapHeader::default()
            };
            let mut writer =
                PcapWriter::with_header(BufWriter::with_capacity(256 << 10, file), header)?;
            writer.flush()?;
            anyhow::Ok(writer)
        };
        let writer = create().with_context(|| {
            format!(
                "--pcap needs a file that can be written, and {} cannot",
                path.display()
            )
        })?;
        Ok(Self {
            file: Some((path.to_owned(), writer)),
        })
    }

    pub fn is_on(&self) -> bool {
        self.file.is_some()
    }

    pub fn record(&mut self, _link: &str, _: Direction, frame: &[u8]) {
        let Some((_, writer)) = &mut self.file else {
            return;
        };
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut write = || {
            anyhow::Ok(writer.write_packet(&PcapPacket::new(time, frame.len() as u32, frame)?)?)
        };
        if let Err(error) = write() {
            self.give_up(&error);
        }
    }

    /// Makes the file whole for a reader.
    pub fn flush(&mut self) {
        if let Some(Err(error)) = self.file.as_mut().map(|(_, writer)| writer.flush()) {
            self.give_up(&error.into());
        }
    }

    fn give_up(&mut self, error: &anyhow::Error) {
        if let Some((path, _)) = self.file.take() {
            log::error!(
                "the capture in {} ends here, and the node runs on: {error:#}",
                path.display()
            );
        }
    }
}
