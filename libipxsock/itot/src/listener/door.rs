//! The listener's thread. It holds each TCP connection until its first packet shows what it is.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{SendError, Sender};
use std::time::{Duration, Instant};

use ipxstack_itot::{self as itot, Channel, Event, Failure, Request};
use nix::poll::PollFlags;

use super::Call;
use crate::driver::{Driver, invalid, is_passing};
use crate::seats::Seats;
use crate::shared::Shared;
use crate::socket::Port;
use crate::wait::{earliest, wait};
use crate::{Options, Reason};

/// One more drops the oldest, so that silent callers cannot shut others out.
const MAX_WAITING: usize = 256;

/// Accepted in one turn. It is well under the limit, so that each is read before it can be dropped.
const BATCH: usize = 16;

/// How long to leave the port alone when descriptors have run out.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Door {
    port: Port,
    options: Options,
    seats: Arc<Seats>,
    calls: Sender<io::Result<Call>>,
    /// The oldest first.
    waiting: Vec<Driver>,
    paused_until: Option<Instant>,
}

impl Door {
    pub fn new(
        port: Port,
        options: Options,
        seats: Arc<Seats>,
        calls: Sender<io::Result<Call>>,
    ) -> Self {
        Self {
            port,
            options,
            seats,
            calls,
            waiting: Vec::new(),
            paused_until: None,
        }
    }

    pub fn serve(mut self) {
        while !self.seats.is_done() {
            if let Err(error) = self.turn() {
                let _ = self.calls.send(Err(error));
                return;
            }
        }
    }

    fn turn(&mut self) -> io::Result<()> {
        self.wait_and_read()?;
        self.accept()?;
        self.make_room();
        let waiting = std::mem::take(&mut self.waiting).into_iter();
        self.waiting = waiting.filter_map(|caller| self.attend(caller)).collect();
        Ok(())
    }

    fn wait_and_read(&mut self) -> io::Result<()> {
        self.paused_until = self.paused_until.filter(|&end| Instant::now() < end);
        let deadlines = self.waiting.iter().map(Driver::deadline);
        let deadline = earliest(deadlines.chain([self.paused_until]));
        let sockets: Vec<_> = (self.waiting.iter().enumerate())
            .filter_map(|(index, caller)| Some((index, caller.watched(Channel::Normal)?)))
            .collect();
        let port = (self.port.as_fd(), PollFlags::POLLIN);
        let watched = (sockets.iter())
            .map(|(_, (socket, events))| (socket.as_fd(), *events))
            .chain([self.seats.bell.watch()])
            .chain(self.paused_until.is_none().then_some(port));
        let ready = wait(watched, deadline)?;
        self.seats.bell.silence();
        for ((index, _), events) in sockets.iter().zip(ready) {
            if !events.is_empty() {
                self.waiting[*index].read(Channel::Normal);
            }
        }
        Ok(())
    }

    fn accept(&mut self) -> io::Result<()> {
        for _ in 0..BATCH {
            match self.port.accept() {
                Ok(stream) => {
                    let machine = itot::Connection::listen(self.options.clone());
                    (self.waiting).push(Driver::new(machine.map_err(invalid)?, stream, None));
                }
                Err(error) if error.kind() == ErrorKind::NetworkDown => return Err(error),
                Err(error) => {
                    self.paused_until = (!is_passing(&error)).then(|| Instant::now() + PAUSE);
                    break;
                }
            }
        }
        Ok(())
    }

    /// RFC 2126 §6.9 lets a forward connection be opened long before it is used. So a host may have
    /// a silent connection for each that is expected of it, and no limit applies to those.
    fn make_room(&mut self) {
        let mut expected = self.seats.expected_hosts();
        let mut ordinary = Vec::new();
        for (index, caller) in self.waiting.iter_mut().enumerate() {
            let host = (expected.iter()).position(|host| host.has_host_of(&caller.peer));
            match host.filter(|_| caller.machine.is_silent()) {
                Some(host) => {
                    expected.swap_remove(host);
                    caller.machine.wait_longer();
                }
                None => ordinary.push(index),
            }
        }
        ordinary.truncate(ordinary.len().saturating_sub(MAX_WAITING));
        for index in ordinary.into_iter().rev() {
            let peer = self.waiting.remove(index).peer;
            log::warn!("{peer}: dropped, since {MAX_WAITING} later callers are waiting");
        }
    }

    /// Returns the caller if it is to wait on.
    fn attend(&self, mut caller: Driver) -> Option<Driver> {
        caller.run();
        match caller.machine.next_event() {
            Some(Event::Connect(request)) => self.admit(caller, request),
            Some(Event::Join(reference)) => {
                let owner = self.seats.claim(reference, &caller.peer);
                if owner.is_some_and(|owner| owner.with(|it| it.join(&mut caller)).is_ok()) {
                    return None;
                }
                caller.machine.refuse_join();
                self.attend(caller)
            }
            // A probe of the port, or a forward connection that was never needed.
            Some(Event::Disconnect(Err(Failure::Closed(_)))) => None,
            Some(Event::Disconnect(Err(failure))) => {
                log::warn!("{}: {}", caller.peer, caller.explain(failure));
                None
            }
            _ => Some(caller),
        }
    }

    fn admit(&self, mut caller: Driver, request: Request) -> Option<Driver> {
        let Some(seat) = self.seats.take() else {
            caller.machine.refuse(Reason::CONGESTED);
            return self.attend(caller);
        };
        let peer = caller.peer.clone();
        let shared = Shared::new(caller).inspect_err(|error| log::warn!("{peer}: {error}"));
        let call = Call {
            shared: Arc::new(shared.ok()?),
            peer,
            request,
            seat: Some(seat),
        };
        if let Err(SendError(Ok(call))) = self.calls.send(Ok(call)) {
            call.refuse(Reason::NOT_ATTACHED);
        }
        None
    }
}
