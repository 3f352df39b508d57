//! The ring buffers that hold sent and received data, and the pool that their memory comes from.
//!
//! A ring has a block of memory only while it holds data, so an idle connection uses none.

use std::mem;
use std::ops::Range;

use super::Limits;

const MIN_BLOCK: usize = Limits::MIN_BUFFER;
/// The largest block, 32 MiB. The window scale must let the 16-bit window field cover the largest
/// buffer. For 32 MiB, that field counts in units of 1 KiB, which is half the smallest buffer. A
/// larger block would need a coarser unit, and the 1 KiB window that the smallest buffer offers
/// when it is half full would then round down to zero.
const MAX_BLOCK: usize = (MIN_BLOCK / 2) << 15;

/// The most memory to keep in freed blocks, for reuse.
const MAX_SPARE: usize = 8 << 20;

/// Allocates blocks whose sizes are powers of two. It keeps some freed blocks for reuse, so that a
/// busy connection neither calls the allocator nor clears memory.
pub struct BufferPool {
    /// Freed blocks, indexed by the logarithm of their size.
    spare: [Vec<Box<[u8]>>; MAX_BLOCK.ilog2() as usize + 1],
    spare_bytes: usize,
    /// The total size of the blocks that rings hold.
    allocated_bytes: usize,
    allocated_blocks: usize,
    /// [`Limits::memory`].
    memory: usize,
    /// [`Limits::buffer`], clamped and rounded down to a power of two.
    max_buffer: usize,
}

impl BufferPool {
    pub fn new(limits: &Limits) -> Self {
        Self {
            spare: Default::default(),
            spare_bytes: 0,
            allocated_bytes: 0,
            allocated_blocks: 0,
            memory: limits.memory,
            max_buffer: 1 << limits.buffer.clamp(MIN_BLOCK, MAX_BLOCK).ilog2(),
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        self.allocated_bytes
    }

    /// The most that any ring can ever hold.
    pub fn max_buffer(&self) -> usize {
        self.max_buffer
    }

    /// The most that `ring` should hold at present.
    ///
    /// A ring may grow to a quarter of the memory that the other rings leave free, so some is
    /// always left for the next ring. When memory runs short, that quarter may be less than the
    /// ring's block. The ring may then keep its block, but only up to an equal part of the total
    /// memory. That part is `memory / (blocks in use + 3)`, where the 3 leaves room for newer
    /// connections.
    pub fn fair_share(&self, ring: &RingBuffer) -> usize {
        let others = self.allocated_bytes - ring.capacity();
        let quarter = self.memory.saturating_sub(others) / 4;
        if quarter >= self.max_buffer {
            return self.max_buffer;
        }
        let equal_part = self.memory / (self.allocated_blocks + 3);
        let share = quarter.max(equal_part.min(ring.capacity()));
        1 << share.clamp(MIN_BLOCK, self.max_buffer).ilog2()
    }

    /// How much `ring` can hold now. This exceeds its fair share if its block is already larger
    /// than that share.
    pub fn max_len(&self, ring: &RingBuffer) -> usize {
        ring.capacity().max(self.fair_share(ring))
    }

    fn allocate(&mut self, size: usize) -> Box<[u8]> {
        self.allocated_bytes += size;
        self.allocated_blocks += 1;
        let spare = self.spare[size.ilog2() as usize].pop();
        self.spare_bytes -= spare.as_ref().map_or(0, |block| block.len());
        spare.unwrap_or_else(|| vec![0; size].into())
    }

    fn free(&mut self, block: Box<[u8]>) {
        let size = block.len();
        let max_spare = MAX_SPARE.min(self.memory / 4);
        self.allocated_bytes -= size;
        self.allocated_blocks -= usize::from(size > 0);
        if size == 0 || size > max_spare {
            return;
        }
        // Evict spare blocks, largest first. Otherwise sizes that are no longer used would fill the
        // pool.
        while self.spare_bytes + size > max_spare
            && let Some(old) = self.spare.iter_mut().rev().find_map(Vec::pop)
        {
            self.spare_bytes -= old.len();
        }
        self.spare_bytes += size;
        self.spare[size.ilog2() as usize].push(block);
    }
}

/// A queue of bytes that can be read and written at any offset.
#[derive(Default)]
pub struct RingBuffer {
    block: Box<[u8]>,
    /// The index in `block` of the first byte.
    head: usize,
    len: usize,
    /// The greatest length since the ring was last emptied or shrunk.
    peak: usize,
    /// The value that `peak` had when the ring was last emptied, or shrunk by `consume`. It
    /// predicts how large a block the next burst of data needs.
    last_peak: usize,
}

impl RingBuffer {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn capacity(&self) -> usize {
        self.block.len()
    }

    /// Lengthens the ring to at least `len`, which must not exceed [`BufferPool::max_len`]. The new
    /// bytes hold whatever the block held before, so they must be written before they are read.
    pub fn extend_to(&mut self, pool: &mut BufferPool, len: usize) {
        if len > self.capacity() {
            // Start at the size that the last burst needed, to save growing step by step again.
            let likely = self.last_peak.min(pool.max_len(self));
            self.move_to(pool, len.max(likely));
        }
        self.len = self.len.max(len);
        self.peak = self.peak.max(len);
    }

    /// Drops all but the first `len` bytes.
    pub fn truncate(&mut self, pool: &mut BufferPool, len: usize) {
        self.len = self.len.min(len);
        self.release_if_empty(pool);
    }

    /// Drops the first `len` bytes, and shrinks a block that is mostly empty or above its fair
    /// share.
    pub fn consume(&mut self, pool: &mut BufferPool, len: usize) {
        self.head = self.index(len);
        self.len -= len;
        self.release_if_empty(pool);
        let nearly_empty = self.len <= self.capacity() / 16;
        if self.capacity() > block_size(self.len)
            && (nearly_empty || self.capacity() > pool.fair_share(self))
        {
            self.last_peak = self.peak;
            self.shrink(pool);
        }
    }

    /// Moves the data to the smallest block that holds it.
    pub fn shrink(&mut self, pool: &mut BufferPool) {
        self.peak = self.len;
        if self.capacity() > block_size(self.len) {
            self.move_to(pool, self.len);
        }
    }

    /// The bytes at the offsets `range`. They are in two slices if they wrap around.
    pub fn slices(&self, range: Range<usize>) -> [&[u8]; 2] {
        let (wrapped, first) = self.block.split_at(self.index(range.start));
        let first = &first[..range.len().min(first.len())];
        [first, &wrapped[..range.len() - first.len()]]
    }

    pub fn slices_mut(&mut self, range: Range<usize>) -> [&mut [u8]; 2] {
        let (wrapped, first) = self.block.split_at_mut(self.index(range.start));
        let first_len = range.len().min(first.len());
        [
            &mut first[..first_len],
            &mut wrapped[..range.len() - first_len],
        ]
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        let [first, second] = self.slices(offset..offset + into.len());
        into[..first.len()].copy_from_slice(first);
        into[first.len()..].copy_from_slice(second);
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        scatter(data, self.slices_mut(offset..offset + data.len()));
    }

    /// The index in `block` of the byte at `offset`. The mask works because a block's size is a
    /// power of two.
    fn index(&self, offset: usize) -> usize {
        (self.head + offset) & self.capacity().saturating_sub(1)
    }

    /// Moves the data to the smallest block that has room for `len` bytes.
    fn move_to(&mut self, pool: &mut BufferPool, len: usize) {
        let mut block = pool.allocate(block_size(len));
        self.read(0, &mut block[..self.len]);
        pool.free(mem::replace(&mut self.block, block));
        self.head = 0;
    }

    fn release_if_empty(&mut self, pool: &mut BufferPool) {
        if self.len == 0 && self.capacity() > 0 {
            pool.free(mem::take(&mut self.block));
            self.last_peak = mem::take(&mut self.peak);
            self.head = 0;
        }
    }
}

fn block_size(len: usize) -> usize {
    len.next_power_of_two().max(MIN_BLOCK)
}

/// Fills both slices from the front of `data`, and returns how many bytes that took.
pub fn scatter(data: &[u8], [first, second]: [&mut [u8]; 2]) -> usize {
    let len = first.len() + second.len();
    first.copy_from_slice(&data[..first.len()]);
    second.copy_from_slice(&data[first.len()..len]);
    len
}
