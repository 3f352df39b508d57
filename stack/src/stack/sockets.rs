//! The front door's calls on sockets. Those that need the network layers are here, and the others
//! are on the transport itself.

use ipxaddress::{Binding, Endpoint, Host, Scope};

use super::Stack;
use crate::endpoint::Flow;
use crate::gateway::Gateways;
use crate::network::Network;
use crate::network::raw::{Outgoing, Raw};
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
        self.tcp.connect(now, &self.layers, local, remote, options)
    }

    /// Listens, and holds up to `backlog` connections that are not accepted yet.
    pub fn tcp_listen(
        &mut self,
        binding: Binding,
        backlog: usize,
        options: tcp::Options,
    ) -> Result<ListenerId, Error> {
        self.tcp.listen(self.bindable(binding)?, backlog, options)
    }

    /// The calls on open UDP sockets.
    pub fn udp(&mut self) -> &mut Udp {
        &mut self.udp
    }

    /// Opens a UDP socket.
    pub fn udp_bind(&mut self, binding: Binding) -> Result<SocketId, Error> {
        self.udp.bind(self.bindable(binding)?, false)
    }

    /// Opens a UDP socket whose binding others of its kind may have too. The latest gets the datagrams.
    pub fn udp_bind_shared(&mut self, binding: Binding) -> Result<SocketId, Error> {
        self.udp.bind(self.bindable(binding)?, true)
    }

    /// Makes a UDP socket hear from `remote` alone. That frees its port for another socket.
    pub fn udp_connect(&mut self, id: SocketId, remote: Endpoint) -> Result<Flow, Error> {
        self.udp.connect(&self.layers, id, remote)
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

    /// Sends a raw IPX packet. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn raw_send(&mut self, packet: &Outgoing) -> Result<(), Error> {
        self.raw.send(&mut self.layers, packet)
    }

    /// The calls on SPX sockets.
    pub fn spx(&mut self) -> Spx<'_> {
        Spx {
            table: &mut self.spx,
            raw: &mut self.raw,
            layers: &mut self.layers,
        }
    }

    /// The calls on gateways.
    pub fn gateways(&mut self) -> Gateways<'_> {
        Gateways {
            state: &mut self.gateways,
            layers: &mut self.layers,
            tcp: &mut self.tcp.table,
            udp: self.udp.table(),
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
