//! A service that the Service Advertising Protocol (SAP) advertises: the key of the SAP table.

use ipxaddress::{IpxAddress, NetworkNumber};

use super::addresses::INTERNAL_NODE;
use super::distance_vector::{Distance, RoutingProtocol};
use crate::wire::sap::{self, ALL_TYPES, Entry, HOST_TYPE, Message, Name};
use crate::wire::{Protocol, ipx};

/// An advertised service. Services sort by name, ignoring letter case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Service {
    /// The name in upper case. It is the first field, so that it determines the sort order.
    pub(super) uppercase: Name,
    /// The kind of service, such as 4 for a file server.
    pub service_type: u16,
    /// The server.
    pub address: IpxAddress,
    /// The IPX socket that the server listens on.
    pub socket: u16,
    /// The server's name.
    pub name: Name,
}

/// A configured service, which a node advertises at its own address, whether or not a program
/// serves it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StaticService {
    /// The server's name.
    pub name: Name,
    /// The kind of service.
    pub service_type: u16,
    /// The IPX socket that the server listens on.
    pub socket: u16,
}

impl Service {
    /// Creates a service from the fields of a SAP entry.
    pub fn new(name: Name, service_type: u16, address: IpxAddress, socket: u16) -> Self {
        Self {
            uppercase: name.uppercase(),
            service_type,
            address,
            socket,
            name,
        }
    }

    /// The service by which an ipxtap node advertises its host name.
    pub(super) fn host(name: Name, address: IpxAddress) -> Self {
        Self::new(name, HOST_TYPE, address, Protocol::Tcp.ipx_socket())
    }

    /// Whether two services with the same name conflict: they have the same type, but different
    /// nodes offer them.
    pub(super) fn conflicts_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.address, other.address);
        // The same node address on two networks is one host with several links. Node address 1 is
        // the exception, because every router uses that address on its internal (virtual) network.
        let is_same_node =
            ours == theirs || (ours.node == theirs.node && ours.node != INTERNAL_NODE);
        self.service_type == other.service_type && !is_same_node
    }

    pub(super) fn entry(&self, hops: u16) -> Entry {
        Entry {
            service_type: self.service_type,
            name: self.name,
            address: self.address,
            socket: self.socket,
            hops,
        }
    }
}

impl RoutingProtocol for Service {
    const SOCKET: u16 = sap::SOCKET;
    const PACKET_TYPE: u8 = ipx::PACKET_EXCHANGE;
    const PER_PACKET: usize = sap::MAX_ENTRIES;

    /// A service on network 0 is not relayed. That number means "this network", so the service's
    /// address would be wrong on any other link.
    fn may_relay(&self) -> bool {
        self.address.network != NetworkNumber::LOCAL
    }

    fn matches_type(&self, service_type: u16) -> bool {
        [ALL_TYPES, self.service_type].contains(&service_type)
    }

    fn emit(services: &[(Self, Distance)]) -> Vec<u8> {
        let entries = services
            .iter()
            .map(|(service, distance)| service.entry(distance.hops));
        let response = Message::Response {
            nearest: false,
            entries: entries.collect(),
        };
        response.emit()
    }
}
