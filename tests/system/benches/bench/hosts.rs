//! A client and a server on one bridge, as IPX nodes or as Linux hosts.

use std::process::Command;

use ipxtests::{Lan, Namespace, Node, Run};

pub struct Hosts {
    pub lan: Lan,
    ends: Ends,
}

enum Ends {
    Ipx(Vec<Node>),
    Linux([Namespace; 2]),
}

impl Hosts {
    pub fn ipx() -> Self {
        let lan = Lan::default();
        Self::of([1, 2].map(|number| lan.node(number)), lan)
    }

    /// Uses nodes that are already running: the client's, and then the server's.
    pub fn of(nodes: [Node; 2], lan: Lan) -> Self {
        Self {
            lan,
            ends: Ends::Ipx(nodes.into()),
        }
    }

    /// Two Linux hosts with offloads off. That is the fair comparison, since no network card
    /// offloads IPX.
    pub fn linux() -> Self {
        let hosts = Self::linux_with_offloads();
        if let Ends::Linux(ends) = &hosts.ends {
            for (end, port) in ends.iter().zip(["veth1", "veth2"]) {
                end.switch_offloads_off("eth0");
                hosts.lan.host.switch_offloads_off(port);
            }
        }
        hosts
    }

    pub fn linux_with_offloads() -> Self {
        let lan = Lan::default();
        let ends = Ends::Linux([1, 2].map(|number| {
            let host = lan.linux_host(number, &format!("10.91.0.{number}/24"));
            // Select CUBIC on the route. The machine's default may differ, and of the programs that
            // we measure, only iperf3 has a flag to choose it.
            host.shell("ip route replace 10.91.0.0/24 dev eth0 congctl cubic")
                .succeeds();
            host
        }));
        Self { lan, ends }
    }

    /// Sets the MTU of both Linux hosts, and of their ports on the bridge.
    pub fn with_linux_mtu(self, mtu: u16) -> Self {
        if let Ends::Linux(ends) = &self.ends {
            for (end, port) in ends.iter().zip(["veth1", "veth2"]) {
                let set = |device| format!("ip link set {device} mtu {mtu}");
                end.shell(&set("eth0")).succeeds();
                self.lan.host.shell(&set(port)).succeeds();
            }
        }
        self
    }

    pub fn client(&self, program: &str) -> Command {
        self.command(0, program)
    }

    pub fn server(&self, program: &str) -> Command {
        self.command(1, program)
    }

    /// A command that runs `program` on the client (`end` 0) or the server (1).
    fn command(&self, end: usize, program: &str) -> Command {
        match &self.ends {
            Ends::Ipx(nodes) => nodes[end].run(&[program]),
            Ends::Linux(hosts) => hosts[end].command(program),
        }
    }

    /// The server's name or address.
    pub fn server_name(&self) -> String {
        match &self.ends {
            Ends::Ipx(nodes) => nodes[1].name(),
            Ends::Linux(_) => "10.91.0.2".into(),
        }
    }

    /// The client's node and the server's node. Empty for Linux hosts.
    pub fn nodes(&self) -> &[Node] {
        match &self.ends {
            Ends::Ipx(nodes) => nodes,
            Ends::Linux(_) => &[],
        }
    }
}
