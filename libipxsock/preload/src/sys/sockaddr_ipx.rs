//! `struct sockaddr_ipx`.

use ipxaddress::{IpxAddress, NetworkNumber, Node};

/// The layout from `<netipx/ipx.h>`. The port, which IPX calls the socket number, and the network
/// number are big-endian.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct SockaddrIpx {
    family: libc::sa_family_t,
    port: [u8; 2],
    network: [u8; 4],
    /// The node address, which on Ethernet is the MAC address.
    node: [u8; 6],
    /// The byte in the IPX header that says what kind of data follows.
    pub packet_type: u8,
    /// In the ioctl `SIOCSIFADDR`, whether to add or remove an IPX interface. Otherwise 0.
    pub action: u8,
}

impl SockaddrIpx {
    pub fn new(address: IpxAddress, port: u16, packet_type: u8) -> Self {
        Self {
            family: libc::AF_IPX as _,
            port: port.to_be_bytes(),
            network: address.network.0.to_be_bytes(),
            node: address.node.0,
            packet_type,
            action: 0,
        }
    }

    pub fn port(&self) -> u16 {
        u16::from_be_bytes(self.port)
    }

    /// In `SIOCSIFADDR`, the kind of interface: ordinary, primary (the default one) or internal (a
    /// router's virtual network). That ioctl stores the kind in the port field, in the host's byte
    /// order.
    pub fn special(&self) -> u16 {
        u16::from_ne_bytes(self.port)
    }

    pub fn is_af_ipx(&self) -> bool {
        self.family == libc::AF_IPX as libc::sa_family_t
    }

    pub fn address(&self) -> IpxAddress {
        IpxAddress {
            network: NetworkNumber(u32::from_be_bytes(self.network)),
            node: Node(self.node),
        }
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        // SAFETY: the struct is 16 bytes of integers, for which any value is valid.
        unsafe { std::mem::transmute(bytes) }
    }

    pub fn bytes(self) -> [u8; 16] {
        // SAFETY: the struct is 16 bytes of integers, with no padding.
        unsafe { std::mem::transmute(self) }
    }
}
