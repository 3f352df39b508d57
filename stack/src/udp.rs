//! UDP sockets, over IPX and IPv4 alike.

use std::collections::BTreeMap;

use ipxaddress::{Binding, Endpoint, Host};
use slotmap::SlotMap;

use crate::counters;
use crate::drops::{DropReason, validate};
use crate::endpoint::{Flow, FlowTable, Holder, PortManager};
use crate::network::{Arrival, IcmpError, IpOptions, Network, Path, SendError};
use crate::support::queue::PacketQueue;
use crate::support::reserve::QueueReserve;
use crate::wire::udp::{self, Datagram};
use crate::wire::{Protocol, ipxf};
use crate::{Error, Instant, Random};

/// The most data that we send in one datagram: 65,497 bytes, the limit of IPX fragmentation (IPXF).
/// That is 65,535 less 30 for the IPX header and 8 for UDP's. IPv4 allows ten bytes more, and we
/// accept datagrams of that larger size from a peer.
pub const MAX_DATA: usize = ipxf::MAX_PAYLOAD - udp::HEADER_LEN;

/// The size in bytes of the receive queue that [`Udp::next_datagram`] reads. When it is full,
/// datagrams are dropped. Those of a heavy sender are dropped sooner, by `Udp::inbox_reserve`.
const INBOX_LIMIT: usize = 4 << 20;

const MAX_SOCKETS: usize = 100_000;

slotmap::new_key_type! {
    /// A UDP socket.
    pub struct SocketId;
}

counters! {
    /// UDP's counters.
    Counters {
        in_datagrams => "udpInDatagrams",
        out_datagrams => "udpOutDatagrams",
    }
}

/// A received datagram.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received<'a> {
    /// The socket that received the datagram.
    pub socket: SocketId,
    /// The datagram's destination (`local`) and source (`remote`).
    pub flow: Flow,
    /// The fields of its IPv4 header. They have their defaults if it came over IPX.
    pub ip: IpOptions,
    /// The payload.
    pub data: &'a [u8],
}

struct Socket {
    binding: Binding,
    /// The addresses and ports of both ends, if the socket is connected. A connected socket is
    /// found by these, in `Udp::flows`. It does not reserve its local port, so another socket may
    /// bind that port.
    flow: Option<Flow>,
    /// Whether other sockets may bind the same address and port, as with `SO_REUSEADDR`.
    is_shared: bool,
    ip: IpOptions,
}

impl Socket {
    /// The socket's entry in the port manager, the node's table of reserved ports.
    fn holder(&self, id: SocketId) -> Holder {
        Holder::socket(id, self.binding.scope, self.is_shared)
    }

    /// Releases the socket's flow if it is connected, and otherwise its port.
    fn release(&self, id: SocketId, ports: &mut PortManager, flows: &mut FlowTable<SocketId>) {
        match self.flow {
            Some(flow) => flows.disconnect(flow),
            None => ports.release(Protocol::Udp, self.binding.port, self.holder(id)),
        }
    }
}

/// A node's UDP sockets.
pub struct Udp {
    sockets: SlotMap<SocketId, Socket>,
    pub(crate) flows: FlowTable<SocketId>,
    /// The received datagrams. One queue serves all sockets, so an idle socket needs no buffer.
    inbox: PacketQueue<(SocketId, Flow, IpOptions)>,
    /// Keeps one sender from filling `inbox`.
    inbox_reserve: QueueReserve<Host>,
    /// The errors that are not yet reported: at most one for each open socket.
    errors: BTreeMap<SocketId, Error>,
    pub(crate) counters: Counters,
}

impl Udp {
    pub(crate) fn new(random: Random) -> Self {
        Self {
            sockets: SlotMap::with_key(),
            flows: FlowTable::new(random),
            inbox: PacketQueue::new(INBOX_LIMIT),
            inbox_reserve: QueueReserve::new(),
            errors: BTreeMap::new(),
            counters: Counters::default(),
        }
    }

    pub(crate) fn bind(
        &mut self,
        ports: &mut PortManager,
        binding: Binding,
        is_shared: bool,
    ) -> Result<SocketId, Error> {
        if self.sockets.len() >= MAX_SOCKETS {
            return Err(Error::Exhausted);
        }
        self.sockets.try_insert_with_key(|id| {
            let holder = Holder::socket(id, binding.scope, is_shared);
            let port = ports.reserve(Protocol::Udp, binding.port, holder)?;
            Ok(Socket {
                binding: binding.scope.port(port),
                flow: None,
                is_shared,
                ip: IpOptions::default(),
            })
        })
    }

    pub(crate) fn set_shared(&mut self, ports: &mut PortManager, id: SocketId, is_shared: bool) {
        let Some(socket) = self.sockets.get_mut(id) else {
            return;
        };
        let old = socket.holder(id);
        socket.is_shared = is_shared;
        ports.replace(Protocol::Udp, socket.binding.port, old, socket.holder(id));
    }

    pub(crate) fn connect(
        &mut self,
        network: &impl Network,
        ports: &mut PortManager,
        id: SocketId,
        remote: Endpoint,
    ) -> Result<Flow, Error> {
        let socket = self.sockets.get_mut(id).ok_or(Error::Closed)?;
        let path = Path::choose(network, socket.binding.scope, remote.host)?;
        let flow = path.flow(socket.binding.port, remote.port);
        if socket.flow != Some(flow) {
            if ports.is_gateway_flow(Protocol::Udp, flow) {
                return Err(Error::AddressInUse);
            }
            self.flows.connect(flow, id)?;
            // Release what the socket held until now: its previous flow, or else its port.
            socket.release(id, ports, &mut self.flows);
            self.errors.remove(&id);
            socket.flow = Some(flow);
        }
        Ok(flow)
    }

    pub(crate) fn disconnect(
        &mut self,
        ports: &mut PortManager,
        id: SocketId,
    ) -> Result<(), Error> {
        let socket = self.sockets.get_mut(id).ok_or(Error::Closed)?;
        if socket.flow.is_some() {
            ports.reserve(Protocol::Udp, socket.binding.port, socket.holder(id))?;
            // `socket.flow` is still set, so this releases the flow and not the port.
            socket.release(id, ports, &mut self.flows);
            self.errors.remove(&id);
            socket.flow = None;
        }
        Ok(())
    }

    pub(crate) fn close(&mut self, ports: &mut PortManager, id: SocketId) {
        if let Some(socket) = self.sockets.remove(id) {
            socket.release(id, ports, &mut self.flows);
            self.errors.remove(&id);
        }
    }

    /// Sets the IPv4 header fields of the datagrams that a socket sends from now on.
    pub fn set_ip_options(&mut self, id: SocketId, ip: IpOptions) {
        if let Some(socket) = self.sockets.get_mut(id) {
            socket.ip = ip;
        }
    }

    /// The local addresses and port that a socket is bound to.
    pub fn binding(&self, id: SocketId) -> Option<Binding> {
        Some(self.sockets.get(id)?.binding)
    }

    /// Both ends of a connected socket.
    pub fn flow(&self, id: SocketId) -> Option<Flow> {
        self.sockets.get(id)?.flow
    }

    /// Dequeues the next datagram for any socket. That socket may have been closed since the
    /// datagram arrived.
    pub fn next_datagram(&mut self) -> Option<Received<'_>> {
        let ((socket, flow, ip), data) = self.inbox.pop()?;
        Some(Received {
            socket,
            flow,
            ip,
            data,
        })
    }

    /// Takes the next error that ICMP or ARP has reported for a connected socket:
    /// [`Error::Refused`] for a closed port, [`Error::TooLong`] for a datagram with Don't Fragment
    /// that exceeded the path MTU, and otherwise [`Error::Unreachable`]. The socket stays
    /// usable.
    pub fn next_error(&mut self) -> Option<(SocketId, Error)> {
        self.errors.pop_first()
    }

    pub(crate) fn send(
        &mut self,
        now: Instant,
        network: &mut impl Network,
        id: SocketId,
        remote: Endpoint,
        data: &[u8],
    ) -> Result<(), Error> {
        let socket = self.sockets.get(id).ok_or(Error::Closed)?;
        if data.len() > MAX_DATA {
            return Err(Error::TooLong);
        }
        let path = match socket.flow {
            Some(flow) if flow.remote == remote => flow.path(),
            _ => Path::choose(network, socket.binding.scope, remote.host)?,
        };
        let datagram = Datagram {
            source_port: socket.binding.port,
            destination_port: remote.port,
            data,
        };
        if socket.ip.dont_fragment == Some(true)
            && matches!(remote.host, Host::Inet(_))
            && datagram.wire_len() > network.max_payload(remote.host)
        {
            return Err(Error::TooLong);
        }
        let pseudo_header = path.outbound(Protocol::Udp);
        let emit = |packet: &mut [u8]| datagram.emit(packet, &pseudo_header);
        match network.send(
            now,
            Protocol::Udp,
            path,
            socket.ip,
            datagram.wire_len(),
            emit,
        ) {
            Ok(()) => self.counters.out_datagrams += 1,
            Err(SendError::Busy(_)) => return Err(Error::WouldBlock),
            Err(SendError::NoRoute) => return Err(Error::Unreachable),
        }
        Ok(())
    }

    pub(crate) fn receive(
        &mut self,
        ports: &PortManager,
        arrival: &Arrival,
        ip: IpOptions,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let datagram = validate::udp(&arrival.path.inbound(Protocol::Udp), packet)?;
        let (port, remote_port) = (datagram.destination_port, datagram.source_port);
        let id = (self.flows.find_connected(arrival, port, remote_port))
            .or_else(|| ports.find_socket(Protocol::Udp, arrival, port))
            .ok_or(DropReason::UdpClosedPort { port })?;
        let (used, sender) = (self.inbox.bytes(), arrival.path.remote);
        if !(self.inbox_reserve).admit(INBOX_LIMIT, used, sender, packet.len()) {
            return Err(DropReason::UdpReceiveBufferFull);
        }
        // For a connected socket, report the addresses that it was connected with, even if the
        // packet had IPX network 0 ("this network") in place of the link's network number.
        let flow = self
            .flow(id)
            .unwrap_or(arrival.path.flow(port, remote_port));
        let slot = self.inbox.push((id, flow, ip), datagram.data.len());
        slot.copy_from_slice(datagram.data);
        self.counters.in_datagrams += 1;
        Ok(())
    }

    /// Handles an ICMP error, which quotes the start of a datagram that we sent along `path`.
    /// Returns whether the error matched a socket.
    pub(crate) fn on_icmp_error(
        &mut self,
        path: Path,
        quoted: &[u8],
        icmp_error: IcmpError,
    ) -> bool {
        let error = match icmp_error {
            IcmpError::Refused => Error::Refused,
            IcmpError::Unreachable => Error::Unreachable,
            IcmpError::TooBig { .. } => Error::TooLong,
        };
        if let Ok((port, remote_port)) = Datagram::parse_quoted(quoted)
            && let Some(id) = self.flows.get(path.flow(port, remote_port))
            // Ignore "too big" unless the socket sets Don't Fragment. Without that flag, a router
            // fragments the datagram and reports no error.
            && (error != Error::TooLong
                || (self.sockets.get(id)).is_some_and(|socket| socket.ip.dont_fragment == Some(true)))
        {
            self.errors.insert(id, error);
            return true;
        }
        false
    }
}
