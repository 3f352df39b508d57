//! The frames that the daemon has queued for a device, and will pass to the kernel in one batch.

use std::ops::Range;

#[derive(Default)]
pub(super) struct Unsent {
    /// The frames, end to end.
    bytes: Vec<u8>,
    frames: Vec<Range<usize>>,
}

impl Unsent {
    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn push(&mut self, frame: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame);
        self.frames.push(start..self.bytes.len());
    }

    /// The frames, oldest first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.frames.iter().map(|range| &self.bytes[range.clone()])
    }

    /// Removes the `count` oldest frames.
    pub fn remove(&mut self, count: usize) {
        let len: usize = self.frames.drain(..count).map(|range| range.len()).sum();
        self.bytes.drain(..len);
        for range in &mut self.frames {
            *range = range.start - len..range.end - len;
        }
    }
}
