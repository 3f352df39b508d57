//! A link without framing, such as a TUN device: each frame is exactly one packet.

use super::{Direction, Discarded, Interface, Link, Packet, Payload};
use crate::Instant;
use crate::drops::DropReason;
use crate::wire::ipx;

/// A link that carries only one protocol. The `Payload` says which.
pub(crate) struct Unframed(pub Payload);

impl Link for Unframed {
    fn receive<'a>(
        &mut self,
        now: Instant,
        interface: &mut Interface,
        packet: &'a [u8],
        _: &'a mut Vec<u8>,
    ) -> Option<Packet<'a>> {
        if self.0 == Payload::Ipx
            && let Ok((header, _)) = ipx::Header::parse(packet)
            && interface.config.is_on(header.source.network)
        {
            interface.stations.record_source(now, &header);
        }
        // The first four bits of an IP packet are its version.
        let (reason, what) = match (self.0, packet.first().map(|first| first >> 4)) {
            (_, None) => (DropReason::FrameTooShort { len: 0 }, Discarded::Unknown),
            (Payload::Ipx, _) | (_, Some(4)) => {
                return interface.accept(Packet::unaddressed(self.0, packet));
            }
            // The kernel sends IPv6 packets to any TUN device, so they are counted as another
            // protocol's, and not as malformed.
            _ => (DropReason::LinkOtherProtocol, Discarded::Ip(packet)),
        };
        interface.discard(Direction::In, reason, what);
        None
    }

    fn transmit(&mut self, _: Instant, interface: &mut Interface, frame: &mut Vec<u8>) {
        if let Some(packet) = interface.next_packet() {
            frame.extend_from_slice(packet.bytes);
        }
    }
}
