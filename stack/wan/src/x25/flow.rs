//! X.25's packet sizes and windows, and their negotiation during a call (the setup of a circuit).
//! The caller requests values in the call's *facilities* (options), and the called side grants
//! values in its answer.

use crate::wire::call::Facilities;
use crate::wire::x25::Modulo;

/// X.25's default limits. The called side may grant only a value between the requested value and
/// the default.
const STANDARD: Limits = Limits {
    packet_size: 128,
    window: 2,
};

/// The flow control limits for one direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// The most data in a packet: a power of two from 16 to 4,096.
    pub packet_size: usize,
    /// How many packets may be unacknowledged.
    pub window: u8,
}

impl Limits {
    /// Decodes the wire form, in which the size is a base-2 logarithm. Returns `None` for illegal
    /// values.
    pub(crate) fn decode(exponent: u8, window: u8, modulo: Modulo) -> Option<Self> {
        // The exponents give packet sizes of 16 to 4,096 octets.
        let is_legal = (4..=12).contains(&exponent) && (1..=modulo.max()).contains(&window);
        is_legal.then(|| Self {
            packet_size: 1 << exponent,
            window,
        })
    }

    /// The packet size in its wire form, a base-2 logarithm.
    pub(crate) fn exponent(self) -> u8 {
        self.packet_size.ilog2() as u8
    }

    /// Lowers the limits to `max`, but not below X.25's defaults, because the called side may not
    /// lower a requested value past the default.
    fn at_most(self, max: Self) -> Self {
        Self {
            packet_size: (self.packet_size).min(max.packet_size.max(STANDARD.packet_size)),
            window: self.window.min(max.window.max(STANDARD.window)),
        }
    }

    fn is_valid_answer_to(self, asked: Self) -> bool {
        fn between<T: Ord + Copy>(value: T, a: T, b: T) -> bool {
            (a.min(b)..=a.max(b)).contains(&value)
        }
        between(self.packet_size, asked.packet_size, STANDARD.packet_size)
            && between(self.window, asked.window, STANDARD.window)
    }
}

/// The flow control limits of a circuit, from this end's point of view.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FlowControl {
    /// The limits for received data.
    pub inbound: Limits,
    /// The limits for sent data.
    pub outbound: Limits,
}

impl FlowControl {
    /// X.25's own defaults: 128 octets, and two packets.
    pub const STANDARD: Self = Self::both(STANDARD.packet_size, STANDARD.window);

    /// The same limits each way.
    pub const fn both(packet_size: usize, window: u8) -> Self {
        let limits = Limits {
            packet_size,
            window,
        };
        Self {
            inbound: limits,
            outbound: limits,
        }
    }

    /// The same limits from the peer's point of view.
    pub(crate) fn reversed(self) -> Self {
        Self {
            inbound: self.outbound,
            outbound: self.inbound,
        }
    }

    /// Encodes the limits as facilities. `self` must be from the point of view of the side that
    /// places the call. RFC 1613 §6.1 requires both the packet size and the window to be present.
    pub(crate) fn facilities(self) -> Facilities {
        Facilities {
            packet_size: Some([self.inbound.exponent(), self.outbound.exponent()]),
            window: Some([self.inbound.window, self.outbound.window]),
            ..Facilities::default()
        }
    }

    /// Decodes `facilities` from the point of view of the side that places the call. `self`
    /// supplies the values that the facilities omit.
    fn with_facilities(self, facilities: &Facilities, modulo: Modulo) -> Option<Self> {
        let own = self.facilities();
        let sizes = facilities.packet_size.or(own.packet_size)?;
        let windows = facilities.window.or(own.window)?;
        Some(Self {
            inbound: Limits::decode(sizes[0], windows[0], modulo)?,
            outbound: Limits::decode(sizes[1], windows[1], modulo)?,
        })
    }

    /// The limits that the called side grants, where `self` is its maximum. Returns `None` if the
    /// call requests illegal values.
    pub(crate) fn grant(self, call: &Facilities, modulo: Modulo) -> Option<Self> {
        let asked = Self::STANDARD.with_facilities(call, modulo)?.reversed();
        Some(Self {
            inbound: asked.inbound.at_most(self.inbound),
            outbound: asked.outbound.at_most(self.outbound),
        })
    }

    /// The limits that result from `answer`, where `self` is what we requested. Returns `None` if
    /// the answer is illegal.
    pub(crate) fn apply_answer(self, answer: &Facilities, modulo: Modulo) -> Option<Self> {
        (self.with_facilities(answer, modulo)).filter(|got| {
            got.inbound.is_valid_answer_to(self.inbound)
                && got.outbound.is_valid_answer_to(self.outbound)
        })
    }
}
