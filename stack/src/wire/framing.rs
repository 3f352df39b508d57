//! The four ways to put an IPX packet behind an Ethernet header.

use std::fmt;

use super::Malformed;

const IPX_TYPE: u16 = 0x8137;

/// The field after the MAC addresses is a length up to this value, and an EtherType above it.
const MAX_LENGTH: usize = 1500;

/// A way to carry IPX in an Ethernet frame. NetWare calls this the frame type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// Ethernet II, with EtherType 0x8137.
    EthernetII,
    /// Novell's "raw 802.3": the IPX packet directly follows the length field. A receiver
    /// recognises it by the IPX checksum, which in this framing is always 0xffff.
    Raw,
    /// IEEE 802.2 (LLC), to and from service access point 0xe0.
    Llc,
    /// IEEE 802.2 with a SNAP header, which holds the EtherType.
    Snap,
}

bitflags::bitflags! {
    /// A set of framings.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Framings: u8 {
        /// [`Framing::EthernetII`].
        const ETHERNET_II = 1;
        /// [`Framing::Raw`].
        const RAW = 2;
        /// [`Framing::Llc`].
        const LLC = 4;
        /// [`Framing::Snap`].
        const SNAP = 8;
    }
}

impl Framing {
    /// Every framing.
    pub const ALL: [Self; 4] = [Self::EthernetII, Self::Raw, Self::Llc, Self::Snap];

    /// Finds the framing and the IPX packet, given a frame's type or length `field` and the `body`
    /// after it. Returns `None` if the frame carries another protocol.
    #[inline]
    pub fn parse(field: u16, body: &[u8]) -> Result<Option<(Self, &[u8])>, Malformed> {
        let len = usize::from(field);
        if !Self::is_length(field) {
            return Ok((field == IPX_TYPE).then_some((Self::EthernetII, body)));
        }
        let framing = match body {
            [0xff, 0xff, ..] => Self::Raw,
            _ if body.starts_with(Self::Llc.prefix()) => Self::Llc,
            _ if body.starts_with(Self::Snap.prefix()) => Self::Snap,
            _ => return Ok(None),
        };
        // Accept a length field that exceeds the frame: some drivers count a byte of padding that
        // they do not send. The IPX header's own length is checked later.
        let packet = body.get(framing.prefix().len()..len.min(body.len()));
        Ok(Some((framing, packet.ok_or(Malformed::Length)?)))
    }

    /// Whether the `field` after the MAC addresses is an 802.3 length, and not an EtherType.
    pub fn is_length(field: u16) -> bool {
        usize::from(field) <= MAX_LENGTH
    }

    /// The LLC or SNAP header that comes between the Ethernet header and the IPX packet.
    pub fn prefix(self) -> &'static [u8] {
        match self {
            Self::EthernetII | Self::Raw => &[],
            // The destination and source service access points, and the control byte of an
            // Unnumbered Information frame.
            Self::Llc => &[0xe0, 0xe0, 0x03],
            // The same three fields for SNAP, then an organisation code of 0 and IPX's EtherType.
            Self::Snap => &[0xaa, 0xaa, 0x03, 0, 0, 0, 0x81, 0x37],
        }
    }

    /// The 802.3 length field for a packet of `len` bytes, or `None` for Ethernet II, which has an
    /// EtherType there.
    pub fn length_field(self, len: usize) -> Option<u16> {
        (self != Self::EthernetII).then_some((self.prefix().len() + len) as u16)
    }

    /// The largest IPX packet that this framing can carry on a device with the given MTU.
    pub fn mtu_on(self, device_mtu: usize) -> usize {
        self.mtu()
            .min(device_mtu.saturating_sub(self.prefix().len()))
    }

    /// The largest IPX packet that this framing can carry. Only Ethernet II can use jumbo frames.
    pub fn mtu(self) -> usize {
        match self {
            Self::EthernetII => u16::MAX.into(),
            _ => MAX_LENGTH - self.prefix().len(),
        }
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::EthernetII => "ethernet-ii",
            Self::Raw => "802.3",
            Self::Llc => "802.2",
            Self::Snap => "snap",
        })
    }
}

impl From<Framing> for Framings {
    fn from(framing: Framing) -> Self {
        Self::from_bits_retain(1 << framing as u8)
    }
}

impl Framings {
    /// Each framing in the set.
    pub fn each(self) -> impl Iterator<Item = Framing> {
        (Framing::ALL.into_iter()).filter(move |&framing| self.contains(framing.into()))
    }
}
