//! Answers a program's requests while there is no daemon. This runs in the [keeper](crate::keeper),
//! the process that stores the program's sockets across a restart.
//!
//! A listener or UDP socket goes on serving IP through the program's own socket in the kernel. The
//! keeper records the program's changes to the IPX side of each such socket for the next daemon,
//! and refuses every request that only a running daemon could carry out. It answers only for
//! *orphans*: the stored items, such as sockets and control connections, that no daemon has taken
//! over.

use std::os::fd::AsFd;

use ipxcontrol::{
    Attachments, Description, Failure, FdKind, KeptItem, KeptKind, Open, Reply, Request, SocketKey,
    Spec, passing,
};
use ipxstack::gateway::FIRST_UNPRIVILEGED_PORT;
use nix::unistd::geteuid;

use super::Keeper;
use super::item::Item;
use crate::context::answer::{Outcome, send_outcome};
use crate::sockets::Options;
use crate::sockets::kernel::{low_ports, reference};

fn no_daemon() -> Failure {
    Failure::new(libc::ENETDOWN, "the daemon has stopped: start it again")
}

impl Keeper {
    /// Answers one request on the control connection whose inode is `connection`, unless a daemon
    /// has taken that connection over.
    pub(super) fn answer_for_daemon(&mut self, connection: u64) {
        let Some(item) = self.items.get(&connection).filter(|item| item.is_orphan) else {
            return;
        };
        let Ok(mut received) = passing::receive(item.end.as_fd(), &mut self.scratch) else {
            return;
        };
        let Ok((request, mut attachments)) = received.decode(&self.scratch) else {
            self.items.remove(&connection);
            return;
        };
        // A server that has dropped privilege must not get it back through its keeper. So a request
        // is privileged only if its sender still runs as the keeper's user.
        let is_privileged = received.user == Some(geteuid().as_raw());
        let reply_to = attachments.take(FdKind::Reply);
        let outcome = self.handle(request, attachments, is_privileged);
        if let Some(to) = reply_to {
            send_outcome(to, outcome);
        }
    }

    fn handle(
        &mut self,
        request: Request,
        attachments: Attachments,
        is_privileged: bool,
    ) -> Outcome {
        let kernel_socket = attachments.get(FdKind::KernelSocket);
        // A port under 1024 needs either privilege, or the proof that the kernel let the program
        // bind it. For such a port, this closure fails if both are missing. In every other case it
        // returns whether there was privilege or proof, which the keeper stores for the next
        // daemon.
        let may_bind = |spec: &Spec| {
            let is_proven = is_privileged
                || kernel_socket.is_some_and(|socket| low_ports::kernel_allowed(socket, spec));
            // `EACCES` makes the preload library repeat the request, with the program's bound
            // kernel socket attached as proof.
            match spec
                .local()
                .is_some_and(|local| (1..FIRST_UNPRIVILEGED_PORT).contains(&local.port()))
                && !is_proven
            {
                true => Err(Failure::new(
                    libc::EACCES,
                    "the program has not shown that it may bind a port under 1024",
                )),
                false => Ok(is_proven),
            }
        };
        let reply = match request {
            // Accept only a *companion*: a socket pair that carries the IPX traffic of a listener
            // or UDP socket, whose kernel socket can serve IP meanwhile. Only a companion comes
            // with a liveness pipe, which reports when the kernel socket is closed.
            Request::Open(open) if attachments.get(FdKind::LivenessPipe).is_some() => {
                let reply = Reply::Socket(description(&open));
                let kept = KeptItem {
                    is_privileged: may_bind(&open.spec)?,
                    kind: KeptKind::Socket(Box::new(open.clone())),
                };
                self.store_orphan(Item::new(kept, attachments).ok_or_else(no_daemon)?)?;
                reply
            }
            Request::Change { socket, spec } => {
                let item = self.orphan(socket)?;
                let open = item.open_request().ok_or_else(no_daemon)?;
                let is_rebound = open.spec.local() != spec.local();
                let is_privileged = is_rebound.then(|| may_bind(&spec)).transpose()?;
                open.spec = spec;
                let reply = Reply::Socket(description(open));
                item.kept.is_privileged = is_privileged.unwrap_or(item.kept.is_privileged);
                item.discard_datagrams();
                reply
            }
            Request::Set { socket, option } => {
                let open = self.orphan(socket)?.open_request().ok_or_else(no_daemon)?;
                let mut options = Options::new(&open.options)?;
                options.set(option)?;
                open.options = options.to_message();
                Reply::Done
            }
            Request::Describe { socket } => Reply::Socket(description(
                self.orphan(socket)?.open_request().ok_or_else(no_daemon)?,
            )),
            Request::Attach => return self.attach(&attachments),
            _ => return Err(no_daemon()),
        };
        Ok((reply, Attachments::default()))
    }

    fn store_orphan(&mut self, mut item: Item) -> Result<(), Failure> {
        let id = |item: &Item| item.kernel_ref.as_ref().map(|kernel_ref| kernel_ref.id);
        if self.items.values().any(|other| id(other) == id(&item)) {
            return Err(Failure::new(
                libc::EEXIST,
                "the socket has a companion already",
            ));
        }
        item.is_orphan = true;
        self.store(item)
    }

    /// Handles [`Request::Attach`]: gives a companion's descriptors to another process that has the
    /// same kernel socket, for example by inheritance.
    fn attach(&mut self, attachments: &Attachments) -> Outcome {
        let id = reference::identify(
            attachments
                .get(FdKind::WeakReference)
                .ok_or_else(no_daemon)?,
        )?;
        for item in self.items.values() {
            if let (KeptKind::Socket(open), Some(kernel_ref)) = (&item.kept.kind, &item.kernel_ref)
                && kernel_ref.id == id
            {
                return Ok((Reply::Socket(description(open)), kernel_ref.share()?));
            }
        }
        Err(Failure::new(
            libc::ENOENT,
            "that kernel socket has no socket on the node",
        ))
    }

    fn orphan(&mut self, key: SocketKey) -> Result<&mut Item, Failure> {
        let has_key =
            |item: &Item| matches!(&item.kept.kind, KeptKind::Socket(open) if open.key == key);
        (self.items.values_mut())
            .find(|item| item.is_orphan && has_key(item))
            .ok_or_else(no_daemon)
    }
}

fn description(open: &Open) -> Description {
    Description {
        key: open.key,
        spec: open.spec,
        source: None,
    }
}
