//! The devices that carry the frames of `tap:`, `tun:` and `ether:` links.
//!
//! Each implements [`Device`]: [`TunTap`], [`PacketSocket`] for an existing Ethernet interface, and
//! the in-process [`Cable`]. [`Interface`] reads and changes the kernel's settings for a device,
//! and [`Monitor`] reports changes to them.

mod addressing;
mod bursts;
mod cable;
mod interface;
mod monitor;
pub(crate) mod offload;
mod packet;
mod ring;
mod send_batch;
mod tun_tap;
mod unsent;

use std::io;

use ipxstack::address::Node;
use mio::{Registry, Token};

pub(crate) use self::addressing::{
    add_unreachable_ipv4, add_unreachable_ipv6, remove_unreachable_ipv4,
};
pub use self::cable::Cable;
pub(crate) use self::interface::Interface;
pub(crate) use self::monitor::Monitor;
pub(crate) use self::packet::PacketSocket;
pub use self::tun_tap::open_device_for_address;
pub(crate) use self::tun_tap::{Mode, TunTap, open_descriptor};

/// Whether a device can carry frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DeviceState {
    Up,
    NoCarrier,
    Down,
    /// The Linux bridge that the device should belong to has been deleted.
    NoBridge,
    /// The device has been deleted, and must be reopened.
    Gone,
}

/// A source and sink of frames. No method blocks.
pub(crate) trait Device: Send {
    /// The largest packet that the device carries, excluding the Ethernet header.
    fn mtu(&self) -> usize;

    /// The IPX node address (the six-byte host part of an IPX address) to use unless one is
    /// configured. Only `PacketSocket` has one: its interface's MAC address.
    fn node_address(&self) -> Option<Node> {
        None
    }

    /// Adapts to outside changes to the device, such as a new MTU.
    fn refresh(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    /// Sets whether the device also receives frames for other MAC addresses, and ARP. The daemon
    /// needs those while it bridges DOSBox emulators to the device: each emulator has its own MAC
    /// address, and ARP shows which addresses are already in use. A TAP device always receives
    /// these.
    fn set_bridged(&mut self, _is_bridged: bool) -> anyhow::Result<()> {
        Ok(())
    }

    /// Whether the device can carry frames, and if not, why.
    fn state(&self) -> DeviceState {
        DeviceState::Up
    }

    /// Requests an event with `token` whenever a call that returned `WouldBlock` may succeed.
    fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()>;

    /// Tells the device that its token had an event, so more frames may have arrived. A device that
    /// reads frames in batches stores the `WouldBlock` that ended its last batch, to return it
    /// after that batch's frames. That error is now out of date, and the device must discard it.
    fn wake(&mut self) {}

    /// Reads one frame.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize>;

    /// Writes one frame, or queues it for [`Device::flush`].
    fn send(&mut self, frame: &[u8]) -> io::Result<()>;

    /// Writes the queued frames, and calls `on_error` for each one that fails.
    fn flush(&mut self, _on_error: &mut dyn FnMut(io::Error)) {}
}
