//! Reassembles the IPXF fragments that the peer sends. IPXF is RFC 1791's fragmentation layer.

use ipxstack::wire::ipx;

use super::packet::Packet;

/// The most fragments to hold. Further ones are ignored.
const MAX_FRAGMENTS: usize = 1024;

/// The fragments of the datagrams that are not complete yet.
#[derive(Default)]
pub struct Reassembler(Vec<Packet>);

impl Reassembler {
    /// Adds `packet` if it is a fragment, and returns its datagram if that is now complete.
    pub fn add(&mut self, packet: &Packet) -> Option<Packet> {
        let (header, _) = (packet.fragment()).filter(|_| self.0.len() < MAX_FRAGMENTS)?;
        self.0.push(packet.clone());
        // `datagram_len` counts the IPX header, which is not part of the fragments' data.
        let len = usize::from(header.datagram_len).checked_sub(ipx::HEADER_LEN)?;
        let payload = join(&self.0, header.identification, len)?;
        self.0.retain(|other| {
            (other.fragment()).is_some_and(|(it, _)| it.identification != header.identification)
        });
        Some(Packet {
            header: ipx::Header {
                destination_socket: header.destination_socket,
                ..packet.header
            },
            stated_len: header.datagram_len.into(),
            payload,
            padding: 0,
            is_reassembled: true,
        })
    }
}

/// The `len` bytes of the datagram with this `identification`, or `None` if the fragments leave a
/// gap or run past its end.
fn join(fragments: &[Packet], identification: u32, len: usize) -> Option<Vec<u8>> {
    let mut parts: Vec<_> = (fragments.iter().filter_map(Packet::fragment))
        .filter(|(header, _)| header.identification == identification)
        .map(|(header, data)| (usize::from(header.offset), data))
        .collect();
    if parts.iter().map(|(_, data)| data.len()).sum::<usize>() < len {
        return None;
    }
    parts.sort_by_key(|&(offset, _)| offset);
    let (mut payload, mut end) = (vec![0; len], 0);
    for (offset, data) in parts {
        let place = payload.get_mut(offset..offset + data.len());
        place.filter(|_| offset <= end)?.copy_from_slice(data);
        end = end.max(offset + data.len());
    }
    (end == len).then_some(payload)
}
