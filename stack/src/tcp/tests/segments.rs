//! Builders for a script's segments. Sequence numbers count from each side's SYN, which is 0.

use std::ops::Range;

use crate::wire::tcp::Flags;

/// A segment for TCP to receive, or one that it is expected to send. In a received segment, a field
/// that is `None` gets a default: the peer's next sequence number, or its previous ACK, window or
/// timestamp. In an expected segment, `None` matches any value.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Seg {
    pub flags: Flags,
    pub len: usize,
    pub seq: Option<i64>,
    pub ack: Option<i64>,
    pub window: Option<u16>,
    pub mss: Option<u16>,
    /// The shift count of the window scale option.
    pub shift: Option<u8>,
    pub sack_permitted: bool,
    pub sack: Option<Vec<Range<i64>>>,
    /// TSval. Ours counts milliseconds from the start of the script.
    pub timestamp: Option<i64>,
    /// TSecr.
    pub echo: Option<i64>,
    /// Bytes to append to the encoded options. Their length must be a multiple of 4.
    pub raw_options: Vec<u8>,
    /// The peer's port.
    pub port: Option<u16>,
}

fn seg(flags: Flags) -> Seg {
    Seg {
        flags,
        ..Seg::default()
    }
}

pub fn syn() -> Seg {
    seg(Flags::SYN).seq(0)
}

pub fn syn_ack() -> Seg {
    seg(Flags::SYN | Flags::ACK).seq(0).ack(1)
}

pub fn ack(number: i64) -> Seg {
    seg(Flags::ACK).ack(number)
}

pub fn data(range: Range<i64>) -> Seg {
    Seg {
        len: (range.end - range.start) as usize,
        ..seg(Flags::ACK).seq(range.start)
    }
}

pub fn fin(seq: i64) -> Seg {
    data(seq..seq).with(Flags::FIN)
}

/// A keep-alive or zero-window probe, when `una` is the first unacknowledged byte.
pub fn probe(una: i64) -> Seg {
    seg(Flags::ACK).seq(una - 1)
}

pub fn rst() -> Seg {
    seg(Flags::RST)
}

pub fn rst_ack() -> Seg {
    seg(Flags::RST | Flags::ACK)
}

macro_rules! setters {
    ($($field:ident: $type:ty),*) => {$(
        pub fn $field(mut self, value: $type) -> Self {
            self.$field = Some(value);
            self
        }
    )*};
}

impl Seg {
    setters!(seq: i64, ack: i64, window: u16, mss: u16, shift: u8, timestamp: i64, echo: i64, port: u16);

    pub fn with(mut self, flags: Flags) -> Self {
        self.flags |= flags;
        self
    }

    pub fn len(self, len: usize) -> Self {
        Self { len, ..self }
    }

    pub fn sack_permitted(mut self) -> Self {
        self.sack_permitted = true;
        self
    }

    /// Adds a SACK block after any others.
    pub fn sack(mut self, block: Range<i64>) -> Self {
        self.sack.get_or_insert_default().push(block);
        self
    }

    pub fn no_sack(mut self) -> Self {
        self.sack = Some(Vec::new());
        self
    }

    pub fn raw_options(mut self, bytes: &[u8]) -> Self {
        self.raw_options = bytes.to_vec();
        self
    }

    /// Whether `sent` matches this expected segment. PSH is checked only if it is expected.
    pub fn matches(&self, sent: &Self) -> bool {
        macro_rules! agree {
            ($($field:ident),*) => { $((self.$field.is_none() || self.$field == sent.$field))&&* };
        }
        (self.flags == sent.flags || self.flags == sent.flags - Flags::PSH)
            && self.len == sent.len
            && (sent.sack_permitted || !self.sack_permitted)
            && agree!(seq, ack, window, mss, shift, sack, timestamp, echo, port)
    }
}

/// The test data from sequence number `seq` on. It is the same in both directions.
pub fn bytes(seq: i64, len: usize) -> Vec<u8> {
    (seq..).take(len).map(|n| n.rem_euclid(251) as u8).collect()
}
