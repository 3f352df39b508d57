//! One partly reassembled datagram.

use fixedbitset::FixedBitSet;

use crate::drops::ReassemblyFailure;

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
    /// The source IPX socket, or 0 for IP. The datagram takes this from its fragment at offset 0.
    pub sender: u16,
    /// The bytes that an ICMP error about the datagram would quote. The datagram takes these from
    /// its fragment at offset 0.
    pub quote: &'a [u8],
}

/// A completely reassembled datagram, with the `sender` and `quote` of its [`Fragment`] at offset
/// 0.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Reassembled {
    pub data: Vec<u8>,
    pub sender: u16,
    pub quote: Vec<u8>,
}

/// The fragments of one datagram so far. See [`Fragment`] for `total`, `recipient`, `sender` and
/// `quote`.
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

    /// Stores a fragment, unless it contradicts its own stated length, or an earlier fragment.
    pub fn add(&mut self, fragment: &Fragment) -> Result<(), ReassemblyFailure> {
        let range = fragment.offset..fragment.offset + fragment.data.len();
        // The furthest end of any fragment, including this one. If an earlier fragment gave the
        // total length, `data` has that length already, so `reached` is at least the total.
        let reached = self.data.len().max(range.end);
        let total = self.total.or(fragment.total);
        if fragment.recipient != self.recipient {
            let (stated, earlier) = (fragment.recipient, self.recipient);
            return Err(ReassemblyFailure::RecipientDiffers { stated, earlier });
        }
        if let (Some(stated), Some(earlier)) = (fragment.total, self.total)
            && stated != earlier
        {
            return Err(ReassemblyFailure::LengthDiffers { stated, earlier });
        }
        if let Some(total) = total.filter(|&total| total < reached) {
            return Err(ReassemblyFailure::PastEnd { reached, total });
        }
        self.total = total;
        self.data.resize(total.unwrap_or(reached), 0);
        self.arrived.grow(self.data.len());

        // Fragments may overlap, but only if they have the same bytes there.
        let repeated = self.arrived.count_ones(range.clone());
        let differs = |&(at, &byte): &(usize, &u8)| self.arrived[at] && self.data[at] != byte;
        if repeated > 0
            && let Some((at, _)) = range.clone().zip(fragment.data).find(differs)
        {
            return Err(ReassemblyFailure::DataDiffers { at });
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

    pub fn timed_out(&self) -> ReassemblyFailure {
        ReassemblyFailure::TimedOut {
            arrived: self.arrived_count,
            gap: self.arrived.zeroes().next().unwrap_or(self.data.len()),
            total: self.total,
        }
    }

    pub fn evicted(&self) -> ReassemblyFailure {
        ReassemblyFailure::Evicted {
            arrived: self.arrived_count,
        }
    }

    pub fn finish(self) -> Reassembled {
        Reassembled {
            data: self.data,
            sender: self.sender,
            quote: self.quote,
        }
    }

    /// The memory that this datagram uses. The bitmap takes one bit for each byte of data.
    pub fn memory(&self) -> usize {
        OVERHEAD + self.data.capacity() + self.data.capacity() / 8 + self.quote.capacity()
    }
}
