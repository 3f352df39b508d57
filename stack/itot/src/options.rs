//! The options that an application asks for, and the terms that the two ends agree on.
//!
//! A TSDU is one message of the application, and a TPDU is one packet of the protocol. A TSAP
//! selects a service on a host, as a port does.

use std::time::Duration;

use super::RequestError;

/// A protocol class (variant) of ISO 8073, the OSI transport protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// The simplest class, and the only one in RFC 1006, the predecessor of RFC 2126. The
    /// connection ends when its TCP connection closes.
    Zero = 0,
    /// Adds explicit disconnect packets, and may use a second TCP connection for expedited data.
    Two = 2,
}

/// The classes that an end accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Classes {
    /// Only this class.
    Only(Class),
    /// Class 2, with class 0 as the alternative.
    TwoOrZero,
}

impl Classes {
    pub(super) fn contains(self, class: Class) -> bool {
        self == Self::TwoOrZero || self == Self::Only(class)
    }
}

/// How expedited data (urgent messages of up to 16 bytes) travels.
///
/// A listener with any value but `Off` accepts both `InBand` and `Forward` from a client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expedited {
    /// Expedited data is not used.
    Off,
    /// On the same TCP connection as normal data, and in order with it.
    InBand,
    /// Class 2 only. The client opens a second TCP connection for its expedited data. The listener
    /// sends its own expedited data as with `InBand`.
    Forward,
    /// Class 2 only. The listener opens a second TCP connection, and both ends send expedited data
    /// on it. Both ends must choose this. If only the client does, it falls back on `Forward`.
    Reverse,
}

/// What a client proposes, or the most that a listener agrees to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The classes to propose or accept.
    pub classes: Classes,
    /// The client's own TSAP.
    pub calling_tsap: Option<Vec<u8>>,
    /// The TSAP to connect to. If this is set on a listener, it refuses requests for any other
    /// TSAP.
    pub called_tsap: Option<Vec<u8>>,
    /// The largest TPDU to send: a multiple of 128, or [`Options::MAX_TPDU`].
    pub tpdu_size: usize,
    /// Whether expedited data is used, and how it travels.
    pub expedited: Expedited,
    /// Class 2 only. After expedited data, send nothing until the peer has acknowledged it.
    pub acknowledged: bool,
    /// Class 2 only. Send expedited data on both TCP connections. The receiver delivers the copy
    /// that arrives first. This keeps later normal data from overtaking expedited data, as
    /// `acknowledged` does, but without making the sender wait. This is unrelated to non-blocking
    /// sockets.
    pub non_blocking: bool,
    /// The longest TSDU to receive. A longer one ends the connection.
    pub max_tsdu: usize,
    /// The most connections that a listener has at once. It refuses further clients.
    pub max_connections: u16,
    /// How long to wait for a connect request, for its answer, and for any other step of the peer
    /// that `release_timeout` does not cover. Some waits are limited to five seconds or less,
    /// because the connection can continue without the awaited step, or is ending anyway.
    pub timeout: Duration,
    /// How long the peer may be silent after our non-disruptive disconnect (a close that first
    /// delivers all data). This is long because the peer confirms only when its application has
    /// read everything, and TCP may buffer megabytes.
    pub release_timeout: Duration,
}

impl Options {
    /// The largest TPDU, which is also the default (RFC 2126 §4.1.1).
    pub const MAX_TPDU: usize = 65_531;
    /// The longest `calling_tsap` or `called_tsap`, in bytes.
    pub const MAX_TSAP: usize = 64;
    /// The most bytes of connect data (user data in a connect request or confirm) that can be sent.
    pub const MAX_CONNECT_DATA: usize = 32;
    /// The longest expedited TSDU.
    pub const MAX_EXPEDITED: usize = 16;

    /// The defaults for a client: class 0 without expedited data, which every RFC 1006 peer
    /// accepts.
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

    /// The defaults for a listener: either class, at any TSAP. Expedited data is off. If the
    /// application turns it on with `expedited`, the listener also agrees to the options
    /// `acknowledged` and `non_blocking`.
    pub fn listener() -> Self {
        Self {
            classes: Classes::TwoOrZero,
            acknowledged: true,
            non_blocking: true,
            ..Self::caller()
        }
    }

    /// Checks that these options and this connect data can be encoded in a packet.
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
    /// The protocol class.
    pub class: Class,
    /// The largest TPDU that this end sends.
    pub tpdu_size: usize,
    /// How this end sends expedited data.
    pub expedited: Expedited,
    /// Whether expedited data is acknowledged.
    pub acknowledged: bool,
    /// Whether expedited data is sent on both TCP connections.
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
