//! The ioctls and `/proc` files with which programs for Linux's `AF_IPX` inspect a node (a running
//! `ipxtap` daemon), and try to configure it.

use arrayvec::ArrayString;
use ipxaddress::{IpxAddress, NetworkNumber};
use serde::{Deserialize, Serialize};

/// What an ioctl asks for. Only the daemon's own settings configure a node, so the daemon grants a
/// request only if the node is already in the requested state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are described with their variant")]
pub enum Change {
    /// `SIOCSIFADDR` adds an IPX interface, which is a device with one framing. The node must
    /// already have a link that matches it. A network number or node address of 0 in `address`
    /// matches any value. `is_primary` asks for the interface to be the default one.
    AddInterface {
        on: DeviceFrame,
        address: IpxAddress,
        is_primary: bool,
    },
    /// `SIOCSIFADDR` removes an interface.
    RemoveInterface(DeviceFrame),
    /// `SIOCSIFADDR` adds the internal network (a virtual network inside a router), with this
    /// address on it.
    AddInternalNetwork(IpxAddress),
    /// `SIOCSIFADDR` removes the internal network.
    RemoveInternalNetwork,
    /// `SIOCADDRT` adds a route to `network` through `router`.
    AddRoute {
        network: NetworkNumber,
        router: IpxAddress,
    },
    /// `SIOCDELRT` removes the route to this network.
    RemoveRoute(NetworkNumber),
    /// `SIOCAIPXITFCRT`: whether an interface is created automatically when a frame arrives and no
    /// interface exists for its device and framing.
    CreateInterfaces(bool),
    /// `SIOCAIPXPRISLT`: whether the primary (default) interface is selected automatically.
    SelectPrimary(bool),
}

/// A device and a framing (a way to put IPX in an Ethernet frame), which together identify one of
/// Linux's IPX interfaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceFrame {
    /// The device's name.
    pub device: ArrayString<{ libc::IFNAMSIZ }>,
    /// One of the `IPX_FRAME_` numbers.
    pub frame: u8,
}

/// A file in `/proc/net/ipx`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they are the names of the files")]
pub enum ProcFile {
    Interface,
    Route,
    Socket,
}
