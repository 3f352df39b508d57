//! Dispatches the stack's events to the sockets that they concern.

use ipxstack::address::{Host, NetworkNumber};
use ipxstack::endpoint::Flow;
use ipxstack::raw;
use ipxstack::spx::Event as SpxEvent;
use ipxstack::tcp::Event;

use super::Sockets;
use super::stack_socket::{Handle, StackSocket};
use crate::context::Context;
use crate::sockets::common::daemon_end::DaemonEnd;
use crate::sockets::common::errors;
use crate::sockets::datagram::id::DatagramId;
use crate::sockets::datagram::{self, Datagram};
use crate::sockets::listener::id::ListenerId;

impl Sockets {
    /// Marks connections and listeners with events as ready, and delivers received datagrams and
    /// errors.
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
            let is_lost = (self.datagram(DatagramId::Udp(received.socket))).is_some_and(
                |(datagram, pair)| {
                    !datagram.deliver(pair, &mut cx.addresses, received.flow, 0, received.data)
                },
            );
            if is_lost {
                cx.stack.udp().count_overflow();
            }
        }
        while let Some((header, data)) = cx.stack.raw().next_packet() {
            let flow = Flow {
                local: Host::Ipx(header.destination).port(header.destination_socket),
                remote: Host::Ipx(header.source).port(header.source_socket),
            };
            let socket = header.destination_socket;
            let on = |network| self.datagram(DatagramId::Raw(raw::Binding { network, socket }));
            let found = on(header.destination.network).or_else(|| on(NetworkNumber::LOCAL));
            let is_lost = found.is_some_and(|(datagram, pair)| {
                !datagram.deliver(pair, &mut cx.addresses, flow, header.packet_type, data)
            });
            if is_lost {
                cx.stack.raw().count_overflow();
            }
        }
        while let Some((id, error)) = cx.stack.udp().next_error() {
            if let Some((_, pair)) = self.datagram(DatagramId::Udp(id)) {
                datagram::report_error(pair, errors::errno(error));
            }
        }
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
