//! The kinds of wide-area link: X.25 over TCP (XOT), PPP and Frame Relay. Each has a help text, and
//! the keys that `--link` accepts for it as `KEY=VALUE`. `docs/reference/wan.md` explains each key.

mod common;
mod line;
#[cfg(test)]
mod tests;
mod xot;

use crate::links::Kind;

/// Lists the keys that every kind has, followed by the given ones.
macro_rules! keys {
    ($($key:literal),*) => { &["mtu", "speed", "ipxwan-timeout", $($key),*] };
}

/// Like `keys!`, with the keys that both XOT kinds have.
macro_rules! xot_keys {
    ($($key:literal),*) => {
        keys![
            "local", "remote", "allow", "ipx", "ipv4", "peer", "encapsulation", "circuits",
            "switch", "pvc", "remote-pvc", "interface", "remote-interface", "modulo",
            "packet-size", "window", "reverse-charging", "idle", "hold", "hold-down",
            "max-circuits" $(, $key)*
        ]
    };
}

pub(crate) const KINDS: &[Kind] = &[
    Kind {
        name: "xot",
        keys: xot_keys!["listen"],
        help: "xot:HOST[:PORT]\n\
               Calls another router over X.25 on TCP (port 1998).\n\
               local=X121 and remote=X121 are the X.25 addresses.\n\
               To carry IPX, this and the kinds below need\n\
               --internal-network and --wan-pool. Their other keys\n\
               are in the manual, in docs/reference/wan.md.",
        parse: |spec| Ok(Box::new(xot::calling(spec)?)),
    },
    Kind {
        name: "xot-listen",
        keys: xot_keys![],
        help: "xot-listen:ADDRESS[:PORT]\n\
               Accepts XOT calls from anybody who can reach it: XOT has\n\
               no authentication. allow=X121 lists the callers, and\n\
               switch=PREFIX@HOST forwards calls.",
        parse: |spec| Ok(Box::new(xot::listening(spec)?)),
    },
    Kind {
        name: "ppp",
        keys: keys!["echo", "accm", "rtscts", "network", "node", "peer-node"],
        help: "ppp:LINE\n\
               PPP to another router. LINE is a serial device,\n\
               tcp:HOST:PORT or listen:ADDRESS:PORT.\n\
               speed=N is in bit/s [default: 115200 on a device].\n\
               network=NET numbers the link by IPXCP, for a peer without\n\
               IPXWAN, such as pppd or a dial-up client. It needs no\n\
               --wan-pool. With network=0, the peer gives the number.",
        parse: |spec| Ok(Box::new(line::ppp(spec)?)),
    },
    Kind {
        name: "frame-relay",
        keys: keys!["dlci", "accm", "rtscts"],
        help: "frame-relay:LINE\n\
               Frame Relay on a LINE as for ppp, with a link for each\n\
               dlci=N [default: 16].",
        parse: |spec| Ok(Box::new(line::frame_relay(spec)?)),
    },
];
