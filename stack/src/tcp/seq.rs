//! Sequence numbers, extended to 64 bits so that they never wrap.

use std::ops::{Add, AddAssign, Sub};

/// A sequence number, widened to 64 bits.
///
/// A header carries only the low 32 bits. Each number is widened once, when it arrives. After that,
/// `<` and `>` are always correct, however old the two numbers are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seq(u64);

impl Seq {
    /// Widens an initial sequence number. Adding 2^32 leaves room to widen numbers that precede it.
    pub fn initial(wire: u32) -> Self {
        Self((1 << 32) + u64::from(wire))
    }

    /// The number nearest to `self` whose low 32 bits are `wire` (RFC 9293 §3.4).
    pub fn widen(self, wire: u32) -> Self {
        let distance = wire.wrapping_sub(self.wire()) as i32;
        Self(self.0.saturating_add_signed(distance.into()))
    }

    /// The low 32 bits, for a header.
    pub fn wire(self) -> u32 {
        self.0 as u32
    }

    /// Like subtraction, but for distances that may not fit a `usize`.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<usize> for Seq {
    type Output = Self;

    fn add(self, len: usize) -> Self {
        Self(self.0 + len as u64)
    }
}

impl AddAssign<usize> for Seq {
    fn add_assign(&mut self, len: usize) {
        *self = *self + len;
    }
}

impl Sub for Seq {
    type Output = usize;

    /// The distance from `earlier` to `self`, or zero if `self` comes first.
    fn sub(self, earlier: Self) -> usize {
        self.since(earlier) as usize
    }
}
