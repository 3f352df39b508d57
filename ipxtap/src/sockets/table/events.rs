//! Dispatches the stack's events to the sockets that they concern.

use ipxcontrol::Header;
use ipxstack::address::{Host, NetworkNumber};
use ipxstack::drops::DropReason;
use ipxstack::endpoint::Flow;
use ipxstack::link::{Direction, Discarded};
use ipxstack::raw;
use ipxstack::spx::Event as SpxEvent;
use ipxstack::tcp::Event;

use super::Sockets;
use super::entry::THROTTLED_BUFFER;
use super::stack_socket::{Handle, StackSocket};
use crate::context::Context;
use crate::context::addresses::Addresses;
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::common::errors;
use crate::sockets::datagram::id::DatagramId;
use crate::sockets::datagram::{self, Datagram};
use crate::sockets::listener::id::ListenerId;

impl Sockets {
    /// Takes the stack's events. Marks the connections and listeners that they concern as ready,
    /// and delivers received datagrams and errors to their programs.
    pub fn collect(&mut self, cx: &mut Context) {
        while let Some(event) = cx.stack.tcp().next_event() {
            self.wake_handle(match event {
                Event::Stream(id) => Handle::Tcp(id),
                Event::Listener(id) => Handle::Listener(ListenerId::Tcp(id)),
            });
        }
        while let Some(event) = cx.stack.spx().next_event() {
            self.wake_handle(match event {
                SpxEvent::Connection(id) => Handle::Spx(id),
                SpxEvent::Listener(socket) => Handle::Listener(ListenerId::Spx(socket)),
            });
        }
        while let Some(received) = cx.stack.udp().next_datagram() {
            let (id, flow) = (DatagramId::Udp(received.socket), received.flow);
            let fields = Header {
                type_of_service: received.ip.type_of_service,
                time_to_live: received.ip.time_to_live,
                ..Header::default()
            };
            if let Err(reason) = self.deliver(id, &mut cx.addresses, flow, fields, received.data) {
                let what = Discarded::Between(flow.remote, flow.local);
                cx.stack.discard(Direction::In, reason, what);
            }
        }
        while let Some((header, data)) = cx.stack.raw().next_packet() {
            let flow = Flow {
                local: Host::Ipx(header.destination).port(header.destination_socket),
                remote: Host::Ipx(header.source).port(header.source_socket),
            };
            // Prefer the raw IPX socket that is bound to the packet's destination network.
            // Otherwise use the one that is bound to network 0, for any network.
            let socket = header.destination_socket;
            let on = |network| DatagramId::Raw(raw::Binding { network, socket });
            let id = Some(on(header.destination.network))
                .filter(|&id| self.datagram(id).is_some())
                .unwrap_or(on(NetworkNumber::LOCAL));
            let fields = Header {
                packet_type: header.packet_type,
                ..Header::default()
            };
            if let Err(reason) = self.deliver(id, &mut cx.addresses, flow, fields, data) {
                let what = Discarded::Between(flow.remote, flow.local);
                cx.stack.discard(Direction::In, reason, what);
            }
        }
        while let Some((id, error)) = cx.stack.udp().next_error() {
            if let Some((_, pair)) = self.datagram(DatagramId::Udp(id)) {
                datagram::report_error(pair, errors::errno(error));
            }
        }
    }

    /// Passes a received datagram to the program of the socket `id`. While the Unix user who owns
    /// the socket is at their limit of buffered data, at most about `THROTTLED_BUFFER` bytes may
    /// wait unread. Only members of the daemon's `--group` have such a limit.
    fn deliver(
        &mut self,
        id: DatagramId,
        addresses: &mut Addresses,
        flow: Flow,
        fields: Header,
        data: &[u8],
    ) -> Result<(), DropReason> {
        let (datagram, pair) = self.datagram(id).ok_or(DropReason::SocketClosed)?;
        let (index, owner) = (pair.index, self.entries[pair.index].charge.owner);
        if self.accounts.holds_too_much(owner) && pair.unread_by_program() >= THROTTLED_BUFFER {
            return Err(datagram.buffer_full());
        }
        datagram.deliver(pair, addresses, flow, fields, data)?;
        // The new datagram counts towards the owner's limit. Mark the socket as ready, because the
        // count of its buffered data is updated when it is served.
        if owner.is_group_member {
            self.wake(index);
        }
        Ok(())
    }

    fn datagram(&self, id: DatagramId) -> Option<(&Datagram, &DaemonEnd)> {
        let entry = &self.entries[*self.by_handle.get(&Handle::Datagram(id))?];
        match &entry.stack_socket {
            StackSocket::Datagram(datagram) => Some((datagram, &entry.pair)),
            _ => None,
        }
    }

    fn wake_handle(&mut self, handle: Handle) {
        if let Some(&index) = self.by_handle.get(&handle) {
            self.wake(index);
        }
    }
}
