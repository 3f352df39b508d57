//! The listener's thread. It accepts TCP connections, and holds each until its first packet shows
//! whether it starts a new ISO transport connection or is the forward connection of an existing
//! one.
//!
//! A forward connection is a second TCP connection that a client opens for its expedited (urgent)
//! data.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{SendError, Sender};
use std::time::{Duration, Instant};

use ipxstack_itot::{self as itot, Channel, Event, Failure, Request};
use nix::poll::PollFlags;

use super::call::Call;
use crate::driver::{Driver, invalid_input, is_transient};
use crate::shared::SharedDriver;
use crate::socket::ListeningSocket;
use crate::table::ConnectionTable;
use crate::wait::{earliest, wait};
use crate::{Options, Reason};

/// The most connections that may wait for their first packet. Beyond this the oldest is dropped, so
/// that silent clients cannot lock others out.
const MAX_WAITING: usize = 256;

/// The most connections accepted in one iteration. This is far below [`MAX_WAITING`], so each
/// connection is read at least once before it can be dropped as the oldest.
const BATCH: usize = 16;

/// How long to stop accepting after an error, such as running out of descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

pub(super) struct Acceptor {
    listening_socket: ListeningSocket,
    options: Options,
    /// The listener's transport connections, from their connect request onwards.
    table: Arc<ConnectionTable>,
    /// Connect requests that wait for the program to take them with
    /// [`Listener::next_call`](crate::Listener::next_call).
    accept_queue: Sender<io::Result<Call>>,
    /// Connections whose first packet has not arrived, or whose refusal is still being sent. The
    /// oldest is first.
    waiting: Vec<Driver>,
    /// After `accept` has failed, when to call it again.
    paused_until: Option<Instant>,
}

impl Acceptor {
    pub fn new(
        listening_socket: ListeningSocket,
        options: Options,
        table: Arc<ConnectionTable>,
        accept_queue: Sender<io::Result<Call>>,
    ) -> Self {
        Self {
            listening_socket,
            options,
            table,
            accept_queue,
            waiting: Vec::new(),
            paused_until: None,
        }
    }

    pub fn serve(mut self) {
        while !self.table.may_acceptor_exit() {
            if let Err(error) = self.iterate() {
                let _ = self.accept_queue.send(Err(error));
                return;
            }
        }
    }

    fn iterate(&mut self) -> io::Result<()> {
        self.wait_and_read()?;
        self.accept()?;
        self.limit_waiting();
        let waiting = std::mem::take(&mut self.waiting).into_iter();
        self.waiting = waiting.filter_map(|client| self.process(client)).collect();
        Ok(())
    }

    /// Waits until a socket is ready, a deadline passes or the table changes. Then reads from each
    /// waiting connection that is ready.
    fn wait_and_read(&mut self) -> io::Result<()> {
        self.paused_until = self.paused_until.filter(|&end| Instant::now() < end);
        let deadlines = self.waiting.iter().map(Driver::deadline);
        let deadline = earliest(deadlines.chain([self.paused_until]));
        let sockets: Vec<_> = (self.waiting.iter().enumerate())
            .filter_map(|(index, client)| Some((index, client.poll_entry(Channel::Normal)?)))
            .collect();
        let listening_entry = (self.listening_socket.as_fd(), PollFlags::POLLIN);
        let entries = (sockets.iter())
            .map(|(_, (socket, events))| (socket.as_fd(), *events))
            .chain([self.table.waker.poll_entry()])
            .chain(self.paused_until.is_none().then_some(listening_entry));
        let ready = wait(entries, deadline)?;
        self.table.waker.clear();
        for ((index, _), events) in sockets.iter().zip(ready) {
            if !events.is_empty() {
                self.waiting[*index].read(Channel::Normal);
            }
        }
        Ok(())
    }

    /// Accepts up to [`BATCH`] connections. `NetworkDown` means that the daemon has stopped, and
    /// ends the listener.
    fn accept(&mut self) -> io::Result<()> {
        for _ in 0..BATCH {
            match self.listening_socket.accept() {
                Ok(stream) => {
                    let machine = itot::Connection::listen(self.options.clone());
                    (self.waiting).push(Driver::new(machine.map_err(invalid_input)?, stream, None));
                }
                Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
                Err(error) => {
                    self.paused_until =
                        (!is_transient(&error)).then(|| Instant::now() + ACCEPT_BACKOFF);
                    break;
                }
            }
        }
        Ok(())
    }

    /// Drops the oldest waiting connections beyond [`MAX_WAITING`].
    ///
    /// RFC 2126 §6.9 lets a client open a forward connection long before it uses it. Until then,
    /// that connection sends nothing. So if we still expect N forward connections from a client's
    /// host, up to N silent connections from that host are exempt from the limit, and do not time
    /// out while they wait for their first packet.
    fn limit_waiting(&mut self) {
        let mut expected_hosts = self.table.expected_hosts();
        // The indices of the connections that count against the limit, oldest first.
        let mut counted = Vec::new();
        for (index, client) in self.waiting.iter_mut().enumerate() {
            let host = (expected_hosts.iter()).position(|host| host.has_same_host(&client.peer));
            match host.filter(|_| client.machine.has_no_input()) {
                Some(host) => {
                    expected_hosts.swap_remove(host);
                    client.machine.restart_timer();
                }
                None => counted.push(index),
            }
        }
        let excess = counted.len().saturating_sub(MAX_WAITING);
        for &index in counted[..excess].iter().rev() {
            let peer = self.waiting.remove(index).peer;
            log::warn!("{peer}: dropped, since {MAX_WAITING} newer clients are waiting");
        }
    }

    /// Advances a waiting connection and acts on its event. Returns the connection if it must keep
    /// waiting.
    fn process(&self, mut client: Driver) -> Option<Driver> {
        client.run();
        match client.machine.next_event() {
            Some(Event::Connect(request)) => self.admit(client, request),
            // A forward connection: hand it to the transport connection whose number is
            // `reference`.
            Some(Event::Join(reference)) => {
                let owner = self.table.claim(reference, &client.peer);
                if owner.is_some_and(|owner| owner.with(|it| it.join(&mut client)).is_ok()) {
                    return None;
                }
                client.machine.refuse_join();
                self.process(client)
            }
            // The client closed without sending a request. This was a port scan or health check, or
            // a forward connection that was never used. Neither needs a warning.
            Some(Event::Disconnect(Err(Failure::Closed(_)))) => None,
            Some(Event::Disconnect(Err(failure))) => {
                log::warn!("{}: {}", client.peer, client.failure_error(failure));
                None
            }
            _ => Some(client),
        }
    }

    /// Queues a connect request for the program, or refuses it at the connection limit. Returns the
    /// connection if it must stay in `waiting` until its refusal has been sent.
    fn admit(&self, mut client: Driver, request: Request) -> Option<Driver> {
        let Some(reservation) = self.table.reserve() else {
            client.machine.refuse(Reason::CONGESTED);
            return self.process(client);
        };
        let peer = client.peer.clone();
        let shared = SharedDriver::new(client).inspect_err(|error| log::warn!("{peer}: {error}"));
        let call = Call::new(shared.ok()?, peer, request, reservation);
        // Sending fails if the `Listener` has been dropped.
        if let Err(SendError(Ok(call))) = self.accept_queue.send(Ok(call)) {
            call.refuse(Reason::NOT_ATTACHED);
        }
        None
    }
}
