//! The [`Driver`] that does the I/O of a `dosbox:` link. The link joins a server of DOSBox's
//! IPX-over-UDP tunnel as a client.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::time::Duration;

use ipxcontrol::LinkStatus;
use ipxstack::address::NetworkNumber;
use ipxstack::link::dosbox::{Client, node_of};
use ipxstack::network::LinkId;
use ipxstack::{Instant, LinkConfig, Stack};

use super::common::{ipv4, only_ipv4, open_socket, parse_common};
use crate::links::lookup::Lookup;
use crate::links::report::link_status;
use crate::links::{BATCH, Driver, DriverConfig, Io, NodeSettings, SettingError, Spec};
use crate::parse::HostPort;

/// How often to look up the server and reconnect while the link is down. The server's address or
/// our own may have changed.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
struct ClientConfig {
    host_port: HostPort,
    config: LinkConfig,
}

pub(super) fn parse_config(spec: &Spec) -> Result<Box<dyn DriverConfig>, SettingError> {
    let (host_port, mut config) = parse_common(spec)?;
    // The server forwards by the destination in the IPX header, so a client cannot be the next hop
    // to another network. So mark the link as a *leaf*, across which the stack forwards nothing.
    config.is_leaf = true;
    Ok(Box::new(ClientConfig { host_port, config }))
}

impl DriverConfig for ClientConfig {
    fn open(&self, io: &mut Io, _: &NodeSettings) -> anyhow::Result<Box<dyn Driver>> {
        Ok(Box::new(ClientDriver {
            id: io.stack.attach(self.config.clone(), Client::default()),
            host_port: self.host_port.clone(),
            lookup: None,
            next_lookup: Some(io.now),
            connect_attempts: 0,
            socket: None,
            readable: false,
            last_error: None,
        }))
    }

    fn network(&self) -> Option<NetworkNumber> {
        (!self.config.learns_network).then_some(self.config.network)
    }
}

struct ClientDriver {
    id: LinkId,
    host_port: HostPort,
    lookup: Option<Lookup>,
    next_lookup: Option<Instant>,
    /// Selects which of the server's addresses to try next.
    connect_attempts: usize,
    socket: Option<UdpSocket>,
    readable: bool,
    /// The latest error, which `ipx status` shows while the link is down.
    last_error: Option<String>,
}

impl ClientDriver {
    /// While the link is down, periodically resolves the server's name and connects to it.
    fn find_server(&mut self, io: &mut Io) -> io::Result<()> {
        if io.stack.is_link_up(self.id) {
            (self.next_lookup, self.lookup, self.last_error) = (None, None, None);
            return Ok(());
        }
        if *self.next_lookup.get_or_insert(io.now + LOOKUP_INTERVAL) <= io.now {
            self.next_lookup = Some(io.now + LOOKUP_INTERVAL);
            match (self.host_port.literal(), &self.lookup) {
                (Some(server), _) => return self.connect(io, vec![server]),
                (None, None) => {
                    // The lookup gets the event loop's token 1, because the UDP socket has token 0.
                    self.lookup = Some(Lookup::start(
                        self.host_port.clone(),
                        io.registry,
                        io.token(1),
                    )?)
                }
                (None, Some(_)) => {}
            }
        }
        match self.lookup.as_ref().and_then(Lookup::answer) {
            Some(answer) => {
                self.lookup = None;
                self.connect(io, answer?)
            }
            None => Ok(()),
        }
    }

    /// Connects to one of `addresses`. Successive calls rotate through them.
    fn connect(&mut self, io: &mut Io, addresses: Vec<SocketAddr>) -> io::Result<()> {
        let addresses = only_ipv4(addresses)?;
        let server = addresses[self.connect_attempts % addresses.len()];
        self.connect_attempts += 1;
        let socket = open_socket(io, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0))?;
        socket.connect(server)?;
        // In DOSBox's tunnel, a client's IPX node address consists of its IP address and UDP port.
        // To keep it stable, keep the old socket unless the local IP address or the server has
        // changed.
        let addresses_of =
            |socket: &UdpSocket| Some((socket.local_addr().ok()?.ip(), socket.peer_addr().ok()?));
        if self.socket.as_ref().and_then(addresses_of) != addresses_of(&socket) {
            let node = ipv4(socket.local_addr()?).map(node_of).unwrap_or_default();
            io.stack
                .with_link(io.now, self.id, |client: &mut Client, interface| {
                    client.connect(io.now, interface, node);
                });
            self.socket = Some(socket);
        }
        Ok(())
    }
}

impl Driver for ClientDriver {
    fn wake(&mut self, _: usize) {
        self.readable = true;
    }

    fn deadline(&self) -> Option<Instant> {
        self.readable.then_some(Instant::ZERO).or(self.next_lookup)
    }

    fn receive(&mut self, io: &mut Io) {
        if let Err(error) = self.find_server(io) {
            io.warn(format!(
                "cannot reach the server, and will try again: {error}"
            ));
            self.last_error = Some(error.to_string());
        }
        let Some(socket) = self.socket.as_ref().filter(|_| self.readable) else {
            self.readable = false;
            return;
        };
        for _ in 0..BATCH {
            match socket.recv(io.buffer) {
                Ok(len) => io.stack.receive(io.now, self.id, &io.buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.readable = false;
                    break;
                }
                // An ICMP error for an earlier datagram.
                Err(error) => self.last_error = Some(error.to_string()),
            }
        }
    }

    fn transmit(&mut self, io: &mut Io) -> bool {
        let mut errors = Vec::new();
        let made_room = io.stack.transmit(self.id, |packet| {
            match self.socket.as_ref().map(|socket| socket.send(packet)) {
                Some(Ok(_)) => {}
                Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => return false,
                Some(Err(error)) => errors.push(error),
                None => errors.push(rustix::io::Errno::NOTCONN.into()),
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
        let mut status = link_status(stack, self.id);
        let server = self
            .socket
            .as_ref()
            .and_then(|socket| socket.peer_addr().ok());
        status.remote = server.map(|address| address.to_string());
        status.reason = self
            .last_error
            .clone()
            .filter(|_| !stack.is_link_up(self.id));
        vec![status]
    }
}
