//! Handles the requests that open a socket or reconfigure it.
//!
//! A request to open a socket brings the daemon's end of its *pair*, the two connected Unix sockets
//! that will carry its data. It may also bring the program's *kernel socket*, the ordinary IP
//! socket that the program created, or a weak reference, which identifies that socket without
//! keeping it open.

use std::os::fd::OwnedFd;

use ipxcontrol::{
    Attachments, CloseReason, Description, Failure, FdKind, Local, Open, SocketKey, Spec,
};
use socket2::Socket;

use super::Sockets;
use super::entry::Entry;
use super::stack_socket::StackSocket;
use crate::context::Context;
use crate::sockets::common::accounts::{Requester, port_of};
use crate::sockets::common::daemon_end::{self, DaemonEnd};
use crate::sockets::common::options::Options;
use crate::sockets::kernel::held::HeldSocket;
use crate::sockets::kernel::low_ports;
use crate::sockets::kernel::reference::KernelSocketRef;

impl Sockets {
    /// Handles [`Request::Open`](ipxcontrol::Request).
    pub fn open(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        open: &Open,
        mut attachments: Attachments,
    ) -> Result<Description, Failure> {
        let end = (attachments
            .take(FdKind::DaemonEnd)
            .map(OwnedFd::from)
            .map(Socket::from))
        .filter(|end| requester.is_privileged || daemon_end::matches_request(end, open))
        .ok_or_else(|| {
            Failure::new(
                libc::EINVAL,
                "the request has no socket pair that matches it",
            )
        })?;
        let mut pair = DaemonEnd::new(end, self.entries.vacant_key(), open.key);
        pair.take_probe(&mut attachments);
        let requester = with_low_port_proof(requester, &open.spec, &attachments);
        let (stack_socket, options, kernel_ref) = self
            .prepare(cx, requester, open, &pair, &mut attachments)
            .inspect_err(|failure| {
                // A program that connects does not always wait for our reply to this request, so
                // report the error on the pair too. Keep the socket's options, because the program
                // may still read them with `getsockopt`.
                if let Spec::Connection { .. } = open.spec {
                    pair.set_close_reason(None, CloseReason::ConnectFailed(failure.errno));
                    let options = Options::new(&open.options).unwrap_or_default();
                    self.closed_options
                        .insert(requester.user, open.key, options);
                }
            })?;
        // Hold a connection's bound kernel socket open, so that its port stays taken in the kernel.
        // The exception is a socket of which the program has duplicates, and for which it therefore
        // sends a weak reference (`kernel_ref`). The duplicates keep the port taken. The daemon
        // uses the reference to learn when the kernel socket closes, which would never happen if
        // the daemon held it open.
        let held_kernel_socket = (attachments.take(FdKind::KernelSocket))
            .filter(|_| matches!(stack_socket, StackSocket::Tcp(_)) && kernel_ref.is_none());
        if let Some(kernel_ref) = kernel_ref {
            self.add_kernel_ref(cx, requester, kernel_ref, open.key);
        }
        let index = self.insert(cx, pair, stack_socket, options, requester);
        self.entries[index].held_kernel_socket = held_kernel_socket.map(HeldSocket);
        self.send_to_keeper(cx, index);
        Ok(self.entries[index].describe(cx))
    }

    /// The steps of [`Sockets::open`] that can fail once the pair has been checked.
    fn prepare(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        open: &Open,
        pair: &DaemonEnd,
        attachments: &mut Attachments,
    ) -> Result<(StackSocket, Options, Option<KernelSocketRef>), Failure> {
        if self.by_key.contains_key(&open.key) {
            return Err(Failure::new(libc::EINVAL, "another socket has that key"));
        }
        self.accounts.check_quota(requester)?;
        cx.check_descriptor_budget(&pair.socket)?;
        let options = Options::new(&open.options)?;
        let kernel_ref = match attachments.get(FdKind::WeakReference) {
            Some(_) => self
                .kernel_refs
                .read_unless_blocked(cx.now, requester, || KernelSocketRef::take(attachments))?,
            None => None,
        };
        if let Some(kernel_ref) = &kernel_ref {
            self.remove_stale_kernel_ref(cx, kernel_ref.id, open.key)?;
        }
        let stack_socket =
            self.open_stack_socket(cx, requester, &open.spec, &options, open.filler as usize)?;
        match pair.watch(&cx.registry) {
            Ok(()) => Ok((stack_socket, options, kernel_ref)),
            Err(error) => {
                stack_socket.abort(cx);
                Err(error.into())
            }
        }
    }

    /// Handles [`Request::Change`](ipxcontrol::Request).
    pub fn change(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        key: SocketKey,
        spec: &Spec,
        attachments: &Attachments,
    ) -> Result<Description, Failure> {
        let index = self.find(key, requester.user)?;
        let Entry {
            stack_socket, pair, ..
        } = &mut self.entries[index];
        let changed = match (stack_socket, *spec) {
            (StackSocket::Tcp(_) | StackSocket::Spx(_), _) | (_, Spec::Connection { .. }) => {
                return Err(Failure::new(
                    libc::EOPNOTSUPP,
                    "a connection cannot be changed",
                ));
            }
            (StackSocket::Listener(listener), Spec::Listener { local, backlog })
                if local == listener.local =>
            {
                listener.set_backlog(cx, backlog);
                Ok(())
            }
            (StackSocket::Datagram(datagram), _) => {
                datagram.flush(cx, pair);
                match *spec {
                    Spec::Datagram { local, peer, .. } if local == datagram.local => {
                        datagram.connect(cx, peer)
                    }
                    // Two processes or threads that share an `AF_IPX` socket have tried to bind it
                    // at the same time.
                    Spec::Datagram {
                        local: Local::Raw(_) | Local::RawOn(..) | Local::AfIpx(_),
                        ..
                    } => Err(Failure::new(libc::EINVAL, "the socket is bound already")),
                    _ => self.replace_stack_socket(cx, index, requester, spec, attachments),
                }
            }
            _ => self.replace_stack_socket(cx, index, requester, spec, attachments),
        };
        self.send_to_keeper(cx, index);
        self.wake(index);
        changed.map(|()| self.entries[index].describe(cx))
    }

    /// Closes the entry's socket in the stack and opens another. If that fails, the entry is left
    /// as [`StackSocket::Idle`].
    fn replace_stack_socket(
        &mut self,
        cx: &mut Context,
        index: usize,
        requester: Requester,
        spec: &Spec,
        attachments: &Attachments,
    ) -> Result<(), Failure> {
        let entry = &mut self.entries[index];
        // A socket may bind its last port again, even if its program has since dropped privilege.
        let had_the_port = entry
            .last_port
            .is_some_and(|port| port_of(spec) == Some(port));
        let owner = Requester {
            is_privileged: requester.is_privileged || had_the_port,
            ..entry.charge.owner
        };
        let owner = with_low_port_proof(owner, spec, attachments);
        entry.stack_socket.abort(cx);
        self.set_stack_socket(cx, index, StackSocket::Idle, owner);
        // The 0 is the number of filler bytes in the pair. Only a connection has them: they keep
        // the program's end unwritable until the connection is established.
        let stack_socket =
            self.open_stack_socket(cx, owner, spec, &self.entries[index].options, 0)?;
        self.set_stack_socket(cx, index, stack_socket, owner);
        Ok(())
    }
}

/// Returns `requester`, marked as privileged if the attached kernel socket proves that the kernel
/// let the program bind the port in `spec`. That allows a port under 1024.
fn with_low_port_proof(requester: Requester, spec: &Spec, attachments: &Attachments) -> Requester {
    let socket = attachments.get(FdKind::KernelSocket);
    Requester {
        is_privileged: requester.is_privileged
            || socket.is_some_and(|socket| low_ports::kernel_allowed(socket, spec)),
        ..requester
    }
}
