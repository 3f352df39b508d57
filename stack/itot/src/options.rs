//! What a user asks of a connection, and what the two ends agree on.

use std::time::Duration;

use super::RequestError;

/// A class of ISO 8073.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// As in RFC 1006: it ends when TCP does.
    Zero = 0,
    /// It has a disconnect of its own, and may have a second TCP connection for expedited data.
    Two = 2,
}

/// The classes that will do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Classes {
    /// This one alone.
    Only(Class),
    /// Class 2, with class 0 as the alternative.
    TwoOrZero,
}

impl Classes {
    pub(super) fn contains(self, class: Class) -> bool {
        self == Self::TwoOrZero || self == Self::Only(class)
    }
}

/// How expedited data travels.
///
/// A listener with any value but `Off` takes it in band and by the forward procedure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expedited {
    /// There is none.
    Off,
    /// In line with normal data.
    InBand,
    /// In class 2, on a second TCP connection from the caller. The listener's goes in band.
    Forward,
    /// In class 2, both ways on a second TCP connection from the listener.
    Reverse,
}

/// What a caller proposes, or the most that a listener agrees to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The classes.
    pub classes: Classes,
    /// A caller's own TSAP.
    pub calling_tsap: Option<Vec<u8>>,
    /// The TSAP to call. A listener that has one refuses calls to any other.
    pub called_tsap: Option<Vec<u8>>,
    /// The largest TPDU to send: a multiple of 128, or [`Options::MAX_TPDU`].
    pub tpdu_size: usize,
    /// Expedited data.
    pub expedited: Expedited,
    /// In class 2, nothing follows expedited data until the peer has acknowledged it.
    pub acknowledged: bool,
    /// In class 2, expedited data goes on both TCP connections, and the first copy counts.
    pub non_blocking: bool,
    /// The longest TSDU to receive. A longer one ends the connection.
    pub max_tsdu: usize,
    /// How many connections a listener has at once. It refuses further callers.
    pub max_connections: u16,
    /// How long to wait for a connect request, and for its answer.
    pub timeout: Duration,
    /// How long the peer may be silent after a non-disruptive disconnect. It answers only when its
    /// user has read all, and TCP may hold megabytes.
    pub release_timeout: Duration,
}

impl Options {
    /// The largest TPDU, which is also the default (RFC 2126 §4.1.1).
    pub const MAX_TPDU: usize = 65_531;
    /// The longest TSAP that can be given.
    pub const MAX_TSAP: usize = 64;
    /// The most connect data that can be sent.
    pub const MAX_CONNECT_DATA: usize = 32;
    /// The longest expedited TSDU.
    pub const MAX_EXPEDITED: usize = 16;

    /// Class 0 with no expedited data, which any RFC 1006 peer takes.
    pub fn caller() -> Self {
        Self {
            classes: Classes::Only(Class::Zero),
            calling_tsap: None,
            called_tsap: None,
            tpdu_size: Self::MAX_TPDU,
            expedited: Expedited::Off,
            acknowledged: false,
            non_blocking: false,
            max_tsdu: 16 << 20,
            max_connections: 256,
            timeout: Duration::from_secs(30),
            release_timeout: Duration::from_secs(600),
        }
    }

    /// Either class at any TSAP. Once `expedited` is set, either way of keeping it in order too.
    pub fn listener() -> Self {
        Self {
            classes: Classes::TwoOrZero,
            acknowledged: true,
            non_blocking: true,
            ..Self::caller()
        }
    }

    /// Whether these options and this connect data can be put in a packet.
    pub fn check(&self, connect_data: &[u8]) -> Result<(), RequestError> {
        let mut tsaps = self.calling_tsap.iter().chain(&self.called_tsap);
        let is_in_units = self.tpdu_size.is_multiple_of(128) || self.tpdu_size == Self::MAX_TPDU;
        Err(RequestError::Invalid(
            if tsaps.any(|tsap| tsap.len() > Self::MAX_TSAP) {
                "a TSAP has at most 64 bytes"
            } else if connect_data.len() > Self::MAX_CONNECT_DATA {
                "connect data has at most 32 bytes"
            } else if !is_in_units || !(1..=Self::MAX_TPDU).contains(&self.tpdu_size) {
                "a TPDU size is a multiple of 128 up to 65408, or 65531"
            } else {
                return Ok(());
            },
        ))
    }
}

/// What the two ends have agreed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The class.
    pub class: Class,
    /// The largest TPDU that this end sends.
    pub tpdu_size: usize,
    /// How this end sends expedited data.
    pub expedited: Expedited,
    /// Whether expedited data is acknowledged.
    pub acknowledged: bool,
    /// Whether it goes on both TCP connections.
    pub non_blocking: bool,
}

impl Terms {
    /// RFC 2126's defaults.
    pub(super) const DEFAULT: Self = Self {
        class: Class::Zero,
        tpdu_size: Options::MAX_TPDU,
        expedited: Expedited::Off,
        acknowledged: false,
        non_blocking: false,
    };
}
