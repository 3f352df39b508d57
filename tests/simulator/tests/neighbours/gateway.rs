//! Tests that one peer cannot fill a gateway's table of flows, and that one program cannot take the
//! gateway's share of the link.
//!
//! A *gateway* is a TUN device through which the kernel's TCP and UDP reach IPX. Here it is on the
//! server, and a further stack plays the kernel. A *stand-in* is the IPv4 address by which that
//! kernel knows an IPX peer.

use std::net::{IpAddr, Ipv4Addr};

use ipxstack::address::{Host, IpxAddress, Scope};
use ipxstack::gateway::{
    self, Advertised, Answer, Directory, GatewayId, KernelPacket, MAX_FLOWS, Reach,
};
use ipxstack::network::LinkId;
use ipxstack::{Config, LinkConfig, Stack};

use crate::link_queues::{Download, slow_network};
use crate::network::{HOSTILE, Network, POLITE, PORT, SERVER, address, endpoint};

const KERNEL: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 100);

fn stand_in(station: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, 0, station as u8)
}

struct StandIns;

impl Directory for StandIns {
    fn node(&mut self, wanted: IpAddr) -> Option<IpxAddress> {
        let mut peers = [HOSTILE, POLITE].into_iter();
        peers.find(|&peer| stand_in(peer) == wanted).map(address)
    }

    fn stand_in(&mut self, wanted: IpxAddress) -> Option<Ipv4Addr> {
        let mut peers = [HOSTILE, POLITE].into_iter();
        peers.find(|&peer| address(peer) == wanted).map(stand_in)
    }

    fn answer(&mut self, _: &[u8], _: Advertised, _: bool) -> Answer {
        Answer::Never
    }
}

struct Kernel {
    stack: Stack,
    device: LinkId,
    gateway: GatewayId,
}

impl Kernel {
    fn new(network: &mut Network) -> Self {
        let config = gateway::Config {
            ipv4: KERNEL,
            ipv6: "fd49:5058:1791:ffff:ffff::".parse().unwrap(),
            name_server: Ipv4Addr::new(198, 19, 255, 255),
            reach: Reach::Published(vec![PORT]),
            user: 1000,
            is_privileged: false,
        };
        let mut stack = Stack::new(Config::default(), [9; 16]);
        Self {
            device: stack.add_link(LinkConfig::tun(KERNEL.into())),
            stack,
            gateway: network.stacks[SERVER].gateways().open(config).unwrap(),
        }
    }

    /// Passes the packets between the kernel and its gateway.
    fn exchange(&mut self, network: &mut Network) {
        let (now, mut gateways) = (network.now, network.stacks[SERVER].gateways());
        gateways.process_pending(now, &mut StandIns);
        gateways.transmit(self.gateway, |packet| {
            self.stack.receive(now, self.device, packet.bytes)
        });
        self.stack.poll(now);
        self.stack.transmit(self.device, |packet| {
            gateways.receive(
                now,
                self.gateway,
                KernelPacket::single(packet),
                &mut StandIns,
            );
            true
        });
    }
}

#[test]
fn a_peer_cannot_take_all_flows_of_a_gateway() {
    let mut network = Network::new();
    let mut kernel = Kernel::new(&mut network);
    let listener = (kernel.stack).tcp_listen(Scope::Unspec.port(PORT), 4096, Default::default());
    let mut serve = |network: &mut Network| {
        kernel.exchange(network);
        while kernel.stack.tcp().accept(listener.unwrap()).is_some() {}
    };
    for port in 0..MAX_FLOWS as u16 {
        let (local, now) = (Scope::Unspec.port(2000 + port), network.now);
        let hostile = &mut network.stacks[HOSTILE];
        (hostile.tcp_connect(now, local, endpoint(SERVER), Default::default())).unwrap();
        // Run one step after every hundred connections.
        network.run(usize::from(port % 100 == 0), &mut serve);
    }
    network.run(10, &mut serve);
    let id = network.tcp_connect(POLITE, SERVER);
    network.run(10, &mut serve);
    assert_eq!(network.stacks[POLITE].tcp().status(id), Ok(true));
    let flows = network.counter(SERVER, "gatewayCurrFlows");
    // One peer may have three quarters of the table. The last flow is the polite peer's.
    assert_eq!(flows, MAX_FLOWS as u64 / 4 * 3 + 1);
}

/// A server that answers each request from a new port, as in TFTP, starts a flow for each.
#[test]
fn udp_to_one_peer_cannot_take_all_flows_of_a_gateway() {
    let mut network = Network::new();
    let mut kernel = Kernel::new(&mut network);
    let peer = Host::Inet(stand_in(HOSTILE)).port(PORT);
    for port in 0..MAX_FLOWS as u16 {
        let socket = (kernel.stack.udp_bind(Scope::Unspec.port(2000 + port))).unwrap();
        (kernel.stack.udp_send(network.now, socket, peer, b"answer")).unwrap();
        kernel.stack.udp_close(socket);
        network.run(usize::from(port % 100 == 0), |it| kernel.exchange(it));
    }
    network.run(10, |it| kernel.exchange(it));
    let flows = network.counter(SERVER, "gatewayCurrFlows");
    assert_eq!(flows, MAX_FLOWS as u64 / 4 * 3);
    // The oldest flows have made room, so no answer was dropped.
    assert_eq!(network.counter(SERVER, "gatewayOverflows"), 0);
}

#[test]
fn a_program_that_floods_the_link_does_not_starve_a_gateway() {
    let mut network = slow_network();
    let download = Download::start(&mut network, HOSTILE);
    let flooder = (
        SERVER,
        network.stacks[SERVER]
            .udp_bind(Scope::Unspec.port(0))
            .unwrap(),
    );
    let mut kernel = Kernel::new(&mut network);
    let socket = kernel.stack.udp_bind(Scope::Unspec.port(PORT)).unwrap();
    network.udp_bind(POLITE);
    network.run(500, |network| {
        download.serve(network);
        while network.udp_send(flooder, endpoint(HOSTILE), 1400) {}
        let peer = Host::Inet(stand_in(POLITE)).port(PORT);
        (kernel.stack.udp_send(network.now, socket, peer, b"small")).unwrap();
        kernel.exchange(network);
    });
    network.run(200, |_| ());
    assert_eq!(network.udp_count(POLITE, endpoint(SERVER)), 500);
}
