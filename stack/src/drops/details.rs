//! Values that several drop reasons carry. Each displays as a part of the reason's explanation.

use std::{fmt, io};

use crate::wire::{Protocol, ipxf};

/// A length field that is impossible for its packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BadLength {
    /// The value of the field.
    pub stated: u16,
    /// The length of the header, which the field includes.
    pub header: usize,
    /// The bytes that arrived, from the start of the header.
    pub arrived: usize,
}

impl fmt::Display for BadLength {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            stated,
            header,
            arrived,
        } = *self;
        write!(
            f,
            "the length field is {stated}, but it includes the {header}-byte header, and {arrived} bytes arrived"
        )?;
        let swapped = usize::from(stated.swap_bytes());
        if (header..=arrived).contains(&swapped) {
            write!(f, "; with its bytes swapped it is {swapped}")?;
        }
        Ok(())
    }
}

/// An IPX socket number. It displays with a hint if swapping its bytes gives RFC 1791's socket
/// number for TCP, UDP or fragments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SocketNumber(pub u16);

impl fmt::Display for SocketNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#06x}", self.0)?;
        let swapped = self.0.swap_bytes();
        if swapped == ipxf::SOCKET || Protocol::from_ipx_socket(swapped).is_some() {
            write!(f, " ({swapped:#06x} with its bytes swapped)")?;
        }
        Ok(())
    }
}

/// The `errno` of a system call that failed. The stack makes no system calls, so these come from
/// the code that does its I/O, such as the daemon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<&io::Error> for Errno {
    fn from(error: &io::Error) -> Self {
        Self(error.raw_os_error().unwrap_or_default())
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        io::Error::from_raw_os_error(self.0).fmt(f)
    }
}

/// A receive window.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// The sequence number that is expected next.
    pub next: u32,
    /// How many sequence numbers the window holds.
    pub len: usize,
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the window of {} from seq {}", self.len, self.next)
    }
}

/// Why a fragmented datagram could not be reassembled. Offsets and lengths count bytes of the
/// payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "a variant's message describes it")]
pub enum ReassemblyFailure {
    #[error("a fragment of {len} bytes cannot be at offset {offset}")]
    BadFragment { offset: usize, len: usize },
    #[error("the fragments reach byte {reached} of a datagram of {total}")]
    PastEnd { reached: usize, total: usize },
    #[error("one fragment gives the length as {stated}, and an earlier one as {earlier}")]
    LengthDiffers { stated: usize, earlier: usize },
    #[error("one fragment is for protocol {stated}, and an earlier one for {earlier}")]
    RecipientDiffers { stated: u16, earlier: u16 },
    #[error("two fragments have different data for byte {at}")]
    DataDiffers { at: usize },
    #[error("timed out with {arrived} bytes received, and the first gap at offset {gap}")]
    TimedOut {
        arrived: usize,
        gap: usize,
        total: Option<usize>,
    },
    #[error("evicted with {arrived} bytes received, to make room for newer datagrams")]
    Evicted { arrived: usize },
}
