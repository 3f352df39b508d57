//! Devices: what carries a link's frames. One file for each kind.

mod addressing;
mod bursts;
mod cable;
mod interface;
mod monitor;
mod packet;
mod ring;
mod tun_tap;

use std::io;

use ipxstack::address::Node;
use mio::{Registry, Token};

pub use self::cable::Cable;
pub(crate) use self::interface::Interface;
pub(crate) use self::monitor::Monitor;
pub(crate) use self::packet::PacketSocket;
pub(crate) use self::tun_tap::{TunTap, open_descriptor};

/// Whether a device can carry frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DeviceState {
    Up,
    NoCarrier,
    Down,
    /// The bridge that it was to be on has gone.
    NoBridge,
    /// Deleted, so it must be opened anew.
    Gone,
}

/// Something that frames are read from and written to, without ever blocking.
pub(crate) trait Device: Send {
    /// The largest packet that it carries, without its frame.
    fn mtu(&self) -> usize;

    /// The MAC address that is the node's unless it is given another.
    fn node_number(&self) -> Option<Node> {
        None
    }

    /// Follows what has been done to it from outside.
    fn refresh(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn state(&self) -> DeviceState {
        DeviceState::Up
    }

    /// Has the loop woken with `token` whenever a call that would have blocked may succeed.
    fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()>;

    /// The loop was woken for it, so what it has read ahead may no longer be all.
    fn wake(&mut self) {}

    /// Reads one frame.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize>;

    /// Writes one frame, or keeps it for [`Device::flush`].
    fn send(&mut self, frame: &[u8]) -> io::Result<()>;

    /// Writes the frames that it has kept, and tells `lost` of each that fails.
    fn flush(&mut self, _on_error: &mut dyn FnMut(io::Error)) {}
}
