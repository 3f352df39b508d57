//! The control socket, the Unix socket on which programs and the `ipx` command reach the daemon.
//! This module accepts clients, reads their requests and answers them.
//!
//! [`Control`] owns the connections. It handles the requests that concern the control connection,
//! and passes most others to [`RequestHandler`], which borrows the daemon's other parts. A request
//! that wants an answer carries its own *reply socket*, on which the answer is sent. The protocol
//! is in the crate `ipxcontrol`.

mod admission;
mod af_ipx;
mod dns;
mod keeper_requests;
pub(crate) mod names;
mod network_requests;
mod requests;
mod socket_file;
mod socket_requests;

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use ipxcontrol::{
    Attachments, DecodeError, Descriptor, Failure, FdKind, Greeting, KeeperId, Reply, Request,
    passing, refusal_of_version_1,
};
use ipxstack::Instant;
use mio::Registry;
use nix::unistd::Group;
use slab::Slab;
use socket2::{SockRef, Socket};

use self::admission::Admission;
pub(crate) use self::requests::RequestHandler;
use self::socket_file::SocketFile;
use crate::context::answer::{send_answer, send_outcome};
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;
use crate::context::{Context, RETRY_DELAY};
use crate::host::descriptor_budget;
use crate::sockets::Requester;

/// The most requests read from one connection, and the most clients accepted, in one iteration of
/// the event loop.
const BATCH: usize = 32;

/// A client's control connection.
struct Connection {
    socket: Socket,
    user: u32,
    keeper_role: KeeperRole,
    /// Whether the connection is in [`Control::ready`].
    is_ready: bool,
    /// Clients of this release send a request as soon as they connect. A client that disconnects
    /// without sending any is therefore probably from an older release.
    has_sent_request: bool,
    /// A request that waits for one iteration of the event loop, so that the daemon first handles
    /// what the program did to its sockets before it asked: see
    /// [`Request::needs_socket_events_first`].
    deferred: Option<Box<PendingRequest>>,
}

/// How a connection relates to a [keeper](crate::keeper), the process that stores a program's
/// sockets while the daemon restarts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum KeeperRole {
    None,
    /// The client is this keeper.
    Keeper(KeeperId),
    /// The client is a program with this keeper.
    KeptBy(KeeperId),
}

/// A request, with its sender and its descriptors.
struct PendingRequest {
    request: Request,
    requester: Requester,
    attachments: Attachments,
}

/// The listening socket and its connections. The daemon's descriptor limit bounds their number.
pub(crate) struct Control {
    file: SocketFile,
    admission: Admission,
    /// When to call `accept` next. `None` while no client is known to be waiting.
    next_accept: Option<Instant>,
    connections: Slab<Connection>,
    /// The connections that may have requests to handle.
    ready: Vec<usize>,
    dns_queries: dns::DnsQueries,
    /// The reply sockets of the clients that wait for a reload of the configuration. The event loop
    /// takes them in its next iteration.
    reload_requests: Vec<Descriptor>,
}

impl Control {
    pub fn open(path: PathBuf, group: Option<Group>, registry: &Registry) -> anyhow::Result<Self> {
        let file = SocketFile::bind(path, group.as_ref())?;
        registry.register_readable(&file.socket, EventSource::ControlSocket)?;
        Ok(Self {
            file,
            admission: Admission::new(group),
            next_accept: None,
            connections: Slab::new(),
            ready: Vec::new(),
            dns_queries: dns::DnsQueries::default(),
            reload_requests: Vec::new(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    /// Records that clients may be waiting on the listening socket.
    pub fn wake_listener(&mut self) {
        self.next_accept = Some(Instant::ZERO);
    }

    /// Records that the connection at `index` may have requests to read.
    pub fn wake(&mut self, index: usize) {
        if let Some(connection) = self.connections.get_mut(index)
            && !std::mem::replace(&mut connection.is_ready, true)
        {
            self.ready.push(index);
        }
    }

    /// Takes the reply sockets of the clients that have asked for a reload.
    pub fn take_reload_requests(&mut self) -> Vec<Descriptor> {
        std::mem::take(&mut self.reload_requests)
    }

    /// When [`Control::serve`] or [`Control::take_reload_requests`] next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let has_work = !self.ready.is_empty() || !self.reload_requests.is_empty();
        let now = has_work.then_some(Instant::ZERO);
        let deadlines = [now, self.next_accept, self.dns_queries.deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn serve(&mut self, handler: &mut RequestHandler) {
        if self
            .next_accept
            .take_if(|when| *when <= handler.cx.now)
            .is_some()
        {
            self.accept(handler.cx);
        }
        for index in std::mem::take(&mut self.ready) {
            self.connections[index].is_ready = false;
            if let Some(pending) = self.connections[index].deferred.take() {
                self.answer(handler, index, *pending);
            }
            match self.read_requests(handler, index) {
                Ok(()) => self.wake(index),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => self.remove(handler, index),
            }
        }
        (self.dns_queries).serve(handler.cx, handler.names, handler.sockets);
    }

    fn accept(&mut self, cx: &mut Context) {
        for _ in 0..BATCH {
            match self
                .file
                .socket
                .accept()
                .and_then(|(socket, _)| self.admit(cx, socket))
            {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    cx.warnings.warn(format_args!(
                        "cannot accept a control connection, and will try again: {error}"
                    ));
                    self.next_accept = Some(cx.now + RETRY_DELAY);
                    return;
                }
            }
        }
        self.wake_listener();
    }

    /// Sends a new client the greeting: either the IPv4 ranges whose traffic the client should send
    /// to this daemon instead of the kernel, or a refusal. Adds the connection unless it was
    /// refused.
    fn admit(&mut self, cx: &mut Context, socket: Socket) -> io::Result<()> {
        let within_budget = cx.descriptor_budget.check(
            cx.now,
            &socket,
            descriptor_budget::RESERVE_AFTER_CONNECTION,
        );
        // Warnings are rate-limited by call site. Logging the two kinds of refusal with separate
        // calls keeps a flood of refused users from hiding a shortage of descriptors.
        let within_budget =
            within_budget.inspect_err(|failure| cx.warnings.warn(format_args!("{failure}")));
        let user = within_budget.and_then(|()| {
            let user = self.admission.admit(&socket);
            user.inspect_err(|failure| cx.warnings.warn(format_args!("{failure}")))
        });
        let greeting: Greeting = user.clone().map(|_| cx.addresses.ranges());
        // A client that speaks the old version 1 of the control protocol reads this first message
        // as a refusal. Clients of later versions skip it.
        let _ = passing::send(socket.as_fd(), &refusal_of_version_1(), &[]);
        let _ = passing::send_message(socket.as_fd(), &greeting, &Attachments::default());
        if let Ok(user) = user {
            self.insert(cx, socket, user, KeeperRole::None)?;
        }
        Ok(())
    }

    /// Adds a connection that [`Admission`] has already counted.
    fn insert(
        &mut self,
        cx: &Context,
        socket: Socket,
        user: u32,
        keeper_role: KeeperRole,
    ) -> io::Result<usize> {
        let token = EventSource::ControlConnection(self.connections.vacant_key());
        cx.registry
            .register_readable(&socket, token)
            .inspect_err(|_| self.admission.release_connection(user))?;
        Ok(self.connections.insert(Connection {
            socket,
            user,
            keeper_role,
            is_ready: false,
            has_sent_request: false,
            deferred: None,
        }))
    }

    fn remove(&mut self, handler: &mut RequestHandler, index: usize) {
        let Connection {
            socket,
            user,
            keeper_role,
            has_sent_request,
            ..
        } = self.connections.remove(index);
        if !has_sent_request {
            handler.cx.warnings.warn(format_args!(
                "a program of user {user} has left without a request: if it uses an older release \
                 of libipxsock or of the ipxsock crate, restart or rebuild it"
            ));
        }
        self.admission.release_connection(user);
        // A keeper may hold a duplicate of the socket. Closing our descriptor would then neither
        // remove it from epoll nor hang up the client's end, so do both explicitly.
        handler.cx.registry.deregister_fd(&socket);
        let _ = socket.shutdown(std::net::Shutdown::Both);
        if let KeeperRole::Keeper(id) = keeper_role {
            handler.sockets.keepers.remove(user, id);
        }
    }

    /// Handles a request from the connection at `index`, and sends the answer.
    fn answer(&mut self, handler: &mut RequestHandler, index: usize, pending: PendingRequest) {
        let PendingRequest {
            request,
            requester,
            mut attachments,
        } = pending;
        let reply_to = attachments.take(FdKind::Reply);
        let done = |()| (Reply::Done, Attachments::default());
        let outcome = match request {
            Request::Hello { keeper: None } => Ok(done(())),
            Request::Hello { keeper: Some(id) } => {
                self.assign_keeper(handler, index, requester, id).map(done)
            }
            Request::RegisterKeeper(id) => self.register_keeper(handler, index, id).map(done),
            Request::Resume(kept) => self.resume(handler, requester, kept, attachments).map(done),
            // The look-up may have to ask the network, with a query of IPX's Service Advertising
            // Protocol (SAP). So `Names` sends the answer, possibly later.
            Request::Resolve { name } => {
                if let Some(to) = reply_to {
                    handler
                        .names
                        .look_up(handler.cx.now, &handler.cx.stack, &name, to.into());
                }
                return;
            }
            Request::Dns { query, respond_on } => {
                if let Some(to) = reply_to {
                    (self.dns_queries).add(handler.cx.now, requester.user, query, respond_on, to);
                }
                return;
            }
            // A reload changes every part of the daemon, so the event loop does it and answers.
            Request::Reload if requester.is_privileged => {
                return self.reload_requests.extend(reply_to);
            }
            Request::Reload => Err(Failure::new(
                libc::EACCES,
                "a reload affects everybody: run it as root or as the daemon's user",
            )),
            request => handler.handle(request, requester, attachments),
        };
        if let Some(to) = reply_to {
            send_outcome(to, outcome);
        }
    }

    /// Reads and handles a batch of requests. `Ok` means that there may be more to handle, and
    /// `WouldBlock` that there is none. After any other error, the caller closes the connection.
    fn read_requests(&mut self, handler: &mut RequestHandler, index: usize) -> io::Result<()> {
        for _ in 0..BATCH {
            match self.read_request(handler.cx, index)? {
                Some(pending) if pending.request.needs_socket_events_first() => {
                    self.connections[index].deferred = Some(Box::new(pending));
                    break;
                }
                Some(pending) => self.answer(handler, index, pending),
                None => {}
            }
        }
        Ok(())
    }

    /// Reads the next request. Returns `None` if there is nothing to handle but reading may go on,
    /// as when a request is refused because some of its descriptors were lost.
    fn read_request(
        &mut self,
        cx: &mut Context,
        index: usize,
    ) -> io::Result<Option<PendingRequest>> {
        let mut received =
            match passing::receive(self.connections[index].socket.as_fd(), &mut cx.scratch) {
                // The client closed its end without reading our greeting. Its requests can still be
                // read.
                Err(rustix::io::Errno::CONNRESET) => return Ok(None),
                received => received?,
            };
        if received.len == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.connections[index].has_sent_request = true;
        let requester = self.requester(index, received.user);
        let decoded = received.decode(&cx.scratch);
        match &decoded {
            // `disable_linger` keeps a user from blocking the daemon. A privileged user could stop
            // the daemon anyway, so that user's `Open` requests are exempt. This saves a system
            // call for each socket opened.
            Ok((Request::Open(_), _)) if requester.is_privileged => {}
            Ok((_, attachments)) => attachments.iter().for_each(disable_linger),
            Err(_) => {}
        }
        // `decode` leaves descriptors in `received` only if it fails.
        received.descriptors.iter().for_each(disable_linger);
        // For a refused request, `result` says whether reading goes on or the connection closes.
        let (failure, reply_to, result) = match decoded {
            Ok((request, attachments)) if !received.lost_descriptors => {
                return Ok(Some(PendingRequest {
                    request,
                    requester,
                    attachments,
                }));
            }
            // The kernel dropped some of the request's descriptors, because the daemon had no free
            // numbers for them.
            Ok((_, mut attachments)) => (
                descriptor_budget::exhausted(),
                attachments.take(FdKind::Reply),
                Ok(None),
            ),
            // The request cannot be decoded. It can still be answered, because in every version of
            // the protocol the first descriptor is the reply socket.
            Err(error) => {
                let mut reply_to = received.descriptors.pop_at(0);
                if let Some(to) = reply_to.take_if(|_| error == DecodeError::Version(1)) {
                    let _ = passing::send(to.as_fd(), &refusal_of_version_1(), &[]);
                }
                (
                    Failure::new(libc::EPROTO, error),
                    reply_to,
                    Err(ErrorKind::InvalidData.into()),
                )
            }
        };
        cx.warnings.warn(format_args!(
            "a request of user {} is refused: {failure}",
            requester.user
        ));
        if let Some(to) = reply_to {
            send_answer(to, &Err(failure));
        }
        result
    }

    /// Who has sent a request on the connection at `index`, and with what rights. `sender` is the
    /// uid that the sending process had when it sent the request. That differs from the
    /// connection's user if the process has dropped privilege.
    fn requester(&self, index: usize, sender: Option<u32>) -> Requester {
        let Connection {
            user, keeper_role, ..
        } = self.connections[index];
        let is_owner = |user| self.admission.is_owner(user);
        Requester {
            user,
            is_group_member: !is_owner(user),
            is_privileged: is_owner(user) && sender.is_some_and(is_owner),
            keeper: match keeper_role {
                KeeperRole::None => None,
                KeeperRole::Keeper(id) | KeeperRole::KeptBy(id) => Some(id),
            },
        }
    }
}

/// Turns off `SO_LINGER` on a connected socket that a client has passed. With that option, the
/// daemon's `close` could block until the socket's peer takes its data. No valid request carries
/// a connected socket with that option, so changing it harms no correct client.
fn disable_linger(descriptor: &Descriptor) {
    let socket = SockRef::from(descriptor);
    if matches!(socket.linger(), Ok(Some(_))) && socket.peer_addr().is_ok() {
        let _ = socket.set_linger(None);
    }
}
