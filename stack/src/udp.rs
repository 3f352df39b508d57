//! UDP, over any network layer.

use std::collections::BTreeMap;

use ipxaddress::{Binding, Endpoint};
use slotmap::SlotMap;

use crate::counters;
use crate::endpoint::{Flow, Table};
use crate::network::{Arrival, IcmpError, Network, Path, SendError};
use crate::support::queue::PacketQueue;
use crate::support::random::KeyedMap;
use crate::wire::udp::{self, Datagram};
use crate::wire::{Protocol, ipxf};
use crate::{Error, Instant, Random};

/// The most data in one datagram: 65,497 bytes. A peer on IPv4 can send ten more, which are taken.
pub const MAX_DATA: usize = ipxf::MAX_PAYLOAD - udp::HEADER_LEN;

/// How many received bytes wait for [`Udp::next_datagram`] before more are dropped.
const INBOX_LIMIT: usize = 4 << 20;

const MAX_SOCKETS: usize = 100_000;

slotmap::new_key_type! {
    /// A UDP socket.
    pub struct SocketId;
}

counters! {
    /// What UDP has carried.
    Counters {
        in_datagrams => "udpInDatagrams",
        no_ports => "udpNoPorts",
        /// A wrong length, checksum or IPX source socket.
        in_errors => "udpInErrors",
        /// Dropped because the program was not reading.
        receive_buffer_errors => "udpRcvbufErrors",
        out_datagrams => "udpOutDatagrams",
    }
}

/// A datagram that has arrived.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received<'a> {
    /// The socket that it is for.
    pub socket: SocketId,
    /// Where it was sent to and from.
    pub flow: Flow,
    /// Its data.
    pub data: &'a [u8],
}

/// No socket takes the datagram.
pub(crate) struct ClosedPort;

struct Socket {
    binding: Binding,
    /// Once connected, the socket holds this in the table instead of its binding.
    flow: Option<Flow>,
    is_shared: bool,
}

/// Who has which port.
struct Ports {
    table: Table<SocketId, SocketId>,
    /// The unconnected sockets that share each binding. As in Linux, the latest holds it in the table.
    sharers: KeyedMap<Binding, Vec<SocketId>>,
}

/// A node's UDP sockets.
pub struct Udp {
    sockets: SlotMap<SocketId, Socket>,
    ports: Ports,
    /// One queue serves all sockets, so an idle one costs no memory.
    inbox: PacketQueue<(SocketId, Flow)>,
    /// At most one for each open socket.
    errors: BTreeMap<SocketId, Error>,
    pub(crate) counters: Counters,
}

impl Udp {
    pub(crate) fn new(mut random: Random) -> Self {
        Self {
            sockets: SlotMap::with_key(),
            ports: Ports {
                sharers: random.map(),
                table: Table::new(random),
            },
            inbox: PacketQueue::new(INBOX_LIMIT),
            errors: BTreeMap::new(),
            counters: Counters::default(),
        }
    }

    pub(crate) fn table(&mut self) -> &mut Table<SocketId, SocketId> {
        &mut self.ports.table
    }

    pub(crate) fn bind(&mut self, binding: Binding, is_shared: bool) -> Result<SocketId, Error> {
        if self.sockets.len() >= MAX_SOCKETS {
            return Err(Error::Exhausted);
        }
        self.sockets.try_insert_with_key(|id| {
            let binding = self.ports.bind(binding, id, is_shared)?;
            Ok(Socket {
                binding,
                flow: None,
                is_shared,
            })
        })
    }

    pub(crate) fn connect(
        &mut self,
        network: &impl Network,
        id: SocketId,
        remote: Endpoint,
    ) -> Result<Flow, Error> {
        let socket = self.sockets.get_mut(id).ok_or(Error::Closed)?;
        let path = Path::choose(network, socket.binding.scope, remote.host)?;
        let flow = path.flow(socket.binding.port, remote.port);
        if socket.flow != Some(flow) {
            if self.ports.table.is_lent(flow) {
                return Err(Error::AddressInUse);
            }
            self.ports.table.connect(flow, id)?;
            self.ports.leave(id, socket);
            self.errors.remove(&id);
            socket.flow = Some(flow);
        }
        Ok(flow)
    }

    /// Lets a connected socket hear from anyone again.
    pub fn disconnect(&mut self, id: SocketId) -> Result<(), Error> {
        let socket = self.sockets.get_mut(id).ok_or(Error::Closed)?;
        if socket.flow.is_some() {
            self.ports.bind(socket.binding, id, socket.is_shared)?;
            self.ports.leave(id, socket);
            self.errors.remove(&id);
            socket.flow = None;
        }
        Ok(())
    }

    /// Gives up a socket and its port.
    pub fn close(&mut self, id: SocketId) {
        if let Some(socket) = self.sockets.remove(id) {
            self.ports.leave(id, &socket);
            self.errors.remove(&id);
        }
    }

    /// What a socket is bound to.
    pub fn binding(&self, id: SocketId) -> Option<Binding> {
        Some(self.sockets.get(id)?.binding)
    }

    /// Both ends of a connected socket.
    pub fn flow(&self, id: SocketId) -> Option<Flow> {
        self.sockets.get(id)?.flow
    }

    /// The next datagram for any socket, which may have been closed since.
    pub fn next_datagram(&mut self) -> Option<Received<'_>> {
        let ((socket, flow), data) = self.inbox.pop()?;
        Some(Received { socket, flow, data })
    }

    /// The next connected socket whose datagram did not arrive, as ICMP or ARP tells it:
    /// [`Error::Refused`] for a closed port, else [`Error::Unreachable`]. The socket stays usable.
    pub fn next_error(&mut self) -> Option<(SocketId, Error)> {
        self.errors.pop_first()
    }

    /// Counts a datagram that its program had no room for.
    pub fn count_overflow(&mut self) {
        self.counters.receive_buffer_errors += 1;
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
        let pseudo_header = path.outbound(Protocol::Udp);
        let emit = |packet: &mut [u8]| datagram.emit(packet, &pseudo_header);
        match network.send(now, Protocol::Udp, path, datagram.wire_len(), emit) {
            Ok(()) => self.counters.out_datagrams += 1,
            Err(SendError::Busy(_)) => return Err(Error::WouldBlock),
            Err(SendError::NoRoute) => return Err(Error::Unreachable),
        }
        Ok(())
    }

    pub(crate) fn receive(&mut self, arrival: &Arrival, packet: &[u8]) -> Result<(), ClosedPort> {
        let pseudo_header = arrival.path.inbound(Protocol::Udp);
        let Ok(datagram) = Datagram::parse(packet, &pseudo_header) else {
            self.counters.in_errors += 1;
            return Ok(());
        };
        let (local_port, remote_port) = (datagram.destination_port, datagram.source_port);
        let connected = self
            .ports
            .table
            .find_connected(arrival, local_port, remote_port);
        match connected.or_else(|| self.ports.table.find_bound(arrival, local_port)) {
            None => {
                self.counters.no_ports += 1;
                return Err(ClosedPort);
            }
            Some(_) if self.inbox.is_full() => self.count_overflow(),
            Some(id) => {
                // A connected socket knows its peer by one name, whichever the packet used.
                let flow = self
                    .flow(id)
                    .unwrap_or(arrival.path.flow(local_port, remote_port));
                let slot = self.inbox.push((id, flow), datagram.data.len());
                slot.copy_from_slice(datagram.data);
                self.counters.in_datagrams += 1;
            }
        }
        Ok(())
    }

    /// Takes an ICMP error, which quotes the start of a datagram that we sent along `path`.
    pub(crate) fn on_icmp_error(&mut self, path: Path, quoted: &[u8], icmp_error: IcmpError) {
        let error = match icmp_error {
            IcmpError::Refused => Error::Refused,
            IcmpError::Unreachable => Error::Unreachable,
            // Routers may cut our datagrams up, so this is not about one of them.
            IcmpError::TooBig { .. } => return,
        };
        if let Ok((port, remote_port)) = Datagram::parse_quoted(quoted)
            && let Some(id) = self.ports.table.holder(path.flow(port, remote_port))
        {
            self.errors.insert(id, error);
        }
    }
}

impl Ports {
    fn bind(&mut self, binding: Binding, id: SocketId, is_shared: bool) -> Result<Binding, Error> {
        if is_shared && self.sharers.contains_key(&binding) {
            self.table.unbind(binding);
        }
        let binding = self.table.bind(binding, id)?;
        if is_shared {
            self.sharers.entry(binding).or_default().push(id);
        }
        Ok(binding)
    }

    fn leave(&mut self, id: SocketId, socket: &Socket) {
        if let Some(flow) = socket.flow {
            return self.table.disconnect(flow);
        }
        self.table.unbind(socket.binding);
        let mut others = self.sharers.remove(&socket.binding).unwrap_or_default();
        others.retain(|&other| other != id);
        if others
            .last()
            .is_some_and(|&latest| self.table.bind(socket.binding, latest).is_ok())
        {
            self.sharers.insert(socket.binding, others);
        }
    }
}
