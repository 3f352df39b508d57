//! The control socket: admits clients, and takes their requests.

mod admission;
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
pub(crate) use self::requests::Node;
use self::socket_file::SocketFile;
use crate::context::answer::{send_answer, send_outcome};
use crate::context::registry::RegistryExt;
use crate::context::token::EventSource;
use crate::context::{Context, RETRY_DELAY};
use crate::host::descriptor_budget;
use crate::sockets::Requester;

/// How many requests one session may make before the others get their turn.
const BATCH: usize = 32;

struct Connection {
    socket: Socket,
    user: u32,
    keeper_role: KeeperRole,
    is_ready: bool,
    /// Every client of this release sends a request at once.
    has_sent_request: bool,
    /// A call that waits one turn of the loop, so that a socket closed before it is seen to be closed.
    deferred: Option<Box<PendingRequest>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeeperRole {
    None,
    /// It is the session of this keeper itself.
    Keeper(KeeperId),
    KeptBy(KeeperId),
}

/// A request, and what came with it.
struct PendingRequest {
    request: Request,
    requester: Requester,
    attachments: Attachments,
}

/// Its sessions are bounded by the daemon's descriptor limit.
pub(crate) struct Control {
    file: SocketFile,
    admission: Admission,
    /// When to look for new clients.
    next_accept: Option<Instant>,
    connections: Slab<Connection>,
    ready: Vec<usize>,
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
        })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn has_clients(&mut self) {
        self.next_accept = Some(Instant::ZERO);
    }

    pub fn wake(&mut self, index: usize) {
        if let Some(connection) = self.connections.get_mut(index)
            && !std::mem::replace(&mut connection.is_ready, true)
        {
            self.ready.push(index);
        }
    }

    /// When [`Control::serve`] next has work.
    pub fn deadline(&self) -> Option<Instant> {
        (!self.ready.is_empty())
            .then_some(Instant::ZERO)
            .or(self.next_accept)
    }

    pub fn serve(&mut self, node: &mut Node) {
        if self
            .next_accept
            .take_if(|when| *when <= node.cx.now)
            .is_some()
        {
            self.accept(node.cx);
        }
        for index in std::mem::take(&mut self.ready) {
            self.connections[index].is_ready = false;
            if let Some(pending) = self.connections[index].deferred.take() {
                self.answer(node, index, *pending);
            }
            match self.read_requests(node, index) {
                Ok(()) => self.wake(index),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => self.remove(node, index),
            }
        }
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
                    cx.warnings
                        .warn(format_args!("a program must wait: {error}"));
                    self.next_accept = Some(cx.now + RETRY_DELAY);
                    return;
                }
            }
        }
        self.has_clients();
    }

    fn admit(&mut self, cx: &mut Context, socket: Socket) -> io::Result<()> {
        let room = cx.descriptor_budget.check(
            cx.now,
            &socket,
            descriptor_budget::RESERVE_AFTER_CONNECTION,
        );
        // Two places log the two causes, so that refused users cannot hide a lack of descriptors.
        let room = room.inspect_err(|failure| cx.warnings.warn(format_args!("{failure}")));
        let user = room.and_then(|()| {
            let user = self.admission.enter(&socket);
            user.inspect_err(|failure| cx.warnings.warn(format_args!("{failure}")))
        });
        let greeting: Greeting = user.clone().map(|_| cx.addresses.ranges());
        let _ = passing::send(socket.as_fd(), &refusal_of_version_1(), &[]);
        let _ = passing::send_message(socket.as_fd(), &greeting, &Attachments::default());
        if let Ok(user) = user {
            self.insert(cx, socket, user, KeeperRole::None)?;
        }
        Ok(())
    }

    /// Serves a session that has been counted.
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
            .inspect_err(|_| self.admission.leave(user))?;
        Ok(self.connections.insert(Connection {
            socket,
            user,
            keeper_role,
            is_ready: false,
            has_sent_request: false,
            deferred: None,
        }))
    }

    fn remove(&mut self, node: &mut Node, index: usize) {
        let Connection {
            socket,
            user,
            keeper_role,
            has_sent_request,
            ..
        } = self.connections.remove(index);
        if !has_sent_request {
            node.cx.warnings.warn(format_args!(
                "a program of user {user} has left without a request: if it uses an older release \
                 of libipxsock or of the ipxsock crate, restart or rebuild it"
            ));
        }
        self.admission.leave(user);
        // Closing is not enough while a keeper has a copy.
        node.cx.registry.deregister_fd(&socket);
        let _ = socket.shutdown(std::net::Shutdown::Both);
        if let KeeperRole::Keeper(id) = keeper_role {
            node.sockets.keepers.remove(user, id);
        }
    }

    /// Carries out a call from the session at `index`.
    fn answer(&mut self, node: &mut Node, index: usize, pending: PendingRequest) {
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
                self.assign_keeper(node, index, requester, id).map(done)
            }
            Request::RegisterKeeper(id) => self.register_keeper(node, index, id).map(done),
            Request::Resume(kept) => self.resume(node, requester, kept, attachments).map(done),
            // The network may have to be asked, so it is answered later.
            Request::Resolve { name } => {
                if let Some(to) = reply_to {
                    node.names
                        .look_up(node.cx.now, &node.cx.stack, &name, to.into());
                }
                return;
            }
            request => node.handle(request, requester, attachments),
        };
        if let Some(to) = reply_to {
            send_outcome(to, outcome);
        }
    }

    /// Serves up to a batch. Any error but `WouldBlock` ends the session.
    fn read_requests(&mut self, node: &mut Node, index: usize) -> io::Result<()> {
        for _ in 0..BATCH {
            match self.read_request(node.cx, index)? {
                Some(pending) if pending.request.claims_port() => {
                    self.connections[index].deferred = Some(Box::new(pending));
                    break;
                }
                Some(pending) => self.answer(node, index, pending),
                None => {}
            }
        }
        Ok(())
    }

    /// The next call on a session, or `None` if that has been refused.
    fn read_request(
        &mut self,
        cx: &mut Context,
        index: usize,
    ) -> io::Result<Option<PendingRequest>> {
        let mut received =
            match passing::receive(self.connections[index].socket.as_fd(), &mut cx.scratch) {
                // It closed with its greeting unread, and its requests still follow.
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
            // That saves every connection a system call, and such a caller could stop the daemon anyway.
            Ok((Request::Open(_), _)) if requester.is_privileged => {}
            Ok((_, attachments)) => attachments.iter().for_each(never_linger),
            Err(_) => {}
        }
        received.descriptors.iter().for_each(never_linger);
        let (failure, reply_to, result) = match decoded {
            Ok((request, attachments)) if !received.lost_descriptors => {
                return Ok(Some(PendingRequest {
                    request,
                    requester,
                    attachments,
                }));
            }
            Ok((_, mut attachments)) => (
                descriptor_budget::exhausted(),
                attachments.take(FdKind::Reply),
                Ok(None),
            ),
            // In every version, the first descriptor is for the answer.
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

    /// Who asks on the session at `index`, given the user that the request came from.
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

/// Closing a connection that lingers would block the daemon. No request takes a connected one.
fn never_linger(descriptor: &Descriptor) {
    let socket = SockRef::from(descriptor);
    if matches!(socket.linger(), Ok(Some(_))) && socket.peer_addr().is_ok() {
        let _ = socket.set_linger(None);
    }
}
