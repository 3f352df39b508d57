//! A UDP or plain IPX socket: datagrams between the pair on one side, and the stack and the kernel on the other.

use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd};

use hashlink::LruCache;
use ipxcontrol::{Address, Envelope, Failure, Purpose, Role};
use ipxstack::address::{Binding, Endpoint, Family, Host, Scope};
use ipxstack::endpoint::Flow;
use ipxstack::{Error, plain, udp};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::datagram_id::{DatagramId, bind_udp};
use super::failure::failure;
use super::kernel::{self, Kernel};
use super::pair::Pair;
use super::{BATCH, Context, Next};
use crate::addresses::{Addresses, View};
use crate::token::Watched;

/// Past it, the host that was sent to longest ago is no longer heard.
const MAX_ASKED: usize = 1024;

const _: () =
    assert!(Envelope::MAX_DATA == udp::MAX_DATA && Envelope::MAX_PLAIN_DATA == plain::MAX_DATA);

/// Whom a socket is connected to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Peer {
    Anyone,
    /// A peer of the stack, and its address as the program wrote it.
    Stack(Endpoint, Address),
    /// The kernel socket's peer. The stack's socket is closed meanwhile, to free its port.
    Kernel(Address),
}

pub(super) struct Datagram {
    pub id: DatagramId,
    pub peer: Peer,
    pub binding: Binding,
    view: View,
    /// On a port that is not published, the hosts that the socket has sent to and so hears from.
    asked: Option<Box<LruCache<Host, ()>>>,
    is_shared: bool,
    /// A guest must not tell the network of routes and services in the name of the node.
    pub belongs_to_guest: bool,
    /// Taken from the program, and waiting for room on its link or in the kernel socket.
    unsent: Option<(Envelope, Vec<u8>)>,
    /// Taken from the kernel socket, and waiting for room in the pair. The rest wait in the kernel.
    undelivered: Option<(Envelope, Vec<u8>)>,
}

impl Datagram {
    pub fn new(
        id: DatagramId,
        binding: Binding,
        view: View,
        is_published: bool,
        is_shared: bool,
    ) -> Self {
        Self {
            id,
            peer: Peer::Anyone,
            binding,
            view,
            asked: (!is_published).then(|| Box::new(LruCache::new(MAX_ASKED))),
            is_shared,
            belongs_to_guest: false,
            unsent: None,
            undelivered: None,
        }
    }

    pub fn serve(
        &mut self,
        cx: &mut Context,
        pair: &mut Pair,
        mut kernel: Option<&mut Kernel>,
    ) -> Next {
        let mut scratch = std::mem::take(&mut cx.scratch);
        let has_more = kernel
            .as_deref_mut()
            .is_some_and(|kernel| self.relay(pair, kernel, &mut scratch));
        let next = self.upload(cx, pair, kernel.as_deref(), &mut scratch);
        cx.scratch = scratch;

        let waits_for_kernel = next == Next::Wait && self.unsent.is_some();
        let watched = pair.watch_room(&cx.registry).and_then(|()| match kernel {
            Some(Kernel { socket, room, .. }) => room.watch(
                &cx.registry,
                socket,
                Watched::Kernel(pair.index),
                waits_for_kernel,
            ),
            None => Ok(()),
        });
        match next {
            Next::Wait if pair.hung_up && !waits_for_kernel => {
                self.id.close(cx);
                Next::Remove
            }
            Next::Wait if has_more => Next::Turn,
            Next::Wait if watched.is_err() => Next::Pause,
            next => next,
        }
    }

    /// From the stack to the program. Returns false if the program has no room for it.
    pub fn deliver(
        &self,
        pair: &Pair,
        addresses: &mut Addresses,
        flow: Flow,
        packet_type: u8,
        data: &[u8],
    ) -> bool {
        let is_v6_only = self.binding.scope == Scope::Spare;
        let is_heard = self
            .asked
            .as_ref()
            .is_none_or(|asked| asked.contains_key(&flow.remote.host));
        let remote = match self.peer {
            _ if !is_heard => return true,
            _ if is_v6_only && flow.remote.host.family() == Family::Inet => return true,
            Peer::Stack(endpoint, written) if endpoint == flow.remote => written,
            _ => addresses.present_if_lent(self.view, flow.remote),
        };
        let envelope = Envelope {
            local: Some(addresses.present_if_lent(self.view, flow.local)),
            packet_type,
            ..Envelope::with_remote(remote)
        };
        pair.send([&envelope.seal(pair.key), data]).is_ok()
    }

    /// From the kernel to the program. Returns whether there may be more.
    fn relay(&mut self, pair: &mut Pair, kernel: &mut Kernel, scratch: &mut [u8]) -> bool {
        if let Some((envelope, data)) = self.undelivered.take() {
            self.pass_on(pair, envelope, &data);
        }
        for _ in 0..BATCH {
            if !kernel.readable || self.undelivered.is_some() {
                return false;
            }
            match kernel::receive(kernel.socket.as_fd(), scratch)
                .map_err(|error| error.raw_os_error())
            {
                Ok(_) if matches!(self.peer, Peer::Stack(..)) => {}
                Ok((envelope, len)) => self.pass_on(pair, envelope, &scratch[..len]),
                Err(None | Some(libc::EAGAIN)) => kernel.readable = false,
                Err(Some(errno)) => {
                    kernel::forget_error_reports(kernel.socket.as_fd());
                    report(pair, errno);
                }
            }
        }
        true
    }

    fn pass_on(&mut self, pair: &mut Pair, envelope: Envelope, data: &[u8]) {
        let sent = pair.send([&envelope.seal(pair.key), data]);
        pair.writable = !sent.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.undelivered = (!pair.writable).then(|| (envelope, data.to_vec()));
    }

    /// From the program to the stack or the kernel.
    fn upload(
        &mut self,
        cx: &mut Context,
        pair: &mut Pair,
        kernel: Option<&Kernel>,
        scratch: &mut [u8],
    ) -> Next {
        if let Some((envelope, data)) = self.unsent.take()
            && let Some(next) = self.send_or_hold(cx, pair, kernel, envelope, &data)
        {
            return next;
        }
        for _ in 0..BATCH {
            if !pair.readable {
                return Next::Wait;
            }
            let len = match recv(pair.socket.as_raw_fd(), scratch, MsgFlags::MSG_DONTWAIT) {
                Ok(len @ 1..) => len,
                // It closed with datagrams unread, and those that it sent still follow.
                Err(Errno::ECONNRESET) => continue,
                // An empty bare message cannot be told from a close whose event is still to come.
                Ok(0) if !pair.read_closed => continue,
                Ok(0) | Err(_) => {
                    pair.readable = false;
                    return Next::Wait;
                }
            };
            let opened = Envelope::open(pair.key, &scratch[..len]);
            let (envelope, data) = opened.unwrap_or((Envelope::default(), &scratch[..len]));
            if let Some(next) = self.send_or_hold(cx, pair, kernel, envelope, data) {
                return next;
            }
        }
        Next::Turn
    }

    /// If there is no room for the datagram, keeps it and says what to wait for.
    fn send_or_hold(
        &mut self,
        cx: &mut Context,
        pair: &Pair,
        kernel: Option<&Kernel>,
        mut envelope: Envelope,
        data: &[u8],
    ) -> Option<Next> {
        let next = self
            .send(cx, kernel, &envelope, data)
            .unwrap_or_else(|failure| {
                // Like the kernel with ICMP, tell only a connected socket of a failure after the fact.
                if self.peer != Peer::Anyone {
                    report(pair, failure.errno);
                }
                None
            })?;
        // The socket may have another peer by then.
        if let (None, Peer::Stack(_, peer) | Peer::Kernel(peer)) = (envelope.remote, self.peer) {
            envelope.remote = Some(peer);
        }
        self.unsent = Some((envelope, data.to_vec()));
        Some(next)
    }

    fn send(
        &mut self,
        cx: &mut Context,
        kernel: Option<&Kernel>,
        envelope: &Envelope,
        data: &[u8],
    ) -> Result<Option<Next>, Failure> {
        let remote = match (envelope.remote, self.peer) {
            (Some(remote), _) => self.resolve(&mut cx.addresses, remote)?,
            (None, Peer::Stack(remote, _)) => Some(remote),
            (None, _) => None,
        };
        match (remote, kernel) {
            (Some(remote), _) if self.belongs_to_guest && self.id.advertises(remote, data) => {
                Err(Failure::new(libc::EACCES, "a guest may not advertise"))
            }
            (Some(remote), _) => match self.id.send(cx, remote, envelope, data) {
                Err(Error::WouldBlock) => Ok(Some(Next::Room)),
                sent => sent.map(|()| None).map_err(failure),
            },
            (None, Some(kernel)) => match kernel::send(kernel.socket.as_fd(), envelope, data) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Some(Next::Wait)),
                sent => Ok(sent.map(|_| None)?),
            },
            (None, None) => Err(failure(Error::Unreachable)),
        }
    }

    fn resolve(
        &mut self,
        addresses: &mut Addresses,
        remote: Address,
    ) -> Result<Option<Endpoint>, Failure> {
        let endpoint = addresses.endpoint(remote)?;
        if let (DatagramId::Plain(_), None) = (self.id, endpoint) {
            return Err(failure(Error::Unreachable));
        }
        if let (Some(asked), Some(endpoint)) = (&mut self.asked, endpoint) {
            asked.insert(endpoint.host, ());
        }
        // An IPv6 socket can write a node in two ways, and expects the answer in the one it used.
        if endpoint.is_some_and(|endpoint| endpoint.host.family() == Family::Ipx) {
            self.view = match (self.view, View::of(remote)) {
                (View::Ipv6 | View::Mapped, View::Ipv4 | View::Mapped) => View::Mapped,
                (View::Mapped, View::Ipv6) => View::Ipv6,
                (view, _) => view,
            };
        }
        Ok(endpoint)
    }

    /// `connect`, or with `None` its undoing. It may change [`Datagram::id`].
    pub fn associate(&mut self, cx: &mut Context, remote: Option<Address>) -> Result<(), Failure> {
        let endpoint = match remote {
            Some(remote) => self.resolve(&mut cx.addresses, remote)?,
            None => None,
        };
        if let (Some(written), None) = (remote, endpoint) {
            self.id.close(cx);
            self.peer = Peer::Kernel(written);
            return Ok(());
        }
        if let Peer::Kernel(_) = self.peer {
            self.id = DatagramId::Udp(bind_udp(cx, self.binding, self.is_shared)?);
            self.peer = Peer::Anyone;
        }
        self.id.connect(cx, endpoint).map_err(failure)?;
        self.peer = endpoint
            .zip(remote)
            .map_or(Peer::Anyone, |(endpoint, written)| {
                Peer::Stack(endpoint, written)
            });
        Ok(())
    }

    pub fn purpose(&self) -> Purpose {
        Purpose::Datagram {
            is_published: self.asked.is_none(),
            is_shared: self.is_shared,
            peer: match self.peer {
                Peer::Anyone => None,
                Peer::Stack(_, peer) | Peer::Kernel(peer) => Some(peer),
            },
        }
    }

    /// The address that a connected socket sends from.
    pub fn source(&self, cx: &mut Context, kernel: Option<&Kernel>) -> Option<Address> {
        match self.peer {
            Peer::Anyone => None,
            Peer::Kernel(_) => kernel?
                .socket
                .local_addr()
                .ok()?
                .as_socket()
                .map(Address::Ip),
            Peer::Stack(..) => {
                let DatagramId::Udp(id) = self.id else {
                    return None;
                };
                let local = cx.stack.udp().flow(id)?.local;
                cx.addresses.present(self.view, local, Role::Callee).ok()
            }
        }
    }
}

/// Makes the program's next read fail with `errno`, if there is room to say so.
pub(super) fn report(pair: &Pair, errno: i32) {
    let _ = pair.send([&Envelope::with_error(errno).seal(pair.key), &[]]);
}
