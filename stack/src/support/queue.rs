//! A queue of packets in one buffer, so that queueing one allocates nothing.

use std::collections::VecDeque;

/// Packets in order, each with a label `Meta`.
pub(crate) struct PacketQueue<Meta = ()> {
    bytes: Vec<u8>,
    head: usize,
    tail: usize,
    packets: VecDeque<(usize, Meta)>,
    limit: usize,
}

impl<Meta: Copy> PacketQueue<Meta> {
    /// A queue that is full at `limit` bytes.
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

    /// Senders ask this once for a whole datagram, so the queue may pass its limit by that much.
    pub fn is_full(&self) -> bool {
        self.bytes() >= self.limit
    }

    /// Labels count too, or empty packets would be free.
    pub fn bytes(&self) -> usize {
        self.tail - self.head + self.packets.len() * size_of::<(usize, Meta)>()
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        self.head = self.tail;
    }

    /// Appends a packet. The caller writes every byte of it, since it holds an older one's.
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

    pub fn pop(&mut self) -> Option<(Meta, &[u8])> {
        let (len, metadata) = self.packets.pop_front()?;
        self.head += len;
        Some((metadata, &self.bytes[self.head - len..self.head]))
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
