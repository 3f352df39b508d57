//! Forwarding: a router relays IPX packets that are addressed to other networks.

use ipxaddress::{NetworkNumber, Node};

use super::{Ipx, Received};
use crate::drops::DropReason;
use crate::link::{Direction, Discarded, LOOPBACK, Links, Medium, Payload, TrafficClass};
use crate::network::LinkId;
use crate::wire::ipx::{HEADER_LEN, Header};
use crate::wire::rip::UNREACHABLE;
use crate::wire::{Protocol, checksum, echo, ipxf, tcp, udp};

/// A NetBIOS broadcast is the one kind of IPX broadcast that routers flood to all networks. Its
/// payload starts with a list of the networks that it has crossed, which has this many four-byte
/// slots.
const NETBIOS_NETWORKS: usize = 8;

impl Ipx {
    /// Queues a received packet for its next hop. `packet` is all its bytes, header included.
    pub(super) fn forward(
        &mut self,
        links: &mut Links,
        received: &Received,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let Received { header, data, .. } = *received;
        if u16::from(header.hops) + 1 >= UNREACHABLE {
            return Err(DropReason::ForwardHopLimit { hops: header.hops });
        }
        // Never send a packet back over the point-to-point link that it came from. Nor forward it
        // over a leaf link, where we act as a host, or to the loopback link, whose routes lead to
        // no other station. Those routes are for our internal network, and for networks that
        // programs on this node advertise by RIP.
        let is_hairpin =
            |link| link == received.link && links[link].config.medium == Medium::PointToPoint;
        let next = self.routes.next_hop_for_forwarding(header.destination);
        let Some((link, next_hop)) = next.filter(|&(link, _)| {
            link != LOOPBACK && !links[link].config.is_leaf && !is_hairpin(link)
        }) else {
            return Err(DropReason::IpxNoRoute {
                network: header.destination.network,
            });
        };
        let forwarded = forwarded_header(links, received)?;
        let Some(buffer) = self.enqueue(links, link, next_hop, received, packet)? else {
            return Ok(());
        };
        if forwarded.source == header.source {
            // Novell's IPX checksum does not cover the hop count, so it stays valid.
            Header::copy_with_hops(packet, forwarded.hops, buffer);
        } else {
            // The source network was 0 and has been filled in. The new header has no IPX checksum.
            let copy = forwarded.emit(buffer);
            copy.copy_from_slice(data);
            update_checksum(&forwarded, copy);
        }
        Ok(())
    }

    /// Copies a NetBIOS broadcast (packet type 20) to every attached network that it has not
    /// crossed yet, except on links without a network number and on leaf links (where a router acts
    /// as a host).
    pub(super) fn propagate_netbios(
        &mut self,
        links: &mut Links,
        received: &Received,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let (hops, here) = (
            usize::from(received.header.hops),
            links[received.link].config.network,
        );
        let (networks, _) = received.data.as_chunks::<4>();
        if networks.len() < NETBIOS_NETWORKS {
            return Err(DropReason::NetbiosTooShort {
                len: received.data.len(),
            });
        }
        if hops >= NETBIOS_NETWORKS {
            return Err(DropReason::ForwardHopLimit {
                hops: received.header.hops,
            });
        }
        // Each router fills one slot of the list, so the hop count says how many are in use.
        let has_crossed =
            |network: NetworkNumber| networks[..hops].contains(&network.0.to_be_bytes());
        if here == NetworkNumber::LOCAL || has_crossed(here) {
            return Ok(());
        }
        let mut forwarded = forwarded_header(links, received)?;
        let others: Vec<_> = (links.running())
            .filter(|(_, config)| !config.is_leaf)
            .map(|(link, config)| (link, config.network))
            .filter(|&(_, network)| {
                ![here, NetworkNumber::LOCAL].contains(&network) && !has_crossed(network)
            })
            .collect();
        for (link, network) in others {
            forwarded.destination.network = network;
            match self.enqueue(links, link, Node::BROADCAST, received, packet) {
                Ok(Some(buffer)) => {
                    let copy = forwarded.emit(buffer);
                    copy.copy_from_slice(received.data);
                    copy[4 * hops..][..4].copy_from_slice(&here.0.to_be_bytes());
                }
                Ok(None) => {}
                Err(reason) => links.discard(Direction::Out, reason, Discarded::ipx(packet)),
            }
        }
        Ok(())
    }

    /// Reserves room in a link's queue for a copy of a received packet, and returns the buffer for
    /// the caller to fill. Returns `None` if the packet was dropped because the queue is full. IPX
    /// has no way to tell the sender.
    fn enqueue<'q>(
        &mut self,
        links: &'q mut Links,
        link: LinkId,
        to: Node,
        &Received { header, data, .. }: &Received,
        packet: &[u8],
    ) -> Result<Option<&'q mut [u8]>, DropReason> {
        let len = HEADER_LEN + data.len();
        let (mtu, interface) = (links.mtu(link, to), &mut links[link]);
        if len > mtu {
            interface.warn(format!(
                "packets larger than this link's MTU of {mtu} cannot be forwarded: lower their senders' --path-mtu"
            ));
            return Err(DropReason::ForwardTooLong { len, mtu });
        }
        // Pings use the link's control queue, as RIP and SAP do, so that they do not wait behind a
        // bulk transfer.
        let is_echo = [header.source_socket, header.destination_socket].contains(&echo::SOCKET);
        let buffer = if is_echo && interface.admit_control(header.source) {
            interface.control.push((Payload::Ipx, to.into()), len)
        } else if interface.admit_forwarded(header.source, len) {
            interface.send(TrafficClass::Forwarded, Payload::Ipx, to, len)
        } else {
            interface.discard(
                Direction::Out,
                DropReason::LinkQueueFull,
                Discarded::ipx(packet),
            );
            return Ok(None);
        };
        self.counters.forwarded += 1;
        Ok(Some(buffer))
    }
}

/// The header to forward a packet with. The hop count is incremented, and a source network of 0 is
/// replaced by the number of the network on which the packet arrived, so that replies can be routed
/// back.
fn forwarded_header(links: &mut Links, received: &Received) -> Result<Header, DropReason> {
    let interface = &mut links[received.link];
    let source = received.header.source.or_on(interface.config.network);
    if source.network == NetworkNumber::LOCAL {
        interface.warn(
            "nothing can be routed from a network without a number: give it one with network="
                .into(),
        );
        return Err(DropReason::ForwardUnnumbered);
    }
    Ok(Header {
        hops: received.header.hops + 1,
        source,
        ..*received.header
    })
}

/// Updates the TCP or UDP checksum in `data`, after forwarding has changed the source network from
/// 0 to that in `header`. The checksum covers the source address.
fn update_checksum(header: &Header, data: &mut [u8]) {
    // In a fragment (IPXF), the real destination socket is in the fragment header, and the checksum
    // field may be in another fragment.
    let (socket, ipxf_header_len, fragment_offset) = match ipxf::Header::parse(data) {
        Ok((fragment, _)) if header.destination_socket == ipxf::SOCKET => (
            fragment.destination_socket,
            ipxf::HEADER_LEN,
            fragment.offset.into(),
        ),
        _ => (header.destination_socket, 0, 0),
    };
    let (is_udp, checksum_offset) = match Protocol::from_ipx_socket(socket) {
        Some(Protocol::Udp) => (true, udp::CHECKSUM_OFFSET),
        Some(Protocol::Tcp) => (false, tcp::CHECKSUM_OFFSET),
        None => return,
    };
    let field = (checksum_offset.checked_sub(fragment_offset))
        .and_then(|at| data.get_mut(ipxf_header_len + at..)?.first_chunk_mut());
    // A UDP checksum of zero means "no checksum", and must stay zero.
    if let Some(field) = field.filter(|field| !is_udp || **field != [0; 2]) {
        let added = header.source.network.0.to_be_bytes();
        *field = match checksum::extend(u16::from_be_bytes(*field), &added) {
            // For the same reason, UDP sends a computed checksum of zero as 0xffff.
            0 if is_udp => [0xff; 2],
            sum => sum.to_be_bytes(),
        };
    }
}
