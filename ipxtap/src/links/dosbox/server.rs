//! The [`Driver`] that does the I/O of a `dosbox-server:` link, the server of DOSBox's IPX-over-UDP
//! tunnel.
//!
//! Each frame that the driver exchanges with the stack is a datagram's [`UdpAddresses`], followed by
//! the datagram.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ipxcontrol::LinkStatus;
use ipxstack::address::{NetworkNumber, Node};
use ipxstack::link::Medium;
use ipxstack::link::dosbox::{Server, ServerLimits, UdpAddresses};
use ipxstack::network::LinkId;
use ipxstack::{Instant, LinkConfig, Stack};

use super::common::{only_ipv4, open_socket, parse_common};
use super::socket::ServerSocket;
use crate::links::lookup::ListenAddress;
use crate::links::report::link_status;
use crate::links::{BATCH, Driver, DriverConfig, Io, NodeSettings, SettingError, Spec};
use crate::parse;

#[derive(Debug)]
struct ServerConfig {
    listen: ListenAddress,
    config: LinkConfig,
    /// The server's own node address, from `node=`.
    node: Option<Node>,
    limits: ServerLimits,
    /// The device of the Ethernet link to which `join=` bridges the clients.
    join: Option<String>,
}

pub(super) fn parse_config(spec: &Spec) -> Result<Box<dyn DriverConfig>, SettingError> {
    let (host_port, mut config) = parse_common(spec)?;
    let join = spec.get("join", parse::device)?;
    if let Some(device) = &join {
        config.medium = Medium::BridgePort;
        if let Some((key, _)) =
            (spec.keys.iter()).find(|(key, _)| key == "network" || key == "node")
        {
            let text = format!(
                "with join=, the server has the address of the link on {device}: give {key}= to that link instead"
            );
            return Err(SettingError::in_key(key, text));
        }
    }
    let max_clients = spec.get("guests", |text| parse::number(text, 1..=1024))?;
    let seconds = spec.get("timeout", |text| parse::number(text, 1..=86_400))?;
    Ok(Box::new(ServerConfig {
        listen: ListenAddress::new(host_port),
        config,
        join,
        node: spec.get("node", parse::node)?,
        limits: ServerLimits {
            max_clients: max_clients.unwrap_or(64),
            timeout: Duration::from_secs(seconds.unwrap_or(300)),
        },
    }))
}

impl DriverConfig for ServerConfig {
    fn open(&self, io: &mut Io, node: &NodeSettings) -> anyhow::Result<Box<dyn Driver>> {
        let host_port = &self.listen;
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
        let socket = ServerSocket::new(socket)?;
        let mut config = self.config.clone();
        config.node = self.node.unwrap_or(node.node);
        let id = io.stack.attach(config, Server::new(self.limits));
        io.stack.set_link_up(id, true);
        Ok(Box::new(ServerDriver {
            id,
            socket,
            readable: true,
        }))
    }

    fn listen_address(&self) -> Option<&ListenAddress> {
        Some(&self.listen)
    }

    fn network(&self) -> Option<NetworkNumber> {
        (!self.config.learns_network).then_some(self.config.network)
    }

    fn join(&self) -> Option<&str> {
        self.join.as_deref()
    }
}

struct ServerDriver {
    id: LinkId,
    socket: ServerSocket,
    readable: bool,
}

impl Driver for ServerDriver {
    fn wake(&mut self, _: usize) {
        self.readable = true;
    }

    fn deadline(&self) -> Option<Instant> {
        // `Instant::ZERO` means at once: the socket may have more datagrams to read.
        self.readable.then_some(Instant::ZERO)
    }

    fn receive(&mut self, io: &mut Io) {
        // Read nothing unless the socket is readable.
        for _ in 0..BATCH * usize::from(self.readable) {
            match self.socket.receive(&mut io.buffer[UdpAddresses::LEN..]) {
                Ok((len, addresses)) => {
                    let frame = &mut io.buffer[..UdpAddresses::LEN + len];
                    frame[..UdpAddresses::LEN].copy_from_slice(&addresses.octets());
                    io.stack.receive(io.now, self.id, frame);
                }
                Err(_) => {
                    self.readable = false;
                    break;
                }
            }
        }
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        let mut errors = Vec::new();
        // If the closure returns false, the frame and all later ones stay queued in the stack.
        let made_room = io.stack.transmit(self.id, |frame| {
            let (addresses, datagram) = UdpAddresses::parse(frame).expect("a frame has addresses");
            match self.socket.send(addresses, datagram) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                sent => errors.extend(sent.err()),
            }
            true
        });
        io.discard_unwritten(self.id, &errors);
        made_room
    }

    fn links(&self) -> &[LinkId] {
        std::slice::from_ref(&self.id)
    }

    fn status(&self, stack: &Stack) -> Vec<LinkStatus> {
        vec![link_status(stack, self.id)]
    }
}
