//! The front door's calls on sockets. Those that need the network layers are here, and the others
//! are on the transport itself.

use ipxaddress::{Binding, Endpoint, Host, Scope};

use super::Stack;
use crate::endpoint::{Flow, Holder, PortSpace};
use crate::gateway::Gateways;
use crate::network::Network;
use crate::raw::{Outgoing, Raw};
use crate::spx::Spx;
use crate::tcp::{self, ListenerId, StreamId, Tcp};
use crate::udp::{SocketId, Udp};
use crate::{Error, Instant};

impl Stack {
    /// The calls on open TCP sockets.
    pub fn tcp(&mut self) -> &mut Tcp {
        &mut self.tcp
    }

    /// Starts a connection. An event tells how it went.
    pub fn tcp_connect(
        &mut self,
        now: Instant,
        local: Binding,
        remote: Endpoint,
        options: tcp::Options,
    ) -> Result<StreamId, Error> {
        self.tcp
            .connect(now, &self.layers, &mut self.ports, local, remote, options)
    }

    /// Listens, and holds up to `backlog` connections that are not accepted yet.
    pub fn tcp_listen(
        &mut self,
        binding: Binding,
        backlog: usize,
        options: tcp::Options,
    ) -> Result<ListenerId, Error> {
        let binding = self.bindable(binding)?;
        self.tcp.listen(&mut self.ports, binding, backlog, options)
    }

    /// Stops listening, and resets the connections that were not accepted.
    pub fn tcp_close_listener(&mut self, id: ListenerId) {
        self.tcp.close_listener(&mut self.ports, id);
    }

    /// Returns `port` unless a connection uses it, even one in TIME-WAIT. For 0, returns a free
    /// ephemeral port. The port is not reserved.
    pub fn tcp_free_port(&mut self, port: u16) -> Option<u16> {
        let is_unused = |port| !self.tcp.table.uses_port(port);
        match port {
            0 => self.ports.choose_wildcard_port(is_unused),
            _ => is_unused(port).then_some(port),
        }
    }

    /// The calls on open UDP sockets.
    pub fn udp(&mut self) -> &mut Udp {
        &mut self.udp
    }

    /// Opens a UDP socket.
    pub fn udp_bind(&mut self, binding: Binding) -> Result<SocketId, Error> {
        let binding = self.bindable(binding)?;
        self.udp.bind(&mut self.ports, binding, false)
    }

    /// Opens a UDP socket whose binding others of its kind may have too. The latest gets the datagrams.
    pub fn udp_bind_shared(&mut self, binding: Binding) -> Result<SocketId, Error> {
        let binding = self.bindable(binding)?;
        self.udp.bind(&mut self.ports, binding, true)
    }

    /// Makes a UDP socket hear from `remote` alone. That frees its port for another socket.
    pub fn udp_connect(&mut self, id: SocketId, remote: Endpoint) -> Result<Flow, Error> {
        self.udp.connect(&self.layers, &mut self.ports, id, remote)
    }

    /// Undoes [`udp_connect`](Self::udp_connect). Fails if another socket has taken the port since.
    pub fn udp_disconnect(&mut self, id: SocketId) -> Result<(), Error> {
        self.udp.disconnect(&mut self.ports, id)
    }

    /// Closes a UDP socket, and releases its port.
    pub fn udp_close(&mut self, id: SocketId) {
        self.udp.close(&mut self.ports, id);
    }

    /// Sends a datagram. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn udp_send(
        &mut self,
        now: Instant,
        id: SocketId,
        remote: Endpoint,
        data: &[u8],
    ) -> Result<(), Error> {
        self.udp.send(now, &mut self.layers, id, remote, data)
    }

    /// The calls on raw IPX sockets.
    pub fn raw(&mut self) -> &mut Raw {
        &mut self.raw
    }

    /// Opens the raw IPX socket `socket`, or a dynamic one if that is 0. Returns its number.
    pub fn raw_bind(&mut self, socket: u16) -> Result<u16, Error> {
        self.ports
            .reserve(PortSpace::Ipx, socket, Holder::RawSocket)
    }

    /// Closes a raw IPX socket.
    pub fn raw_close(&mut self, socket: u16) {
        self.ports
            .release(PortSpace::Ipx, socket, Holder::RawSocket);
    }

    /// Sends a raw IPX packet. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn raw_send(&mut self, packet: &Outgoing) -> Result<(), Error> {
        self.raw.send(&mut self.layers, &self.ports, packet)
    }

    /// The calls on SPX sockets.
    pub fn spx(&mut self) -> Spx<'_> {
        Spx {
            table: &mut self.spx,
            ports: &mut self.ports,
            layers: &mut self.layers,
        }
    }

    /// The calls on gateways.
    pub fn gateways(&mut self) -> Gateways<'_> {
        Gateways {
            state: &mut self.gateways,
            layers: &mut self.layers,
            ports: &mut self.ports,
            tcp_flows: &self.tcp.table,
            udp_flows: &self.udp.flows,
        }
    }

    /// Whether `host` is one of this node's addresses.
    pub fn is_local(&self, host: Host) -> bool {
        self.layers.is_local(host)
    }

    fn bindable(&self, binding: Binding) -> Result<Binding, Error> {
        match binding.scope {
            // A server that outlives the daemon binds again before any router has answered.
            Scope::Host(Host::Ipx(own)) if self.layers.links.may_become_own(own) => Ok(binding),
            Scope::Host(host) if !self.is_local(host) => Err(Error::AddressNotAvailable),
            _ => Ok(binding),
        }
    }
}
