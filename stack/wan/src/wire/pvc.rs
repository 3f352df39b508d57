//! The PVC setup packet, which connects the two ends of an X.25 permanent virtual circuit (PVC)
//! over TCP (XOT, RFC 1613 §6.5).

use super::{field, take};
use ipxstack::wire::Malformed;

/// The only defined version of the setup packet.
pub const VERSION: u8 = 0x81;

/// One end of the circuit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct End<'a> {
    /// The interface name, of up to 255 octets.
    pub interface: &'a [u8],
    /// The logical channel number (X.25's circuit number) on that interface.
    pub channel: u16,
}

/// The fields after the packet type.
///
/// `window` and `packet_size` have one value for each direction. Index 0 is for the data that this
/// packet's sender receives, and index 1 for the data that it sends.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Setup<'a> {
    /// The version, which should be [`VERSION`].
    pub version: u8,
    /// In a request this is 0. An answer accepts the request with 0 or with 0x12 (connected). Other
    /// values give the reason for a refusal.
    pub status: u8,
    /// The end that opened the TCP connection.
    pub initiator: End<'a>,
    /// The end that accepted the TCP connection.
    pub responder: End<'a>,
    /// How many packets may be unacknowledged.
    pub window: [u8; 2],
    /// The maximum number of data octets in a packet, as a base-2 logarithm.
    pub packet_size: [u8; 2],
}

impl<'a> Setup<'a> {
    pub(super) fn parse(mut rest: &'a [u8]) -> Result<Self, Malformed> {
        let [version, status] = field(&mut rest)?;
        // For each end: the length of its interface name, and its channel. The names come last.
        let ends: [[u8; 3]; 2] = [field(&mut rest)?, field(&mut rest)?];
        let (window, packet_size) = (field(&mut rest)?, field(&mut rest)?);
        let [initiator, responder] = ends.map(|[len, channel @ ..]| {
            Ok(End {
                interface: take(&mut rest, len.into())?,
                channel: u16::from_be_bytes(channel),
            })
        });
        Ok(Self {
            version,
            status,
            initiator: initiator?,
            responder: responder?,
            window,
            packet_size,
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        out.extend([self.version, self.status]);
        for end in [self.initiator, self.responder] {
            out.push(end.interface.len() as u8);
            out.extend(end.channel.to_be_bytes());
        }
        out.extend(self.window);
        out.extend(self.packet_size);
        out.extend(self.initiator.interface);
        out.extend(self.responder.interface);
    }
}
