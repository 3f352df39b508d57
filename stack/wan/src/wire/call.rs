//! The body of an X.25 Call Request or Call Accepted packet: addresses, facilities and user data.
//!
//! A *call* sets up a virtual circuit, and its *facilities* are its options.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;

use super::{field, take};
use ipxstack::wire::Malformed;

/// The code that ends the standard facilities. Those after it are specific to some network, and the
/// parser ignores them.
const MARKER: u8 = 0x00;
// The codes of the facilities that this crate uses.
const CHARGING: u8 = 0x01;
const PACKET_SIZE: u8 = 0x42;
const WINDOW: u8 = 0x43;

// Bits in the value of the `CHARGING` facility.
const REVERSE_CHARGING: u8 = 0x01;
const RESTRICTED_FAST_SELECT: u8 = 0xc0;

/// An X.121 address, which X.25 uses like a telephone number: up to 15 decimal digits, or none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct X121(ArrayString<15>);

impl X121 {
    /// The digits of the address.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the address has no digits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the address equals `prefix`, or is `prefix` followed by more digits (a subaddress).
    pub fn starts_with(&self, prefix: &Self) -> bool {
        self.0.starts_with(prefix.as_str())
    }

    fn from_digits(digits: impl Iterator<Item = u8>) -> Result<Self, Malformed> {
        let mut address = Self::default();
        for digit in digits {
            let digit = char::from_digit(digit.into(), 10).ok_or(Malformed::Field)?;
            address.0.try_push(digit).map_err(|_| Malformed::Length)?;
        }
        Ok(address)
    }
}

impl FromStr for X121 {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        Self::from_digits(text.bytes().map(|digit| digit.wrapping_sub(b'0')))
    }
}

impl fmt::Display for X121 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The facilities (call options) that this crate uses. In each array, index 0 applies to the data
/// that the called side sends, and index 1 to the data that the caller sends.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Facilities {
    /// The maximum data in a packet, as a base-2 logarithm.
    pub packet_size: Option<[u8; 2]>,
    /// How many packets may be unacknowledged.
    pub window: Option<[u8; 2]>,
    /// The caller asks the called side to pay.
    pub reverse_charging: bool,
    /// The caller forbids accepting the call, and wants only a Clear Request (a refusal) in answer
    /// (X.25's "fast select with restriction on response").
    pub clear_only: bool,
}

impl Facilities {
    fn parse(mut rest: &[u8]) -> Result<Self, Malformed> {
        let mut facilities = Self::default();
        while let Ok([code]) = field(&mut rest) {
            // The top two bits of the code give the value's length. 0, 1 and 2 mean one, two and
            // three octets, and 3 means that a length octet follows.
            let len = match code >> 6 {
                3 => field::<1>(&mut rest)?[0],
                class => class + 1,
            };
            match (code, take(&mut rest, len.into())?) {
                (MARKER, _) => break,
                (CHARGING, &[bits]) => {
                    facilities.reverse_charging = bits & REVERSE_CHARGING != 0;
                    facilities.clear_only = bits & RESTRICTED_FAST_SELECT == RESTRICTED_FAST_SELECT;
                }
                (PACKET_SIZE, &[a, b]) => facilities.packet_size = Some([a, b]),
                (WINDOW, &[a, b]) => facilities.window = Some([a, b]),
                _ => {}
            }
        }
        Ok(facilities)
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let charging = (u8::from(self.reverse_charging) * REVERSE_CHARGING)
            | (u8::from(self.clear_only) * RESTRICTED_FAST_SELECT);
        if charging != 0 {
            out.extend([CHARGING, charging]);
        }
        for (code, pair) in [(PACKET_SIZE, self.packet_size), (WINDOW, self.window)] {
            out.extend(pair.into_iter().flat_map(|[a, b]| [code, a, b]));
        }
    }
}

/// The fields of a Call Request or Call Accepted packet.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Setup<'a> {
    /// The called address.
    pub called: X121,
    /// The calling address.
    pub calling: X121,
    /// The facilities that are requested or granted.
    pub facilities: Facilities,
    /// In a Call Request, the user data identifies the network protocol.
    pub user_data: &'a [u8],
}

impl<'a> Setup<'a> {
    /// Parses the fields after the packet type. The packet may end before the addresses, or before
    /// the facilities.
    pub(super) fn parse(mut rest: &'a [u8]) -> Result<Self, Malformed> {
        // One octet holds the two addresses' lengths in digits. The digits follow, two per octet.
        let [counts] = field(&mut rest).unwrap_or([0]);
        let (calling, called) = (usize::from(counts >> 4), usize::from(counts & 15));
        let packed = take(&mut rest, (called + calling).div_ceil(2))?;
        let mut digits = packed.iter().flat_map(|pair| [pair >> 4, pair & 15]);
        // The length of the facilities, in octets.
        let [len] = field(&mut rest).unwrap_or([0]);
        Ok(Self {
            called: X121::from_digits(digits.by_ref().take(called))?,
            calling: X121::from_digits(digits.take(calling))?,
            facilities: Facilities::parse(take(&mut rest, len.into())?)?,
            user_data: rest,
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (called, calling) = (self.called.as_str(), self.calling.as_str());
        out.push((calling.len() << 4 | called.len()) as u8);
        let mut digits = called.bytes().chain(calling.bytes()).map(|c| c - b'0');
        while let Some(high) = digits.next() {
            out.push(high << 4 | digits.next().unwrap_or(0));
        }
        let len_at = out.len();
        out.push(0);
        self.facilities.emit(out);
        out[len_at] = (out.len() - len_at - 1) as u8;
        out.extend(self.user_data);
    }
}
