//! Takes a client's pair, and opens or changes the socket behind it.

use std::os::fd::OwnedFd;

use ipxcontrol::{Attachments, Description, Ending, Failure, Open, SocketKey, Spec, Use};
use socket2::Socket;

use super::accounts::Port;
use super::counterpart::Counterpart;
use super::entry::PortHolder;
use super::options::Options;
use super::pair::{self, Pair};
use super::{Body, Caller, Context, Entry, Sockets, low_ports};

impl Sockets {
    /// Carries out [`Request::Open`](ipxcontrol::Request).
    pub fn open(
        &mut self,
        cx: &mut Context,
        caller: Caller,
        open: &Open,
        mut attachments: Attachments,
    ) -> Result<Description, Failure> {
        let end = (attachments
            .take(Use::DaemonEnd)
            .map(OwnedFd::from)
            .map(Socket::from))
        .filter(|end| caller.is_privileged || pair::is_meant_for(end, open))
        .ok_or_else(|| Failure::new(libc::EINVAL, "the request has no pair of its kind"))?;
        let mut pair = Pair::new(end, self.entries.vacant_key(), open.key);
        pair.take_probe(&mut attachments);
        let caller = with_kernels_permission(caller, &open.spec, &attachments);
        let (body, options, counterpart) = self
            .prepare(cx, caller, open, &pair, &mut attachments)
            .inspect_err(|failure| {
                // A program does not wait for the answer to its `connect`.
                if let Spec::Connection { .. } = open.spec {
                    pair.label_ending(None, Ending::NeverConnected(failure.errno));
                }
            })?;
        // Copies of the kernel socket hold its port themselves, and ours would keep it from closing.
        let port_holder = (attachments.take(Use::KernelSocket))
            .filter(|_| matches!(body, Body::Stream(_)) && counterpart.is_none());
        if let Some(counterpart) = counterpart {
            self.add_counterpart(cx, caller, counterpart, open.key);
        }
        let index = self.insert(pair, body, options, caller);
        self.entries[index].port_holder = port_holder.map(PortHolder);
        self.entrust(cx, index);
        Ok(self.entries[index].describe(cx))
    }

    /// The steps of [`Sockets::open`] that can fail.
    fn prepare(
        &mut self,
        cx: &mut Context,
        caller: Caller,
        open: &Open,
        pair: &Pair,
        attachments: &mut Attachments,
    ) -> Result<(Body, Options, Option<Counterpart>), Failure> {
        if self.by_key.contains_key(&open.key) {
            return Err(Failure::new(libc::EINVAL, "another socket has that key"));
        }
        self.accounts.check_quota(caller)?;
        cx.check_descriptor_budget(&pair.socket)?;
        let options = Options::new(&open.settings)?;
        let counterpart = match attachments.get(Use::WeakReference) {
            Some(_) => self
                .counterparts
                .read_for(cx.now, caller, || Counterpart::take(attachments))?,
            None => None,
        };
        if let Some(counterpart) = &counterpart {
            self.make_way_for(cx, counterpart, open.key)?;
        }
        let body = self.open_body(cx, caller, &open.spec, &options, open.plug as usize)?;
        match pair.watch(&cx.registry) {
            Ok(()) => Ok((body, options, counterpart)),
            Err(error) => {
                body.abort(cx);
                Err(error.into())
            }
        }
    }

    /// Carries out [`Request::Change`](ipxcontrol::Request).
    pub fn change(
        &mut self,
        cx: &mut Context,
        caller: Caller,
        key: SocketKey,
        spec: &Spec,
        attachments: &Attachments,
    ) -> Result<Description, Failure> {
        let index = self.find(key, caller.user)?;
        let Entry { body, pair, .. } = &mut self.entries[index];
        let changed = match (body, *spec) {
            (Body::Stream(_) | Body::Spx(_), _) | (_, Spec::Connection { .. }) => {
                return Err(Failure::new(
                    libc::EOPNOTSUPP,
                    "a connection cannot be changed",
                ));
            }
            (Body::Listener(listener), Spec::Listener { local, backlog })
                if local == listener.local =>
            {
                listener.backlog = backlog;
                Ok(())
            }
            (Body::Datagram(datagram), _) => {
                datagram.take_queued(cx, pair);
                match *spec {
                    Spec::Datagram { local, peer, .. } if local == datagram.local => {
                        datagram.connect(cx, peer)
                    }
                    _ => self.replace_body(cx, index, caller, spec, attachments),
                }
            }
            _ => self.replace_body(cx, index, caller, spec, attachments),
        };
        self.entrust(cx, index);
        self.wake(index);
        changed.map(|()| self.entries[index].describe(cx))
    }

    /// If the new body cannot be opened, the socket is left idle.
    fn replace_body(
        &mut self,
        cx: &mut Context,
        index: usize,
        caller: Caller,
        spec: &Spec,
        attachments: &Attachments,
    ) -> Result<(), Failure> {
        let entry = &mut self.entries[index];
        let had_the_port = entry
            .last_port
            .is_some_and(|port| Port::of(spec) == Some(port));
        let owner = Caller {
            is_privileged: caller.is_privileged || had_the_port,
            ..entry.holding.owner
        };
        let owner = with_kernels_permission(owner, spec, attachments);
        entry.body.abort(cx);
        self.set_body(index, Body::Idle, owner);
        let body = self.open_body(cx, owner, spec, &self.entries[index].options, 0)?;
        self.set_body(index, body, owner);
        Ok(())
    }
}

/// `caller`, with the right to the low port in `spec` if the kernel has granted it.
fn with_kernels_permission(caller: Caller, spec: &Spec, attachments: &Attachments) -> Caller {
    let socket = attachments.get(Use::KernelSocket);
    Caller {
        is_privileged: caller.is_privileged
            || socket.is_some_and(|socket| low_ports::kernel_allowed(socket, spec)),
        ..caller
    }
}
