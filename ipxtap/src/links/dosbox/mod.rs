//! The `dosbox:` and `dosbox-server:` links, which tunnel IPX over UDP as DOSBox does.
//!
//! This module owns the UDP sockets, and does their I/O. The protocol is in
//! [`ipxstack::link::dosbox`].

mod client;
mod common;
mod server;
mod socket;

use crate::links::Kind;

pub(crate) const KINDS: &[Kind] = &[
    Kind {
        name: "dosbox",
        keys: &["network", "mtu"],
        help: "dosbox:HOST[:PORT]\n\
               Joins a DOSBox IPX server, by default on UDP port 213.",
        parse: client::parse_config,
    },
    Kind {
        name: "dosbox-server",
        keys: &["network", "node", "mtu", "guests", "timeout", "join"],
        help: "dosbox-server:ADDRESS[:PORT]\n\
               Runs a DOSBox IPX server. Anyone who can reach it may join.\n\
               guests=N limits the number of clients [default: 64].\n\
               timeout=SECONDS drops a silent client [default: 300].\n\
               join=DEVICE makes the clients stations of the network on\n\
               the ether: or tap: link on DEVICE.",
        parse: server::parse_config,
    },
];
