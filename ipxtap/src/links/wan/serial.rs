//! Opens and configures serial devices and pseudo-terminals.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use serialport::{ClearBuffer, FlowControl, SerialPort, TTYPort};

pub(super) const DEFAULT_SPEED: u32 = 115_200;

/// Linux's major numbers for the terminal ends of pseudo-terminals.
const PSEUDO_TERMINALS: std::ops::RangeInclusive<u32> = 136..=143;

/// The configurable settings of a device. It always has eight data bits, no parity and one stop
/// bit.
#[derive(Debug, Clone, Copy)]
pub(super) struct SerialSettings {
    pub speed: u32,
    pub has_rts_cts: bool,
}

/// A serial device, opened for exclusive use.
pub(super) struct Serial {
    port: TTYPort,
    /// A duplicate of the descriptor, for non-blocking reads and writes.
    pub file: File,
    settings: SerialSettings,
}

impl Serial {
    pub fn open(path: &str, settings: SerialSettings) -> io::Result<Self> {
        let flow = match settings.has_rts_cts {
            true => FlowControl::Hardware,
            false => FlowControl::None,
        };
        let port = (serialport::new(path, settings.speed).flow_control(flow)).open_native();
        // `serialport` keeps only an error's text, and that of `ENOTTY` is the unhelpful "Not a
        // typewriter".
        let port = port.map_err(|error| match error.description == Errno::ENOTTY.desc() {
            true => io::Error::other("it is not a serial device"),
            false => error.into(),
        })?;
        // SAFETY: `port` owns the descriptor, and outlives this borrow.
        let descriptor = unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) };
        fcntl(descriptor, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self {
            file: descriptor.try_clone_to_owned()?.into(),
            port,
            settings,
        })
    }

    /// The configured speed, in bit/s. `None` for a pseudo-terminal, which accepts a speed but
    /// ignores it.
    pub fn speed(&self) -> Option<u32> {
        let major = libc::major(self.file.metadata().ok()?.rdev());
        (!PSEUDO_TERMINALS.contains(&major)).then_some(self.settings.speed)
    }
}

impl Drop for Serial {
    /// With RTS/CTS flow control, discards unsent output, because `close` would wait for that
    /// output, which a modem may be holding back.
    fn drop(&mut self) {
        if self.settings.has_rts_cts {
            _ = self.port.clear(ClearBuffer::Output);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_not_a_serial_device_gets_a_clear_error() {
        let settings = SerialSettings {
            speed: DEFAULT_SPEED,
            has_rts_cts: false,
        };
        let error = Serial::open("/dev/null", settings).err().unwrap();
        assert_eq!(error.to_string(), "it is not a serial device");
    }
}
