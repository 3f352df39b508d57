//! The methods of [`Stack`] for [divert sockets](crate::divert), through which a test program
//! exchanges whole IPX packets with one peer.

use ipxaddress::IpxAddress;

use super::Stack;
use crate::Error;
use crate::divert::{DivertId, Route};
use crate::link::{Direction, Discarded, Packet, Payload};

impl Stack {
    /// Opens a divert socket for `peer`, which must be the unicast address of another station.
    /// The socket reserves a block of TCP and UDP ports. The `Route` tells the program which source
    /// address and packet sizes to use.
    pub fn divert_open(&mut self, peer: IpxAddress) -> Result<(DivertId, Route), Error> {
        let is_unused = |port| !self.tcp.flows.uses_port(port) && !self.udp.flows.uses_port(port);
        (self.diverts).open(&self.layers, &mut self.ports, is_unused, peer)
    }

    /// Closes a divert socket, and releases the TCP and UDP ports that it has reserved.
    pub fn divert_close(&mut self, id: DivertId) {
        self.diverts.close(&mut self.ports, id);
    }

    /// Sends a whole IPX packet to a divert socket's peer. Only its length is validated.
    pub fn divert_send(&mut self, id: DivertId, packet: &[u8]) {
        if let Err(reason) = self.diverts.send(&mut self.layers, id, packet) {
            let packet = Packet::unaddressed(Payload::Ipx, packet);
            self.discard(Direction::Out, reason, Discarded::Packet(packet));
        }
    }

    /// Dequeues the next packet for any divert socket, including any padding of its frame.
    pub fn next_diverted(&mut self) -> Option<(DivertId, &[u8])> {
        self.diverts.next_packet()
    }
}
