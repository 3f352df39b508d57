//! Answers a program's requests while no daemon does: those that IP alone can satisfy.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};

use ipxcontrol::{
    Address, Failure, Kept, Kind, Label, Local, Names, Purpose, Reply, Request, SocketKey, decode,
    passing,
};
use nix::unistd::geteuid;
use socket2::{Protocol, SockRef, Socket};

use super::Keeper;
use super::item::Item;
use super::relay::is_the_kernels;
use crate::answer::send_answer;
use crate::sockets::kernel::Kernel;
use crate::sockets::{Options, labelled_pair};

type Outcome = Result<(Reply, Option<Socket>), Failure>;

fn no_daemon() -> Failure {
    Failure::new(libc::ENETDOWN, "the daemon has stopped: start it again")
}

impl Keeper {
    /// Answers one request on a session, unless a daemon has taken that by now.
    pub(super) fn stand_by(&mut self, session: u64) {
        let Some(item) = self.items.get(&session).filter(|item| item.is_orphan) else {
            return;
        };
        let Ok(received) =
            passing::receive(item.end.as_fd(), &mut self.scratch, libc::MSG_DONTWAIT)
        else {
            return;
        };
        let Ok(request) = decode(&self.scratch[..received.len]) else {
            self.items.remove(&session);
            return;
        };
        // A server that has dropped privilege must not get it back through its keeper.
        let is_privileged = received.user == Some(geteuid().as_raw());
        let mut descriptors = received.descriptors.into_iter();
        let reply_to = descriptors.next();
        match (
            reply_to,
            self.carry_out(request, descriptors.next(), is_privileged),
        ) {
            (Some(to), Ok((reply, socket))) => send_answer(to, &Ok(reply), socket.as_ref()),
            (Some(to), Err(failure)) => send_answer(to, &Err(failure), None),
            (None, _) => {}
        }
    }

    fn carry_out(
        &mut self,
        request: Request,
        kernel: Option<OwnedFd>,
        is_privileged: bool,
    ) -> Outcome {
        let (kind, purpose, kernel) = match (request, kernel) {
            (
                Request::Listen {
                    local: local @ Local::Ip { .. },
                    backlog,
                    settings,
                },
                Some(kernel),
            ) => {
                let settings = Options::new(&settings)?.into();
                let purpose = Purpose::Listener { backlog, settings };
                let kernel = Kernel::adopt(kernel, Protocol::TCP)?.socket;
                (Kind::Listener(local), purpose, kernel)
            }
            (
                Request::Bind {
                    local: local @ Local::Ip { address, .. },
                    is_published,
                    is_shared,
                },
                Some(kernel),
            ) => {
                let (kernel, port) = bound_udp(kernel, address)?;
                let purpose = Purpose::Datagram {
                    is_published,
                    is_shared,
                    peer: None,
                };
                (Kind::Datagram(local.with_port(port)), purpose, kernel)
            }
            (Request::Borrow { socket }, _) => {
                let kernel = self.orphan(socket)?.others.first().ok_or_else(no_daemon)?;
                return Ok((Reply::Done, Some(kernel.try_clone()?.into())));
            }
            (request, _) => return Ok((self.reply_to(request)?, None)),
        };
        let kept = Kept {
            purpose,
            is_privileged,
        };
        self.open(kind, kept, kernel)
    }

    /// Carries out the requests whose answer brings no socket.
    fn reply_to(&mut self, request: Request) -> Result<Reply, Failure> {
        match request {
            Request::Set { socket, setting } => {
                if let Purpose::Listener { settings, .. } = &mut self.orphan(socket)?.kept.purpose {
                    let mut options = Options::new(settings)?;
                    options.set(setting)?;
                    *settings = options.into();
                }
                Ok(Reply::Done)
            }
            Request::Associate { socket, remote }
                if remote.is_none_or(|remote| is_the_kernels(remote, &self.ranges)) =>
            {
                if let Purpose::Datagram { peer, .. } = &mut self.orphan(socket)?.kept.purpose {
                    *peer = remote;
                }
                Ok(Reply::Done)
            }
            Request::Names { socket } => {
                let item = self.orphan(socket)?;
                let Purpose::Datagram { peer: remote, .. } = item.kept.purpose else {
                    return Err(no_daemon());
                };
                let local = item
                    .kernel()
                    .and_then(|kernel| SockRef::from(&kernel).local_addr().ok()?.as_socket())
                    .map(Address::Ip);
                Ok(Reply::Names(Names { local, remote }))
            }
            Request::Settle { .. } => Ok(Reply::Settled {
                is_closing: self.items.values().any(Item::is_closing),
            }),
            _ => Err(no_daemon()),
        }
    }

    fn open(&mut self, kind: Kind, kept: Kept, kernel: Socket) -> Outcome {
        let key = SocketKey(getrandom::u64().map_err(std::io::Error::from)?);
        let (end, theirs) = labelled_pair(Label { key, kind })?;
        kernel.set_nonblocking(true)?;
        let item = Item::new(kept, vec![end.into(), kernel.into()]).ok_or_else(no_daemon)?;
        self.hold(Item {
            is_orphan: true,
            ..item
        })?;
        Ok((Reply::Done, Some(theirs)))
    }

    fn orphan(&mut self, key: SocketKey) -> Result<&mut Item, Failure> {
        let mut items = self.items.values_mut();
        items
            .find(|item| item.is_orphan && item.label.is_some_and(|label| label.key == key))
            .ok_or_else(no_daemon)
    }
}

/// A program's UDP socket and its port. It is bound now if the program left that open.
fn bound_udp(kernel: OwnedFd, address: SocketAddr) -> Result<(Socket, u16), Failure> {
    let kernel = Kernel::adopt(kernel, Protocol::UDP)?.socket;
    if address.port() == 0 {
        kernel.bind(&address.into())?;
    }
    let bound = kernel.local_addr()?.as_socket().ok_or_else(no_daemon)?;
    Ok((kernel, bound.port()))
}
