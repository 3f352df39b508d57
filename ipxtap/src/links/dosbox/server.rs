//! The driver of a `dosbox-server:` link.
//!
//! A client's node number is its IPv4 address and UDP port. Each frame that the driver exchanges
//! with the stack is that node number followed by the IPX packet.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ipxcontrol::LinkStatus;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::dosbox::{Server, ServerLimits, address_of, node_of};
use ipxstack::network::LinkId;
use ipxstack::{Instant, LinkConfig, Stack};

use super::common::{ipv4, only_ipv4, open_socket, parse_common};
use crate::links::report::device_status;
use crate::links::{BATCH, Driver, DriverConfig, Io, NodeSettings, SettingError, Spec};
use crate::parse;
use crate::parse::HostPort;

const NODE_LEN: usize = size_of::<Node>();

#[derive(Debug)]
struct ServerConfig {
    host_port: HostPort,
    config: LinkConfig,
    node: Option<Node>,
    limits: ServerLimits,
}

pub(super) fn parse_config(spec: &Spec) -> Result<Box<dyn DriverConfig>, SettingError> {
    let (host_port, config) = parse_common(spec)?;
    let max_clients = spec.get("guests", |text| parse::number(text, 1..=1024))?;
    let seconds = spec.get("timeout", |text| parse::number(text, 1..=86_400))?;
    Ok(Box::new(ServerConfig {
        host_port,
        config,
        node: spec.get("node", parse::node)?,
        limits: ServerLimits {
            max_clients: max_clients.unwrap_or(64),
            timeout: Duration::from_secs(seconds.unwrap_or(300)),
        },
    }))
}

impl DriverConfig for ServerConfig {
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>> {
        let host_port = &self.host_port;
        let addresses = (host_port.resolve().and_then(only_ipv4))
            .with_context(|| format!("cannot look up {host_port}"))?;
        let socket = open_socket(io, addresses[0]).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "give a port from 1024 up, or run as root",
                ErrorKind::AddrInUse => "stop the program that uses the port, or give another",
                _ => "give an address of this host, or 0.0.0.0 for all",
            };
            anyhow!(error).context(format!("cannot serve on {host_port} ({remedy})"))
        })?;
        let mut config = self.config.clone();
        config.node = self.node.unwrap_or(node.node);
        let id = io.stack.attach(config, Server::new(self.limits));
        io.stack.set_link_up(id, true);
        Ok(Box::new(ServerDriver {
            id,
            socket,
            readable: true,
            out_errors: 0,
        }))
    }

    fn network(&self) -> Option<NetworkNumber> {
        (!self.config.learns_network).then_some(self.config.network)
    }
}

struct ServerDriver {
    id: LinkId,
    socket: UdpSocket,
    readable: bool,
    out_errors: u64,
}

impl Driver for ServerDriver {
    fn wake(&mut self, _: usize) {
        self.readable = true;
    }

    fn deadline(&self) -> Option<Instant> {
        self.readable.then_some(Instant::ZERO)
    }

    fn receive(&mut self, io: &mut Io) {
        for _ in 0..BATCH * usize::from(self.readable) {
            match self.socket.recv_from(&mut io.buffer[NODE_LEN..]) {
                Ok((len, from)) => {
                    let client = ipv4(from).map(node_of).unwrap_or_default();
                    io.buffer[..NODE_LEN].copy_from_slice(&client.0);
                    io.stack
                        .receive(io.now, self.id, &io.buffer[..NODE_LEN + len]);
                }
                Err(_) => {
                    self.readable = false;
                    break;
                }
            }
        }
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        io.stack.transmit(self.id, |frame| {
            let (client, packet) = frame
                .split_first_chunk()
                .expect("a frame starts with a node");
            match self.socket.send_to(packet, address_of(Node(*client))) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                sent => self.out_errors += u64::from(sent.is_err()),
            }
            true
        })
    }

    fn links(&self) -> &[LinkId] {
        std::slice::from_ref(&self.id)
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        vec![device_status(stack, self.id, self.out_errors)]
    }
}
