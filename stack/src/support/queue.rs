//! A packet queue in one reusable buffer, so that queueing a packet allocates nothing once the
//! buffer has grown.

use std::collections::VecDeque;

/// A first-in, first-out queue of packets, each with metadata of type `Meta`.
pub(crate) struct PacketQueue<Meta = ()> {
    /// The packets lie back to back in `bytes[head..tail]`.
    bytes: Vec<u8>,
    head: usize,
    tail: usize,
    /// The length and metadata of each packet.
    packets: VecDeque<(usize, Meta)>,
    limit: usize,
}

impl<Meta: Copy> PacketQueue<Meta> {
    /// A queue that is full at `limit` bytes. Whenever that many bytes have been dequeued, it moves
    /// the remaining packets to the front of its buffer, so that the buffer stays bounded.
    pub fn new(limit: usize) -> Self {
        Self {
            bytes: Vec::new(),
            head: 0,
            tail: 0,
            packets: VecDeque::new(),
            limit,
        }
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Whether the queue has reached its limit. [`push`](Self::push) does not enforce the limit: a
    /// sender checks it once and then queues all the fragments of a datagram, so the queue may
    /// exceed its limit by one datagram.
    pub fn is_full(&self) -> bool {
        self.bytes() >= self.limit
    }

    /// The memory in use. Metadata counts too, so that empty packets also fill the queue.
    pub fn bytes(&self) -> usize {
        self.tail - self.head + self.packets.len() * size_of::<(usize, Meta)>()
    }

    /// Appends a packet, and returns its buffer. The caller must overwrite every byte, because the
    /// buffer still holds data from earlier packets.
    #[inline]
    pub fn push(&mut self, metadata: Meta, len: usize) -> &mut [u8] {
        if self.is_empty() || self.head >= self.limit {
            self.bytes.copy_within(self.head..self.tail, 0);
            (self.head, self.tail) = (0, self.tail - self.head);
        }
        let start = self.tail;
        self.tail += len;
        if self.bytes.len() < self.tail {
            self.bytes.resize(self.tail, 0);
        }
        self.packets.push_back((len, metadata));
        &mut self.bytes[start..self.tail]
    }

    /// Appends `more` to the last packet, and replaces its metadata. Returns the whole packet.
    ///
    /// # Panics
    ///
    /// If the queue is empty.
    pub fn extend_last(&mut self, metadata: Meta, more: &[u8]) -> &mut [u8] {
        let last = self.packets.back_mut().expect("the queue has a packet");
        *last = (last.0 + more.len(), metadata);
        self.bytes.truncate(self.tail);
        self.bytes.extend_from_slice(more);
        self.tail += more.len();
        &mut self.bytes[self.tail - last.0..]
    }

    pub fn pop(&mut self) -> Option<(Meta, &[u8])> {
        let (len, metadata) = self.packets.pop_front()?;
        self.head += len;
        Some((metadata, &self.bytes[self.head - len..self.head]))
    }

    /// The queued packets, starting with the one that was pushed last.
    pub fn newest_first(&mut self) -> impl Iterator<Item = (&mut Meta, &[u8])> {
        let (bytes, mut end) = (&self.bytes, self.tail);
        self.packets.iter_mut().rev().map(move |(len, metadata)| {
            end -= *len;
            (metadata, &bytes[end..][..*len])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_never_empties_keeps_its_order_and_its_size() {
        let mut queue = PacketQueue::new(1000);
        queue.push(0, 100).fill(0);
        for n in 1..=255u8 {
            queue.push(n, 100).fill(n);
            assert_eq!(queue.pop(), Some((n - 1, &[n - 1; 100][..])));
        }
        // The limit of 1,000 bytes, plus the two packets that are queued at a time.
        assert!(queue.bytes.len() <= 1200);
    }

    #[test]
    fn empty_packets_fill_it_too() {
        let mut queue = PacketQueue::new(1000);
        for _ in 0..1000 {
            queue.push((), 0);
        }
        assert!(queue.is_full());
    }
}
