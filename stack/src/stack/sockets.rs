//! The methods of [`Stack`] for sockets. Operations that need the network layer or the port manager
//! (the table of ports in use) are here. The others are methods of the transport, which an accessor
//! here returns.

use ipxaddress::{Binding, Endpoint, Host, Scope};

use super::Stack;
use crate::endpoint::Port;
use crate::endpoint::{Flow, Holder, PortSpace};
use crate::gateway::Gateways;
use crate::network::Network;
use crate::raw::{self, Outgoing, Raw};
use crate::spx::Spx;
use crate::tcp::{self, ListenerId, StreamId, Tcp};
use crate::udp::{SocketId, Udp};
use crate::{Error, Instant};

impl Stack {
    /// Gives access to the TCP connections and listeners.
    pub fn tcp(&mut self) -> &mut Tcp {
        &mut self.tcp
    }

    /// The uid of the user whose programs have bound `port`, as recorded by `add_port_owner`. The
    /// methods that open sockets do not know on whose behalf they act. So before the caller binds a
    /// port for one user, it must check that no other user owns the port.
    pub fn port_owner(&self, port: Port) -> Option<u32> {
        self.ports.owner(port)
    }

    /// Records that a socket of `user` is bound to `port`.
    pub fn add_port_owner(&mut self, port: Port, user: u32) {
        self.ports.add_owner(port, user);
    }

    /// Undoes one [`add_port_owner`](Self::add_port_owner).
    pub fn release_port_owner(&mut self, port: Port) {
        self.ports.release_owner(port);
    }

    /// Starts to connect. An event reports success or failure.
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

    /// Opens a listener, which queues up to `backlog` connections until they are accepted.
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

    /// Returns `port` if no TCP connection uses it, not even one in TIME-WAIT. A listener on `port`
    /// does not count. For 0, returns an ephemeral port that is free of connections and available
    /// to a wildcard listener. This call does not reserve the port.
    pub fn tcp_find_free_port(&mut self, port: u16) -> Option<u16> {
        let is_unused = |port| !self.tcp.flows.uses_port(port);
        match port {
            0 => self.ports.choose_wildcard_port(is_unused),
            _ => is_unused(port).then_some(port),
        }
    }

    /// Gives access to the UDP sockets.
    pub fn udp(&mut self) -> &mut Udp {
        &mut self.udp
    }

    /// Opens a UDP socket.
    pub fn udp_bind(&mut self, binding: Binding) -> Result<SocketId, Error> {
        let binding = self.bindable(binding)?;
        self.udp.bind(&mut self.ports, binding, false)
    }

    /// Opens a UDP socket that can share its binding with other sockets opened this way. The newest
    /// one gets the datagrams.
    pub fn udp_bind_shared(&mut self, binding: Binding) -> Result<SocketId, Error> {
        let binding = self.bindable(binding)?;
        self.udp.bind(&mut self.ports, binding, true)
    }

    /// Changes whether later sockets may share a socket's binding, as `SO_REUSEADDR` does after
    /// `bind`. Sockets that share it already are not affected.
    pub fn udp_set_shared(&mut self, id: SocketId, is_shared: bool) {
        self.udp.set_shared(&mut self.ports, id, is_shared);
    }

    /// Connects a UDP socket, so that it receives only from `remote`. The socket keeps its local
    /// port, but no longer reserves it, so another socket can bind that port.
    pub fn udp_connect(&mut self, id: SocketId, remote: Endpoint) -> Result<Flow, Error> {
        self.udp.connect(&self.layers, &mut self.ports, id, remote)
    }

    /// Undoes [`udp_connect`](Self::udp_connect). Fails if another socket has taken the port since,
    /// unless both allow sharing.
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

    /// Gives access to the raw IPX sockets.
    pub fn raw(&mut self) -> &mut Raw {
        &mut self.raw
    }

    /// Opens a raw IPX socket, on which a program sends and receives IPX packets directly. Returns
    /// its socket number, which is a free dynamic (ephemeral) one if `binding` has 0.
    pub fn raw_bind(&mut self, binding: impl Into<raw::Binding>) -> Result<u16, Error> {
        raw::bind(&self.layers.links, &mut self.ports, binding.into())
    }

    /// Closes a raw IPX socket.
    pub fn raw_close(&mut self, binding: impl Into<raw::Binding>) {
        let raw::Binding { network, socket } = binding.into();
        self.ports
            .release(PortSpace::Ipx, socket, Holder::RawSocket(network));
    }

    /// Sends a raw IPX packet. After [`Error::WouldBlock`], try again once the link has transmitted.
    pub fn raw_send(&mut self, now: Instant, packet: &Outgoing) -> Result<(), Error> {
        self.raw.send(now, &mut self.layers, &self.ports, packet)
    }

    /// Gives access to the connections and listeners of SPX, Novell's reliable transport.
    pub fn spx(&mut self) -> Spx<'_> {
        Spx {
            table: &mut self.spx,
            ports: &mut self.ports,
            layers: &mut self.layers,
        }
    }

    /// Gives access to the [gateways](crate::gateway), which carry the kernel's own TCP and UDP.
    pub fn gateways(&mut self) -> Gateways<'_> {
        Gateways {
            state: &mut self.gateways,
            layers: &mut self.layers,
            ports: &mut self.ports,
            tcp_flows: &self.tcp.flows,
            udp_flows: &self.udp.flows,
        }
    }

    /// Whether `host` is one of this node's addresses.
    pub fn is_local(&self, host: Host) -> bool {
        self.layers.is_local(host)
    }

    /// Returns `binding` unless it names an address that is not ours.
    fn bindable(&self, binding: Binding) -> Result<Binding, Error> {
        match binding.scope {
            // If a link has not learned its network number yet, allow its node address with any
            // network number. After the daemon restarts, servers bind again before any router has
            // replied.
            Scope::Host(Host::Ipx(own)) if self.layers.links.may_become_own(own) => Ok(binding),
            Scope::Host(host) if !self.is_local(host) => Err(Error::AddressNotAvailable),
            _ => Ok(binding),
        }
    }
}
