//! The hosts of one test case: its own, its peer, and an address that never answers.

use std::ffi::OsStr;
use std::process::Command;

use ipxtests::{Lan, Namespace, Node, Run};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Without `ipx run`.
    Kernel,
    /// Under `ipx run`, with the same IP hosts as in `Kernel`.
    Ip,
    /// Under `ipx run`, with IPX nodes and no IP but loopback.
    Ipx,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Kernel, Self::Ip, Self::Ipx];
}

/// The variables that tell a case the names to look up, with their values for IP and for IPX.
const NAMES: [(&str, &str, &str); 6] = [
    ("OWN4", "192.0.2.1", "2a.020000000001.ipx"),
    ("OWN6", "2001:db8::1", "2a.020000000001.ipx"),
    ("PEER4", "192.0.2.2", "2a.020000000002.ipx"),
    ("PEER6", "2001:db8::2", "2a.020000000002.ipx"),
    ("SILENT4", "192.0.2.9", "2a.020000000009.ipx"),
    ("UNROUTED4", "203.0.113.1", "bad.020000000001.ipx"),
];

enum Host {
    Linux(Namespace),
    Node(Node),
}

pub struct Hosts {
    own: Host,
    peer: Host,
    names: [(&'static str, &'static str); 6],
    pub lan: Lan,
}

impl Hosts {
    pub fn new(mode: Mode) -> Self {
        let lan = Lan::default();
        let own = match mode {
            Mode::Kernel => Host::Linux(linux_host(&lan, 1)),
            Mode::Ip => Host::Node(Node {
                host: linux_host(&lan, 1),
                ..lan.node(1)
            }),
            Mode::Ipx => Host::Node(lan.node(1)),
        };
        let (peer, names) = match mode {
            Mode::Ipx => (
                Host::Node(lan.node(2)),
                NAMES.map(|(variable, _, ipx)| (variable, ipx)),
            ),
            _ => (
                Host::Linux(linux_host(&lan, 2)),
                NAMES.map(|(variable, ip, _)| (variable, ip)),
            ),
        };
        Self {
            own,
            peer,
            names,
            lan,
        }
    }

    /// The names of the case's own host, for IPv4 and for IPv6.
    pub fn own_names(&self) -> [&str; 2] {
        [self.names[0].1, self.names[1].1]
    }

    pub fn on_own(&self, program: impl AsRef<OsStr>) -> Command {
        self.command(&self.own, program.as_ref())
    }

    pub fn on_peer(&self, program: impl AsRef<OsStr>) -> Command {
        self.command(&self.peer, program.as_ref())
    }

    fn command(&self, host: &Host, program: &OsStr) -> Command {
        let mut command = match host {
            Host::Linux(namespace) => namespace.command("env"),
            Host::Node(node) => node.run(&["env"]),
        };
        command.arg(program).envs(self.names);
        command
    }
}

/// Adds a Linux host with an IPv4 and an IPv6 address. It has a neighbour entry for `SILENT4`, so
/// that ARP does not report that address as unreachable.
fn linux_host(lan: &Lan, number: u8) -> Namespace {
    let host = lan.linux_host(number, &format!("192.0.2.{number}/24"));
    let script = format!(
        "ip address add 2001:db8::{number}/64 dev eth0 nodad
         ip neighbour add 192.0.2.9 lladdr 02:00:00:00:00:09 dev eth0"
    );
    host.shell(&script).succeeds();
    host
}
