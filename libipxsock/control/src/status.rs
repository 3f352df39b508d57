//! What `ipx status` shows. The field names are those of its JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A summary of a node (a running `ipxtap` daemon).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Its IPX address, unless no link carries IPX.
    pub address: Option<String>,
    /// Its name, if it has one.
    pub name: Option<String>,
    /// The largest packet that it sends to networks beyond a router. IPX cannot discover this path
    /// MTU, so it is a setting.
    pub path_mtu: u32,
    /// Its links.
    pub links: Vec<LinkStatus>,
    /// Its counters, by MIB name.
    pub counters: BTreeMap<String, u64>,
}

/// One link.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// The type of link, such as `tap`.
    pub kind: String,
    /// The device or address that the link attaches to, such as `tap0`.
    pub target: String,
    /// `up`, `down`, or a stage of coming up, such as `connecting`.
    pub state: String,
    /// The node's IPX address on the link.
    pub address: Option<String>,
    /// The link's IPX network number.
    pub network: Option<String>,
    /// The stack's own IPv4 address and prefix on the link.
    pub ipv4: Option<String>,
    /// The largest packet that the link carries, in bytes.
    pub mtu: u32,
    /// On Ethernet, the framings (ways to put IPX in an Ethernet frame) in which the link
    /// broadcasts.
    pub frames: Vec<String>,
    /// Whether the link accepts every framing, as with `frame=auto`.
    pub detects_frame: bool,
    /// On a WAN link, the other end's name, with unprintable characters escaped. For a DOSBox
    /// server with `join=`, the Ethernet device to which it is bridged.
    pub peer: Option<String>,
    /// This end's role in the handshake of a WAN link, such as `master`.
    pub role: Option<String>,
    /// The delay of a WAN link. It is measured in the IPXWAN handshake, or estimated if the link
    /// came up without that handshake.
    pub delay_ms: Option<u32>,
    /// Where the other end is: an IP host and port, or a serial device. A WAN circuit's X.121
    /// address (on X.25) or number (on Frame Relay) comes first, as in `DLCI 16 at /dev/ttyS0`.
    pub remote: Option<String>,
    /// Why the link is not up, with unprintable characters escaped.
    pub reason: Option<String>,
    /// The impairments (simulated network faults) that are in effect, such as `loss`, with values
    /// such as `3%`.
    pub impairments: BTreeMap<String, String>,
    /// Its counters, by MIB name.
    pub counters: BTreeMap<String, u64>,
}
