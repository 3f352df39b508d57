//! The control socket: admits clients, and takes their requests.

mod admission;
mod keeping;
mod network_requests;
mod requests;
mod socket_file;
mod socket_requests;

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use ipxcontrol::{Failure, KeeperId, Reply, Request, decode, passing};
use ipxstack::Instant;
use mio::Registry;
use nix::unistd::Group;
use slab::Slab;
use socket2::{SockRef, Socket};

use self::admission::Admission;
pub(crate) use self::requests::Node;
use self::socket_file::SocketFile;
use crate::answer::send_answer;
use crate::context::{Context, PAUSE};
use crate::headroom;
use crate::registry::Watching;
use crate::sockets::Caller;
use crate::token::Watched;

/// How many requests one session may make before the others get their turn.
const BATCH: usize = 32;

struct Session {
    socket: Socket,
    user: u32,
    keeping: Keeping,
    is_ready: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keeping {
    None,
    /// It is the session of this keeper itself.
    Keeper(KeeperId),
    KeptBy(KeeperId),
}

/// A request, and where its answer goes.
struct Call {
    request: Request,
    caller: Caller,
    reply_to: Option<OwnedFd>,
    kernel: Option<OwnedFd>,
    /// The descriptors after that, which only a gateway and a keeper send.
    more: Vec<OwnedFd>,
}

/// Its sessions are bounded by the daemon's descriptor limit.
pub(crate) struct Control {
    file: SocketFile,
    admission: Admission,
    /// When to look for new clients.
    next_accept: Option<Instant>,
    sessions: Slab<Session>,
    ready: Vec<usize>,
    /// Calls that wait one turn of the loop, so that a socket closed before them is seen to be closed.
    deferred: Vec<Call>,
}

impl Control {
    pub fn open(path: PathBuf, group: Option<Group>, registry: &Registry) -> anyhow::Result<Self> {
        let file = SocketFile::bind(path, group.as_ref())?;
        registry.watch(&file.socket, Watched::ControlSocket)?;
        Ok(Self {
            file,
            admission: Admission::new(group),
            next_accept: None,
            sessions: Slab::new(),
            ready: Vec::new(),
            deferred: Vec::new(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    pub fn has_clients(&mut self) {
        self.next_accept = Some(Instant::ZERO);
    }

    pub fn wake(&mut self, index: usize) {
        if let Some(session) = self.sessions.get_mut(index)
            && !std::mem::replace(&mut session.is_ready, true)
        {
            self.ready.push(index);
        }
    }

    /// When [`Control::serve`] next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let has_work = !self.ready.is_empty() || !self.deferred.is_empty();
        has_work.then_some(Instant::ZERO).or(self.next_accept)
    }

    pub fn serve(&mut self, node: &mut Node) {
        if self
            .next_accept
            .take_if(|when| *when <= node.cx.now)
            .is_some()
        {
            self.accept(node.cx);
        }
        for call in std::mem::take(&mut self.deferred) {
            self.answer(node, None, call);
        }
        for index in std::mem::take(&mut self.ready) {
            self.sessions[index].is_ready = false;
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
                    self.next_accept = Some(cx.now + PAUSE);
                    return;
                }
            }
        }
        self.has_clients();
    }

    fn admit(&mut self, cx: &mut Context, socket: Socket) -> io::Result<()> {
        let room = headroom::check(&socket, headroom::AFTER_SESSION);
        match room.and_then(|()| self.admission.enter(&socket)) {
            Ok(user) => {
                send_answer(&socket, &Ok(Reply::Welcome(cx.addresses.ranges())), None);
                self.insert(cx, socket, user, Keeping::None)
            }
            Err(failure) => {
                cx.warnings.warn(format_args!("{failure}"));
                send_answer(&socket, &Err(failure), None);
                Ok(())
            }
        }
    }

    /// Serves a session that has been counted.
    fn insert(
        &mut self,
        cx: &Context,
        socket: Socket,
        user: u32,
        keeping: Keeping,
    ) -> io::Result<()> {
        let token = Watched::Session(self.sessions.vacant_key());
        cx.registry
            .watch(&socket, token)
            .inspect_err(|_| self.admission.leave(user))?;
        self.sessions.insert(Session {
            socket,
            user,
            keeping,
            is_ready: false,
        });
        Ok(())
    }

    fn remove(&mut self, node: &mut Node, index: usize) {
        let Session {
            socket,
            user,
            keeping,
            ..
        } = self.sessions.remove(index);
        self.admission.leave(user);
        // Closing is not enough while a keeper has a copy.
        node.cx.registry.unwatch(&socket);
        let _ = socket.shutdown(std::net::Shutdown::Both);
        if let Keeping::Keeper(id) = keeping {
            node.sockets.keepers.remove(user, id);
        }
    }

    /// `session` is where the call came from, unless it has had to wait.
    fn answer(&mut self, node: &mut Node, session: Option<usize>, call: Call) {
        let done = |()| Reply::Done;
        let answer = match (call.request, session) {
            (Request::Keep(id), Some(index)) => self.keep(node, index, id).map(done),
            (Request::Join(id), Some(index)) => self.join(node, index, call.caller, id).map(done),
            (Request::Resume(kept), _) => self
                .resume(
                    node,
                    call.caller,
                    kept,
                    call.kernel.into_iter().chain(call.more),
                )
                .map(done),
            (Request::Gateway { published }, _) => node.open_gateway(
                call.caller,
                published,
                call.kernel.into_iter().chain(call.more),
            ),
            (request, _) => return node.answer(Call { request, ..call }),
        };
        call.reply_to
            .iter()
            .for_each(|to| send_answer(to, &answer, None));
    }

    /// Serves up to a batch. Any error but `WouldBlock` ends the session.
    fn read_requests(&mut self, node: &mut Node, index: usize) -> io::Result<()> {
        for _ in 0..BATCH {
            let Session { socket, user, .. } = &self.sessions[index];
            let received =
                passing::receive(socket.as_fd(), &mut node.cx.scratch, libc::MSG_DONTWAIT)?;
            if received.len == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            received.descriptors.iter().for_each(never_linger);
            let mut descriptors = received.descriptors.into_iter();
            let (reply_to, kernel) = (descriptors.next(), descriptors.next());
            let refuse = |cx: &mut Context, failure: Failure| {
                cx.warnings.warn(format_args!(
                    "a request of user {user} is refused: {failure}"
                ));
                reply_to
                    .iter()
                    .for_each(|to| send_answer(to, &Err(failure.clone()), None));
            };
            let request = decode(&node.cx.scratch[..received.len]).map_err(|error| {
                refuse(node.cx, Failure::new(libc::EPROTO, error));
                ErrorKind::InvalidData
            })?;
            if received.lost_descriptors {
                refuse(node.cx, headroom::exhausted());
                continue;
            }
            let call = Call {
                request,
                caller: self.caller(index, received.user),
                reply_to,
                kernel,
                more: descriptors.collect(),
            };
            match call.request.settles() {
                true => self.deferred.push(call),
                false => self.answer(node, Some(index), call),
            }
        }
        Ok(())
    }

    /// Who asks on the session at `index`, given the user that the request came from.
    fn caller(&self, index: usize, sender: Option<u32>) -> Caller {
        let Session { user, keeping, .. } = self.sessions[index];
        let is_owner = |user| self.admission.is_owner(user);
        Caller {
            user,
            is_guest: !is_owner(user),
            is_privileged: is_owner(user) && sender.is_some_and(is_owner),
            keeper: match keeping {
                Keeping::None => None,
                Keeping::Keeper(id) | Keeping::KeptBy(id) => Some(id),
            },
        }
    }
}

/// Closing a connection that lingers would block the daemon. No request takes a connected one.
fn never_linger(descriptor: &OwnedFd) {
    let socket = SockRef::from(descriptor);
    if matches!(socket.linger(), Ok(Some(_))) && socket.peer_addr().is_ok() {
        let _ = socket.set_linger(None);
    }
}
