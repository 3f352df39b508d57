//! One partly reassembled datagram.

use fixedbitset::FixedBitSet;

/// An estimate of the table memory for each datagram, so that tiny datagrams also count against the
/// limits.
const OVERHEAD: usize = 512;

/// One fragment of a datagram.
pub(crate) struct Fragment<'a> {
    pub offset: usize,
    pub data: &'a [u8],
    /// The length of the complete datagram, if this fragment gives it.
    pub total: Option<usize>,
    /// The datagram's destination IPX socket or IP protocol. All its fragments must agree on this.
    pub recipient: u16,
    /// The source IPX socket, or 0 for IP. The value in the fragment at offset 0 is kept.
    pub sender: u16,
    /// The bytes that an ICMP error about the datagram would quote. The value in the fragment at
    /// offset 0 is kept.
    pub quote: &'a [u8],
}

/// A completely reassembled datagram.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Reassembled {
    pub data: Vec<u8>,
    pub sender: u16,
    pub quote: Vec<u8>,
}

/// The fragment contradicts its own stated length, or an earlier fragment.
pub(super) struct Inconsistent;

pub(super) struct Partial {
    data: Vec<u8>,
    /// Which bytes have arrived. With a bitmap, memory use does not depend on the order or size of
    /// the fragments.
    arrived: FixedBitSet,
    arrived_count: usize,
    total: Option<usize>,
    recipient: u16,
    sender: u16,
    pub quote: Vec<u8>,
}

impl Partial {
    pub fn new(recipient: u16) -> Self {
        Self {
            data: Vec::new(),
            arrived: FixedBitSet::new(),
            arrived_count: 0,
            total: None,
            recipient,
            sender: 0,
            quote: Vec::new(),
        }
    }

    pub fn add(&mut self, fragment: &Fragment) -> Result<(), Inconsistent> {
        let range = fragment.offset..fragment.offset + fragment.data.len();
        let reached = self.data.len().max(range.end);
        let total = self.total.or(fragment.total);
        if fragment.recipient != self.recipient
            || fragment.total.is_some_and(|stated| Some(stated) != total)
            || total.is_some_and(|total| total < reached)
        {
            return Err(Inconsistent);
        }
        self.total = total;
        self.data.resize(total.unwrap_or(reached), 0);
        self.arrived.grow(self.data.len());

        let repeated = self.arrived.count_ones(range.clone());
        let differs = |(at, &byte): (usize, &u8)| self.arrived[at] && self.data[at] != byte;
        if repeated > 0 && range.clone().zip(fragment.data).any(differs) {
            return Err(Inconsistent);
        }
        if range.contains(&0) {
            self.sender = fragment.sender;
            self.quote = fragment.quote.to_vec();
        }
        self.arrived_count += range.len() - repeated;
        self.arrived.insert_range(range.clone());
        self.data[range].copy_from_slice(fragment.data);
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.total == Some(self.arrived_count)
    }

    pub fn finish(self) -> Reassembled {
        Reassembled {
            data: self.data,
            sender: self.sender,
            quote: self.quote,
        }
    }

    /// The memory that this datagram uses.
    pub fn memory(&self) -> usize {
        OVERHEAD + self.data.capacity() + self.data.capacity() / 8 + self.quote.capacity()
    }
}
