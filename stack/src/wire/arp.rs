//! ARP for IPv4 on Ethernet (RFC 826).

use std::net::Ipv4Addr;

use ipxaddress::Node;
use pnet_packet::arp::{ArpHardwareTypes, ArpOperations, ArpPacket, MutableArpPacket};
use pnet_packet::ethernet::EtherTypes;

use super::Malformed;

/// The length of a message.
pub const LEN: usize = ArpPacket::minimum_packet_size();

/// The ARP opcode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    /// Asks which station has the target address.
    Request,
    /// Gives the MAC address that was asked for.
    Reply,
}

/// An ARP message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Message {
    /// Whether this is a request or a reply.
    pub operation: Operation,
    /// The sender's MAC address.
    pub sender_mac: Node,
    /// The sender's IPv4 address.
    pub sender: Ipv4Addr,
    /// The target's MAC address. It is unused in a request.
    pub target_mac: Node,
    /// The target's IPv4 address.
    pub target: Ipv4Addr,
}

impl Message {
    /// Parses a message, and ignores any padding after it.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let fields = ArpPacket::new(packet).ok_or(Malformed::Truncated)?;
        // pnet assumes Ethernet and IPv4 addresses, but does not check these four fields.
        if fields.get_hardware_type() != ArpHardwareTypes::Ethernet
            || fields.get_protocol_type() != EtherTypes::Ipv4
            || (fields.get_hw_addr_len(), fields.get_proto_addr_len()) != (6, 4)
        {
            return Err(Malformed::Field);
        }
        Ok(Self {
            operation: match fields.get_operation() {
                ArpOperations::Request => Operation::Request,
                ArpOperations::Reply => Operation::Reply,
                _ => return Err(Malformed::Field),
            },
            sender_mac: Node(fields.get_sender_hw_addr().octets()),
            sender: fields.get_sender_proto_addr(),
            target_mac: Node(fields.get_target_hw_addr().octets()),
            target: fields.get_target_proto_addr(),
        })
    }

    /// Writes the message into `packet`, which is [`LEN`] long.
    pub fn emit(&self, packet: &mut [u8]) {
        let mut fields = MutableArpPacket::new(packet).expect("the buffer fits a message");
        fields.set_hardware_type(ArpHardwareTypes::Ethernet);
        fields.set_protocol_type(EtherTypes::Ipv4);
        fields.set_hw_addr_len(6);
        fields.set_proto_addr_len(4);
        fields.set_operation(match self.operation {
            Operation::Request => ArpOperations::Request,
            Operation::Reply => ArpOperations::Reply,
        });
        fields.set_sender_hw_addr(self.sender_mac.0.into());
        fields.set_sender_proto_addr(self.sender);
        fields.set_target_hw_addr(self.target_mac.0.into());
        fields.set_target_proto_addr(self.target);
    }
}
