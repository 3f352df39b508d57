//! Keeps copies of a link's traffic for a packet capture, always in the form of Ethernet frames.

use super::Packet;
use crate::support::queue::PacketQueue;

/// The size of the capture queue in bytes. The daemon empties the queue in each iteration of its
/// event loop, which moves far less than this.
const LIMIT: usize = 16 << 20;

/// Whether a packet was received or sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// Received.
    In,
    /// Sent.
    Out,
}

/// The queue of captured frames. It exists only while a capture is running.
#[derive(Default)]
pub(crate) struct Capture(Option<PacketQueue<Direction>>);

impl Capture {
    pub fn set_enabled(&mut self, on: bool) {
        if on != self.0.is_some() {
            self.0 = on.then(|| PacketQueue::new(LIMIT));
        }
    }

    pub fn pop(&mut self) -> Option<(Direction, &[u8])> {
        self.0.as_mut()?.pop()
    }

    pub fn frame(&mut self, direction: Direction, frame: &[u8]) {
        if let Some(frames) = self.0.as_mut().filter(|frames| !frames.is_full()) {
            frames.push(direction, frame.len()).copy_from_slice(frame);
        }
    }

    pub fn packet(&mut self, direction: Direction, packet: Packet) {
        if self.0.is_some() {
            self.frame(direction, &packet.as_ethernet());
        }
    }
}
