//! What `ipx status` shows. The field names are those of its JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A summary of a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Its IPX address, unless no link carries IPX.
    pub address: Option<String>,
    /// Its name, if it has one.
    pub name: Option<String>,
    /// The path MTU for destinations on other networks.
    pub path_mtu: u32,
    /// Its links.
    pub links: Vec<LinkStatus>,
    /// Its counters, by MIB name.
    pub counters: BTreeMap<String, u64>,
}

/// One link.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus {
    /// Such as `tap`.
    pub kind: String,
    /// Such as `tap0`.
    pub target: String,
    /// `up`, `down`, or a stage of coming up, such as `connecting`.
    pub state: String,
    /// The node's IPX address on it.
    pub address: Option<String>,
    /// Its network number.
    pub network: Option<String>,
    /// The stack's own IPv4 address and prefix on it.
    pub ipv4: Option<String>,
    /// The largest packet.
    pub mtu: u32,
    /// The framings that it broadcasts in, on Ethernet.
    pub frames: Vec<String>,
    /// Whether it accepts every framing, as with `frame=auto`.
    pub detects_frame: bool,
    /// The other end's name, with unprintable characters escaped.
    pub peer: Option<String>,
    /// This end's role, such as `master`.
    pub role: Option<String>,
    /// The delay that the two ends agreed on.
    pub delay_ms: Option<u32>,
    /// The other end's X.121 or IP address.
    pub remote: Option<String>,
    /// Why it is not up, with unprintable characters escaped.
    pub reason: Option<String>,
    /// The impairments that are in effect, such as `loss`, with values such as `3%`.
    pub impairments: BTreeMap<String, String>,
    /// Its counters, by MIB name.
    pub counters: BTreeMap<String, u64>,
}
