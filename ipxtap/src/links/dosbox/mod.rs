//! `dosbox:` and `dosbox-server:`: the UDP sockets of DOSBox's tunnel.

mod client;
mod common;
mod server;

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
        keys: &["network", "node", "mtu", "guests", "timeout"],
        help: "dosbox-server:ADDRESS[:PORT]\n\
               Is such a server. Whoever can reach it may join.\n\
               guests=N is the most at a time [default: 64].\n\
               timeout=SECONDS drops a silent one [default: 300].",
        parse: server::parse_config,
    },
];
